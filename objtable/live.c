/* Hands the truth about a mappable object's size and time to its backing file, and takes it back.
 *
 * One rule keeps a crash from looking like damage: the size in the entry is never more than what is
 * durable in the file. So a file is synced before a greater size is recorded, and a smaller size is
 * durable in the entry before the file shrinks. */
#include "objtable/internal.h"

#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

/* How often settling starts again because the file changed during its sync. */
#define SETTLE_ATTEMPTS 4

int backing_stat(struct objtable *table, uint64_t file, struct stat *status)
{
    char path[BACKING_PATH_SIZE];
    heap_file_path(file, path);
    if (fstatat(heap_directory(table->heap), path, status, AT_SYMLINK_NOFOLLOW) == 0)
        return 0;
    if (errno == ENOENT)
        return fail(EUCLEAN, "the backing file %s is missing; run nvheap-fsck", path);
    return fail_errno("cannot examine the backing file %s", path);
}

int backing_set_mtime(struct objtable *table, uint64_t file, struct timespec mtime)
{
    const struct timespec times[2] = {{.tv_nsec = UTIME_OMIT}, mtime};
    char path[BACKING_PATH_SIZE];
    heap_file_path(file, path);
    if (utimensat(heap_directory(table->heap), path, times, AT_SYMLINK_NOFOLLOW))
        return fail_errno("cannot set the time of the backing file %s", path);
    return 0;
}

int backing_guard(struct objtable *table, uint64_t file)
{
    int fd = heap_file_open(table->heap, file, heap_writable(table->heap) ? O_RDWR : O_RDONLY);
    while (fd >= 0 && flock(fd, LOCK_EX)) {
        if (errno != EINTR) {
            int err = fail_errno("cannot lock backing file %" PRIu64, file);
            close(fd);
            return err;
        }
    }
    return fd;
}

/* Closing is not enough if a child was forked meanwhile. */
void backing_unguard(int fd)
{
    flock(fd, LOCK_UN);
    close(fd);
}

static bool same_time(struct timespec left, struct timespec right)
{
    return left.tv_sec == right.tv_sec && left.tv_nsec == right.tv_nsec;
}

void live_absorb(struct object_entry *entry, const struct stat *status)
{
    if (!(entry->flags & OBJECT_LIVE))
        return;
    entry->size = (uint64_t)status->st_size;
    if (same_time(status->st_mtim, (struct timespec){entry->mtime, entry->mtime_ns}))
        return;

    entry->mtime = status->st_mtim.tv_sec;
    entry->mtime_ns = (uint32_t)status->st_mtim.tv_nsec;
    if (status->st_ctim.tv_sec > entry->ctime ||
        (status->st_ctim.tv_sec == entry->ctime && status->st_ctim.tv_nsec > entry->ctime_ns)) {
        entry->ctime = status->st_ctim.tv_sec;
        entry->ctime_ns = (uint32_t)status->st_ctim.tv_nsec;
    }
}

int live_size(struct objtable *table, const struct object *object, uint64_t *size)
{
    struct stat status;
    *size = object->entry.size;
    if (!(object->entry.flags & OBJECT_LIVE))
        return 0;
    int err = backing_stat(table, object->entry.file, &status);
    if (!err)
        *size = (uint64_t)status.st_size;
    return err;
}

/* A file is longer than its entry says if a crash kept its growth and lost the entry's going live.
 */
int live_align_file(struct objtable *table, const struct object *object, int fd)
{
    const struct object_entry *entry = &object->entry;
    struct stat status;
    if (entry->flags & OBJECT_LIVE)
        return 0;
    if (fstat(fd, &status))
        return fail_errno("cannot examine the file of object %" PRIu64, entry->id);
    if ((uint64_t)status.st_size < entry->size)
        return fail(EUCLEAN, "the file of object %" PRIu64 " is short; run nvheap-fsck", entry->id);
    if ((uint64_t)status.st_size == entry->size || !heap_writable(table->heap))
        return 0;

    int err = heap_file_resize(table->heap, entry->file, fd, entry->size, false);
    return err ? err : heap_file_sync(table->heap, entry->file, fd);
}

void live_begin(struct edit *edit, struct object *object, int fd)
{
    struct object_entry *entry = &object->entry;
    if ((entry->flags & OBJECT_LIVE) || edit->error ||
        !edit_check(edit, live_align_file(edit->table, object, fd)))
        return;

    /* Only the file's owner may do this. For others the time is merely that of the file. */
    backing_set_mtime(edit->table, entry->file, (struct timespec){entry->mtime, entry->mtime_ns});
    entry->flags |= OBJECT_LIVE;
    object_store(edit, object);
}

/* `synced` is the file as it was before its last sync. If it needs another, this returns 1 and
 * sets `synced` and `file`. */
static int settle(struct edit *edit, uint64_t id, struct stat *synced, uint64_t *file)
{
    struct objtable *table = edit->table;
    struct object object;
    struct object_entry *entry = &object.entry;
    struct stat status;
    if (object_load_indexed(table, id, &object) ||
        !(entry->flags & (OBJECT_LIVE | OBJECT_DIRECT)) ||
        heap_file_in_use(table->heap, entry->file) != 0 ||
        backing_stat(table, entry->file, &status))
        return 0;

    uint64_t size = (uint64_t)status.st_size;
    if (entry->flags & OBJECT_LIVE) {
        /* The entry cannot hold such sizes, which only stores past our checks can make. */
        if (size > OBJECT_MAX_SIZE || size < entry->fixed_size)
            return 0;
        if ((size != entry->size || (entry->flags & OBJECT_ATOMIC)) &&
            (status.st_size != synced->st_size || !same_time(status.st_mtim, synced->st_mtim))) {
            *synced = status;
            *file = entry->file;
            return 1;
        }
    }
    live_track(table, entry);
    live_absorb(entry, &status);
    entry->flags &= ~(OBJECT_LIVE | OBJECT_DIRECT);
    object_store(edit, &object);
    return 0;
}

static int sync_by_number(struct heap *heap, uint64_t file)
{
    int fd = heap_file_open(heap, file, O_RDWR);
    if (fd < 0)
        return fd == -EUCLEAN ? 0 : fd; /* removed meanwhile */
    int err = heap_file_sync(heap, file, fd);
    close(fd);
    return err;
}

/* An object that is not settled just stays live, which is always right. */
int live_settle(struct objtable *table, uint64_t id)
{
    struct stat synced = {.st_size = -1};
    for (int attempt = 0; attempt < SETTLE_ATTEMPTS; attempt++) {
        struct edit edit;
        uint64_t file = 0;
        int err = edit_begin(&edit, table);
        if (!err)
            err = edit_end(&edit, settle(&edit, id, &synced, &file));
        if (!err && file)
            err = sync_by_number(table->heap, file);
        if (err || !file)
            return err;
    }
    return 0;
}
