/* The media layer: system calls and libpmem, behind one observer. */
#include "heap/media.h"

#include <fcntl.h>
#include <libpmem.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/statvfs.h>
#include <time.h>
#include <unistd.h>

#include "heap/clock.h"
#include "heap/error.h"

int (*media_observer)(const struct media_event *event);

_Thread_local unsigned thread_number_plus_one;

unsigned thread_number_assign(void)
{
    static atomic_uint threads;
    return thread_number_plus_one = ++threads;
}

/* Returns the observer's verdict, and sets errno if that is a failure. */
static inline int observe(enum media_operation operation, const char *site, uint64_t file,
                          uint64_t offset, uint64_t length)
{
    if (!media_observer)
        return 0;
    int verdict = media_observer(&(struct media_event){operation, site, file, offset, length});
    if (verdict < 0)
        errno = -verdict;
    return verdict;
}

static const char *file_title(uint64_t file)
{
    switch (file) {
    case MEDIA_CHUNKS:
        return "the heap's chunk file";
    case MEDIA_LOG:
        return "the heap's log";
    case MEDIA_SUPERBLOCK:
        return "the heap's superblock";
    case MEDIA_OBJECTS:
    case MEDIA_DIRECTORY:
    case MEDIA_PARENT:
        return "the heap's directory";
    case MEDIA_FILE_SYSTEM:
        return "the heap's file system";
    default:
        return "the object's backing file";
    }
}

int media_check(const struct media *media)
{
    int number = media->failure ? *media->failure : 0;
    if (!number)
        return 0;
    char text[128];
    return fail(EIO,
                "the heap stopped after a failed write or sync (%s); close it in every process "
                "and open it again",
                strerror_r(number, text, sizeof text));
}

int media_stop(struct media *media, int err)
{
    int none = 0;
    if (media->failure)
        atomic_compare_exchange_strong(media->failure, &none, -err);
    return err;
}

int media_write(struct media *media, uint64_t file, int fd, const void *bytes, size_t length,
                uint64_t offset)
{
    if (media->scratch)
        return 0;
    if (observe(MEDIA_WRITE, NULL, file, offset, length) < 0)
        return fail_errno("cannot write %s", file_title(file));
    for (size_t done = 0; done < length;) {
        ssize_t count =
            pwrite(fd, (const char *)bytes + done, length - done, (off_t)(offset + done));
        if (count < 0 && errno != EINTR)
            return fail_errno("cannot write %s", file_title(file));
        if (count == 0)
            return fail(EIO, "cannot write %s: it takes no more bytes", file_title(file));
        if (count > 0)
            done += (size_t)count;
    }
    return 0;
}

int media_resize(struct media *media, uint64_t file, int fd, uint64_t size)
{
    if (media->scratch)
        return 0;
    if (observe(MEDIA_RESIZE, NULL, file, size, 0) < 0 ||
        TEMP_FAILURE_RETRY(ftruncate(fd, (off_t)size)))
        return fail_errno("cannot resize %s to %zu bytes", file_title(file), (size_t)size);
    return 0;
}

int media_allocate(struct media *media, uint64_t file, int fd, int mode, uint64_t offset,
                   uint64_t length)
{
    if (media->scratch)
        return fail(EOPNOTSUPP, "a scratch copy of a heap has no disk space");
    if (observe(MEDIA_ALLOCATE, NULL, file, offset, length) < 0 ||
        TEMP_FAILURE_RETRY(fallocate(fd, mode, (off_t)offset, (off_t)length)))
        return fail_errno("cannot %s %zu bytes of %s",
                          mode & FALLOC_FL_PUNCH_HOLE ? "release" : "reserve", (size_t)length,
                          file_title(file));
    return 0;
}

int media_check_room(struct media *media, int fd, uint64_t length)
{
    struct statvfs status;
    if (media->scratch || length <= LARGE_MAX)
        return 0;
    if (fstatvfs(fd, &status))
        return fail_errno("cannot find the free space under the heap");
    uint64_t room = (uint64_t)status.f_bfree * status.f_frsize;
    if (status.f_blocks && length > room)
        return fail(ENOSPC,
                    "no space left: %zu MiB are needed, and the heap's file system has %zu MiB",
                    (size_t)(length >> 20), (size_t)(room >> 20));
    return 0;
}

