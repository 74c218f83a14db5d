/* Backing files: making, sizing, syncing and removing them. */
#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "heap/files.h"
#include "heap/log.h"
#include "heap/window.h"

#define NUMBER_DIGITS 16
#define SHORTAGE_PATIENCE_MS 1000

void heap_file_path(uint64_t file, char path[BACKING_PATH_SIZE])
{
    (void)snprintf(path, BACKING_PATH_SIZE, OBJECTS_DIRECTORY "/%016" PRIx64, file);
}

bool heap_file_number(const char *name, uint64_t *file)
{
    if (strspn(name, "0123456789abcdef") != NUMBER_DIGITS || name[NUMBER_DIGITS])
        return false;
    *file = strtoull(name, NULL, 16);
    return true;
}

int backing_open(struct heap *heap, uint64_t file, int flags)
{
    char path[BACKING_PATH_SIZE];
    heap_file_path(file, path);
    return file_open(heap, path, flags | O_NOFOLLOW);
}

static bool is_shortage(int err)
{
    return err == -EMFILE || err == -ENFILE || err == -ENOMEM;
}

/* Another thread may have the standby, or take its place first, so it waits a while too. */
int backing_open_to_apply(struct heap *heap, uint64_t file)
{
    int fd = backing_open(heap, file, O_RDWR);
    for (int naps = 0; is_shortage(fd) && naps < SHORTAGE_PATIENCE_MS; naps++) {
        int standby = atomic_exchange(&heap->standby, -1);
        if (standby < 0)
            (void)usleep(1000);
        file_close(&standby);
        fd = backing_open(heap, file, O_RDWR);
    }
    return fd;
}

void backing_close_applied(struct heap *heap, int fd)
{
    if (heap->standby >= 0 || dup3(heap->objects, fd, O_CLOEXEC) < 0 ||
        !atomic_compare_exchange_strong(&heap->standby, &(int){-1}, fd))
        file_close(&fd);
}

/* An empty file of this process's own, where the real one may not be made. */
static int stand_in(void)
{
    int fd = memfd_create("nvheap", MFD_CLOEXEC);
    return fd < 0 ? fail_errno("cannot make a stand-in for a backing file") : fd;
}

int backing_ensure(struct heap *heap, uint64_t file)
{
    int fd = backing_open(heap, file, O_RDWR | O_CREAT);
    if (fd < 0)
        return fd == -EUCLEAN || fd == -ELOOP ? 0 : fd; /* damage, which costs that object alone */
    file_close(&fd);
    return 0;
}

int heap_file_create(struct heap *heap, uint64_t file)
{
    int err = heap_enter_to_write(heap);
    if (err || heap->media.scratch)
        return err ? err : stand_in();

    int fd = backing_open(heap, file, O_RDWR | O_CREAT | O_EXCL);
    if (fd == -EEXIST && !(fd = heap_file_discard(heap, file)))
        fd = backing_open(heap, file, O_RDWR | O_CREAT | O_EXCL);
    heap->shared->files_used = true;
    heap->shared->directory_changes++;
    return fd;
}

int heap_file_open(struct heap *heap, uint64_t file, int access)
{
    if (access != O_RDONLY && !heap->writable)
        return heap_check_writable(heap);
    if (access != O_RDONLY && !heap->shared->files_used)
        heap->shared->files_used = true;
    int fd = backing_open(heap, file, heap->media.scratch ? O_RDONLY : access);
    if (fd == -ENOENT && backing_deferred(heap, file, ENTRY_FILE_CREATE))
        return stand_in();
    if (fd == -ENOENT || fd == -ENOTDIR || fd == -ELOOP)
        return fail(EUCLEAN, "the object's backing file is missing (%s); run nvheap-fsck",
                    error_message());
    return fd;
}

int heap_file_discard(struct heap *heap, uint64_t file)
{
    if (heap->media.scratch)
        return 0;
    char path[BACKING_PATH_SIZE];
    heap_file_path(file, path);
    int err = file_remove(heap, path);
    heap->shared->directory_changes++;
    return err;
}

/* This and the next two mark for a snapshot beforehand too, as we may die in the system call. */
int heap_file_write(struct heap *heap, uint64_t file, int fd, const void *bytes, size_t length,
                    uint64_t offset)
{
    int err = heap_enter_to_write(heap);
    if (err)
        return err;
    track_change(heap, file, offset, length);
    err = media_write(&heap->media, file, fd, bytes, length, offset);
    track_change(heap, file, offset, length);
    return err;
}

int heap_file_resize(struct heap *heap, uint64_t file, int fd, uint64_t size, bool reserve)
{
    uint64_t old = 0;
    int err = heap_enter_to_write(heap);
    if (!err)
        err = file_size(fd, &old);
    if (err)
        return err;

    /* The space comes first and the size last, so that the size changes in one step. */
    if (reserve && size > old) {
        err = media_check_room(&heap->media, fd, size - old);
        if (!err)
            err = media_allocate(&heap->media, file, fd, FALLOC_FL_KEEP_SIZE, old, size - old);
        if (err && err != -EOPNOTSUPP) {
            if (!heap->media.scratch && ftruncate(fd, (off_t)old)) /* frees what it did get */
                return fail_errno("cannot undo a failed reservation");
            return err;
        }
    }
    track_change(heap, file, size, size < old ? old - size : 0);
    err = media_resize(&heap->media, file, fd, size);
    track_change(heap, file, size, size < old ? old - size : 0);
    return err;
}

