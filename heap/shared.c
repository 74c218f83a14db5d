/* The life of the shared volatile state: mapping, rebuilding and growing it. */
#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "heap/files.h"

#define VOLATILE_START offsetof(struct shared, version)

static size_t shared_size(uint32_t chunks)
{
    return round_up(sizeof(struct shared) + chunks * sizeof(struct chunk_hint), BLOCK_SIZE);
}

static int open_volatile(const struct heap *heap, const char *name, bool private)
{
    if (!private)
        return file_open(heap, name, O_RDWR | O_CREAT | O_NOFOLLOW);
    int fd = memfd_create(name, MFD_CLOEXEC);
    return fd < 0 ? fail_errno("cannot make the heap's volatile state") : fd;
}

int shared_open(struct heap *heap, bool private)
{
    heap->alone = private;
    heap->shared_file = open_volatile(heap, SHARED_FILE, private);
    if (heap->shared_file < 0)
        return heap->shared_file;
    heap->pins_file = open_volatile(heap, PINS_FILE, private);
    if (heap->pins_file < 0)
        return heap->pins_file;

    void *shared = mmap(NULL, shared_size(heap->reach), PROT_READ | PROT_WRITE, MAP_SHARED,
                        heap->shared_file, 0);
    if (shared == MAP_FAILED)
        return fail_errno("cannot map the heap's shared state");
    (void)madvise(shared, shared_size(heap->reach), MADV_RANDOM); /* most of it is never used */
    heap->shared = shared;
    return 0;
}

void shared_close(struct heap *heap)
{
    if (heap->shared)
        (void)munmap(heap->shared, shared_size(heap->reach));
    heap->shared = NULL;
    heap->media.failure = NULL;
    file_close(&heap->shared_file);
    file_close(&heap->pins_file);
}

/* The space is reserved, or a store to it could end in SIGBUS on a full disk. */
int shared_grow(struct heap *heap, uint32_t chunks)
{
    off_t size = (off_t)shared_size(chunks);
    off_t start = heap->alone ? size - 1 : 0; /* memory of our own needs only its length */
    errno = posix_fallocate(heap->shared_file, start, size - start);
    return errno ? fail_errno("cannot reserve space for the heap's shared state") : 0;
}

/* The file is zeroed, not truncated, so that it keeps its space for when the disk is full. */
static int zero_volatile(struct heap *heap)
{
    uint64_t size = 0;
    int err = file_size(heap->shared_file, &size);
    if (err || size <= VOLATILE_START)
        return err;
    if (size > shared_size(heap->reach)) {
        size = shared_size(heap->reach);
        if (ftruncate(heap->shared_file, (off_t)size))
            return fail_errno("cannot shorten the heap's shared state");
    }
    if (fallocate(heap->shared_file, FALLOC_FL_ZERO_RANGE, VOLATILE_START,
                  (off_t)(size - VOLATILE_START)) == 0)
        return 0;

    static const char zeros[16 * BLOCK_SIZE];
    for (uint64_t at = VOLATILE_START; at < size;) {
        size_t length = smaller(size - at, sizeof zeros);
        ssize_t count = pwrite(heap->shared_file, zeros, length, (off_t)at);
        if (count <= 0)
            return fail_errno("cannot clear the heap's shared state");
        at += (uint64_t)count;
    }
    return 0;
}

static int start_from_zeros(struct shared *shared)
{
    int err = 0;
    pthread_mutex_t *locks[] = {&shared->append_lock, &shared->flush_lock, &shared->table_lock,
                                &shared->lease_lock, &shared->mailbox.sender};
    for (size_t i = 0; !err && i < sizeof locks / sizeof(pthread_mutex_t *); i++)
        err = lock_init(locks[i]);
    for (uint32_t lane = 0; !err && lane < LOG_LANES; lane++)
        err = lock_init(&shared->lanes[lane].lock);
    shared->version = SHARED_VERSION;
    return err;
}

int shared_rebuild(struct heap *heap)
{
    int err = zero_volatile(heap);
    if (!err)
        err = shared_grow(heap, 1);
    return err ? err : start_from_zeros(heap->shared);
}

int shared_create_transient(struct heap *heap)
{
    void *shared = mmap(NULL, shared_size(heap->reach), PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (shared == MAP_FAILED)
        return fail_errno("no memory for the heap's volatile state");
    heap->alone = true;
    heap->shared = shared;
    return start_from_zeros(shared);
}

/* Zeros need no write-back, and a reader leaves the file as it found it. The next rebuild does not
 * rely on this. */
void shared_erase(struct heap *heap)
{
    (void)zero_volatile(heap);
}

int shared_check(struct heap *heap)
{
    uint64_t size = 0;
    int err = file_size(heap->shared_file, &size);
    if (err)
        return err;
    if (size < sizeof(struct shared) || heap->shared->version != SHARED_VERSION)
        return fail(EBUSY,
                    "%s is in use by another version of nvheap, or its file \"%s\" was "
                    "replaced; close it everywhere first",
                    heap->path, SHARED_FILE);
    return 0;
}