int media_reserve(struct media *media, uint64_t file, int fd, uint64_t offset, uint64_t length)
{
    if (media->scratch)
        return 0;
    int err = media_allocate(media, file, fd, 0, offset, length);
    if (err != -EOPNOTSUPP)
        return err;
    off_t size = lseek(fd, 0, SEEK_END);
    if (size < 0)
        return fail_errno("cannot find the size of %s", file_title(file));
    return (uint64_t)size < offset + length ? media_resize(media, file, fd, offset + length) : 0;
}

void media_update_word(char *base, uint64_t seed, uint64_t position, uint32_t mask, uint32_t bits)
{
    observe(MEDIA_STORE, NULL, MEDIA_CHUNKS, position, sizeof(uint64_t));
    _Atomic uint64_t *word = (void *)(base + position);
    uint64_t old = *word;
    while (word_valid(seed, position, old)) {
        uint64_t new = word_make(seed, position, ((uint32_t)old & ~mask) | bits);
        if (atomic_compare_exchange_weak(word, &old, new))
            break;
    }
}

/* It spins, as a processor that waits for slow memory does. */
static void add_latency(const struct media *media)
{
    uint64_t latency = atomic_load_explicit(&media->latency, memory_order_relaxed);
    for (uint64_t start = latency ? clock_nanoseconds() : 0;
         latency && clock_nanoseconds() - start < latency;)
        continue;
}

/* Counts a sync that has been tried, and turns its result into ours. */
static int sync_done(struct media *media, uint64_t file, long result)
{
    atomic_fetch_add_explicit(&media_counters(media)->syncs, 1, memory_order_relaxed);
    add_latency(media);
    if (result < 0)
        return media_stop(media, fail_errno("cannot sync %s", file_title(file)));
    return media_check(media);
}

int media_sync(struct media *media, const char *site, uint64_t file, int fd)
{
    if (media->scratch)
        return 0;
    bool directory = file == MEDIA_OBJECTS || file == MEDIA_DIRECTORY || file == MEDIA_PARENT;
    long result = observe(MEDIA_SYNC, site, file, 0, 0);
    if (!result && file == MEDIA_FILE_SYSTEM)
        result = syncfs(fd);
    else if (!result)
        result = TEMP_FAILURE_RETRY(directory ? fsync(fd) : fdatasync(fd));
    return sync_done(media, file, result);
}

void media_flush(const char *site, uint64_t file, uint64_t offset, const void *address,
                 size_t length)
{
    if (observe(MEDIA_FLUSH, site, file, offset, length) <= 0)
        pmem_flush(address, length);
}

void media_fence(struct media *media, const char *site)
{
    media_count(&media_counters(media)->fences);
    if (observe(MEDIA_FENCE, site, 0, 0, 0) <= 0)
        pmem_drain();
    add_latency(media);
}

void media_stream(const char *site, uint64_t file, uint64_t offset, void *address,
                  const void *lines, size_t length)
{
    observe(MEDIA_STORE, NULL, file, offset, length);
    pmem_memcpy(address, lines, length, PMEM_F_MEM_NODRAIN | PMEM_F_MEM_NONTEMPORAL);
    observe(MEDIA_FLUSH, site, file, offset, length);
}

int media_persist(struct media *media, const char *site, uint64_t file, uint64_t offset,
                  void *address, size_t length)
{
    if (media_is_pmem(media)) {
        media_flush(site, file, offset, address, length);
        media_fence(media, site);
    } else if (media->mode == LOG_DISK) {
        size_t slack = (uintptr_t)address % (uintptr_t)getpagesize();
        long result = observe(MEDIA_SYNC, site, file, offset - slack, length + slack);
        if (!result)
            result = msync((char *)address - slack, length + slack, MS_SYNC);
        return sync_done(media, file, result);
    }
    return media_check(media);
}
