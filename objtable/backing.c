/* A mappable object's backing file: getting one, examining it, and guarding it. */
#include "objtable/internal.h"

#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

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
            int err = fail_errno("cannot lock backing file %" PRIx64, file);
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

int backing_too_short(uint64_t id)
{
    return fail(EUCLEAN, "the file of object %" PRIu64 " is short; run nvheap-fsck", id);
}

int64_t backing_length(uint64_t id, int fd, uint64_t least)
{
    struct stat status;
    if (fstat(fd, &status))
        return fail_errno("cannot examine the file of object %" PRIu64, id);
    return (uint64_t)status.st_size < least ? backing_too_short(id) : status.st_size;
}

int backing_read(uint64_t file, int fd, void *buffer, size_t length, uint64_t offset)
{
    for (size_t done = 0; done < length;) {
        ssize_t got = pread(fd, (char *)buffer + done, length - done, (off_t)(offset + done));
        if (got < 0 && errno != EINTR)
            return fail_errno("cannot read backing file %" PRIx64, file);
        if (!got)
            return fail(EUCLEAN, "backing file %" PRIx64 " is short; run nvheap-fsck", file);
        if (got > 0)
            done += (size_t)got;
    }
    return 0;
}

static int move_out(struct edit *edit, struct object *object)
{
    if (object->entry.file)
        return 0;
    int err = object_check_movable(edit->table, object);
    if (err)
        return err;
    packed_move_out(edit, object);
    object_store(edit, object);
    return edit->error;
}

int edit_open_file(struct edit *edit, struct object *object)
{
    /* Moving out is committed apart, so that an abort leaves no pin with a discarded file open. */
    if (!object->entry.file && edit_check(edit, move_out(edit, object)))
        edit_check(edit, edit_commit(edit));
    edit_pin(edit, object);
    if (edit->error)
        return edit->error;
    int fd = pin_file(edit->table, edit->pin, object);
    edit_check(edit, fd);
    return fd;
}

static int move_out_by_id(struct edit *edit, uint64_t id, struct object_info *info)
{
    struct object object;
    int err = object_load(edit->table, id, &object);
    if (!err)
        err = object_check_regular(&object);
    if (!err)
        err = move_out(edit, &object);
    if (!err)
        object_describe(edit->table, &object, info);
    return err;
}

int objtable_move_out(struct objtable *table, uint64_t id, struct object_info *info)
{
    struct edit edit;
    int err = edit_begin(&edit, table);
    return err ? err : edit_end(&edit, move_out_by_id(&edit, id, info));
}