int heap_file_allocate(struct heap *heap, uint64_t file, int fd, int mode, uint64_t offset,
                       uint64_t length)
{
    int err = heap_enter_to_write(heap);
    if (err)
        return err;
    track_change(heap, file, offset, length);
    err = media_allocate(&heap->media, file, fd, mode, offset, length);
    track_change(heap, file, offset, length);
    return err;
}

/* ---- Syncing */

int backing_sync_directory(struct heap *heap, const char *site)
{
    struct shared *shared = heap->shared;
    uint64_t changes = shared->directory_changes;
    uint64_t synced = shared->directory_synced;
    if (changes == synced)
        return 0;
    int err = media_sync(&heap->media, site, MEDIA_OBJECTS, heap->objects);
    while (!err && synced < changes &&
           !atomic_compare_exchange_weak(&shared->directory_synced, &synced, changes))
        continue;
    return err;
}

/* It may be too late to refuse the change, and syncing the file system takes no new descriptor. */
int backing_sync_by_number(struct heap *heap, const char *site, uint64_t file)
{
    int fd = backing_open(heap, file, O_RDONLY);
    if (is_shortage(fd))
        return media_sync(&heap->media, site, MEDIA_FILE_SYSTEM, heap->chunks);
    if (fd < 0)
        return file_is_absent(fd) ? 0 : fd;
    int err = media_sync(&heap->media, site, file, fd);
    file_close(&fd);
    return err;
}

int backing_sync_everything(struct heap *heap)
{
    uint64_t what = heap->shared->files_used ? MEDIA_FILE_SYSTEM : MEDIA_CHUNKS;
    return media_sync(&heap->media, "everything", what, heap->chunks);
}

int heap_file_sync(struct heap *heap, uint64_t file, int fd)
{
    int err = heap_enter(heap);
    if (err || !heap->writable)
        return err;
    if (heap->media.mode == LOG_PROCESS)
        return media_check(&heap->media);
    err = log_revoke(heap, file, 0, 0);
    if (err >= 0)
        err = media_sync(&heap->media, "file", file, fd);
    return err ? err : backing_sync_directory(heap, "file directory");
}

int heap_file_expose(struct heap *heap, uint64_t file)
{
    int result = heap_enter(heap);
    if (result)
        return result;
    uint64_t bit = file % EXPOSED_FILES;
    heap->shared->exposed[bit / 64] |= UINT64_C(1) << bit % 64;
    result = log_revoke(heap, file, 0, 0);
    return result < 0 ? result : 0;
}

/* ---- Other users */

/* A write lease is granted only to a file's sole user. Should someone open the file while we have
 * it, the kernel signals us, so the signal is one that is ignored by default. */
static int lease_refused(int fd)
{
    if (fcntl(fd, F_SETSIG, SIGURG) || fcntl(fd, F_SETLEASE, F_WRLCK) ||
        fcntl(fd, F_SETLEASE, F_UNLCK))
        return errno == EAGAIN ? 1 : fail_errno("cannot tell whether a backing file is in use");
    return 0;
}

int backing_busy(struct heap *heap, uint64_t file)
{
    int fd = backing_open(heap, file, O_RDONLY);
    if (fd < 0)
        return file_is_absent(fd) ? 0 : fd;
    int result = lease_refused(fd);
    file_close(&fd);
    return result;
}

int heap_file_in_use(struct heap *heap, uint64_t file)
{
    return backing_busy(heap, file) != 0;
}

int heap_file_has_others(int fd)
{
    return lease_refused(fd) != 0;
}

/* ---- What a private replay left undone */

static const struct log_entry *next_deferred(struct heap *heap, const struct log_entry *entry,
                                             uint64_t file, enum entry_type type)
{
    if (!heap->private_view || !heap->deferred_files)
        return NULL;
    do {
        entry = record_next(heap->deferred_files, entry);
    } while (entry && (entry->type != type || entry_file(entry) != file));
    return entry;
}

bool backing_deferred(struct heap *heap, uint64_t file, enum entry_type type)
{
    return next_deferred(heap, NULL, file, type) != NULL;
}

bool heap_file_doomed(struct heap *heap, uint64_t file)
{
    return backing_deferred(heap, file, ENTRY_FILE_REMOVE);
}

bool heap_file_needs_patch(struct heap *heap, uint64_t file)
{
    return backing_deferred(heap, file, ENTRY_FILE_STORE);
}

void heap_file_patch(struct heap *heap, uint64_t file, uint64_t offset, void *bytes, size_t length)
{
    for (const struct log_entry *entry = NULL;
         (entry = next_deferred(heap, entry, file, ENTRY_FILE_STORE));) {
        uint64_t from = larger(entry->target, offset);
        uint64_t end = entry->target + entry->count;
        uint64_t to = smaller(end, offset + length);
        if (from < to)
            memcpy((char *)bytes + (from - offset),
                   (const char *)entry_bytes(entry) + (from - entry->target), to - from);
    }
}
