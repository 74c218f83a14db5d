/* Hands the truth about a mappable object's size and time to its backing file, and takes it back.
 *
 * One rule keeps a crash from looking like damage: the size in the entry is never more than what is
 * durable in the file. So a file is synced before a greater size is recorded, and a smaller size is
 * durable in the entry before the file shrinks. */
#include "objtable/internal.h"

#include <fcntl.h>
#include <unistd.h>

/* How often settling starts again because the file changed during its sync. */
#define SETTLE_ATTEMPTS 4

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
    entry_raise_ctime(entry, status->st_ctim);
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

/* A file is longer than its entry says if a crash kept its growth, and lost its going live. */
static int align_file(struct objtable *table, const struct object *object, int fd)
{
    const struct object_entry *entry = &object->entry;
    if (entry->flags & OBJECT_LIVE)
        return 0;
    int64_t length = backing_length(entry->id, fd, entry->size);
    if (length < 0)
        return (int)length;
    if ((uint64_t)length == entry->size || !heap_writable(table->heap))
        return 0;

    int err = heap_file_resize(table->heap, entry->file, fd, entry->size, false);
    return err ? err : heap_file_sync(table->heap, entry->file, fd);
}

void live_begin(struct edit *edit, struct object *object, int fd)
{
    struct object_entry *entry = &object->entry;
    if ((entry->flags & OBJECT_LIVE) || edit->error ||
        !edit_check(edit, align_file(edit->table, object, fd)))
        return;

    /* Only the file's owner may do this. For others the time is merely that of the file. */
    backing_set_mtime(edit->table, entry->file, (struct timespec){entry->mtime, entry->mtime_ns});
    entry->flags |= OBJECT_LIVE;
    object_store(edit, object);
}

/* Returns the descriptor. */
static int mark_direct(struct edit *edit, uint64_t id, bool writable, struct object *object,
                       struct pin **pin)
{
    struct objtable *table = edit->table;
    int err = object_load(table, id, object);
    if (!err && writable)
        err = object_check_changeable(table, object);
    if (err)
        return err;
    *pin = pin_find(table, id);
    if (!object->entry.file || !*pin || (*pin)->count == (*pin)->attached)
        return fail(EINVAL, "object %" PRIu64 " is not both mappable and pinned", id);
    if (!backing_is_current(table, &object->entry))
        return fail(EBUSY, "the file of object %" PRIu64 " lacks its last changes", id);

    int fd = pin_file(table, *pin, object);
    if (edit_check(edit, fd) && writable)
        live_begin(edit, object, fd);
    else if (!edit->error)
        edit_check(edit, align_file(table, object, fd));
    object->entry.flags |= OBJECT_DIRECT;
    if (heap_writable(table->heap))
        object_store(edit, object);
    return fd;
}

int objtable_expose(struct objtable *table, uint64_t id, bool writable)
{
    struct edit edit;
    struct object object;
    struct pin *pin = NULL;
    edit_prepare(&edit, table);
    edit_check(&edit, writable ? heap_check_writable(table->heap) : 0);
    int err = edit_lock(&edit);
    if (err)
        return err;
    int fd = mark_direct(&edit, id, writable, &object, &pin);
    err = edit_end(&edit, fd);
    if (err || !pin || !writable || pin->exposed)
        return err ? err : fd;

    /* A size in the entry shows that the file, and so its name, has been synced before. */
    if (!object.entry.size)
        err = heap_file_sync(table->heap, object.entry.file, fd);
    if (!err)
        err = heap_flush(table->heap);
    if (!err)
        err = heap_file_expose(table->heap, object.entry.file);
    pin->exposed = !err;
    return err ? err : fd;
}

/* Only stores that bypass our checks can give a file a size that its entry cannot hold. */
static int check_length(const struct object_entry *entry, uint64_t length)
{
    return length < entry->fixed_size ? backing_too_short(entry->id)
                                      : object_check_range(0, length);
}

static void take_back(struct objtable *table, struct object_entry *entry, const struct stat *status)
{
    live_track(table, entry);
    live_absorb(entry, status);
    entry->flags &= ~OBJECT_LIVE;
}

int live_end(struct objtable *table, struct object_entry *entry)
{
    if (!(entry->flags & OBJECT_LIVE))
        return 0;
    struct stat status;
    int err = backing_stat(table, entry->file, &status);
    if (!err)
        err = check_length(entry, (uint64_t)status.st_size);
    if (!err)
        take_back(table, entry, &status);
    return err;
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
        if (check_length(entry, size))
            return 0;
        if ((size != entry->size || (entry->flags & OBJECT_ATOMIC)) &&
            (status.st_size != synced->st_size || !same_time(status.st_mtim, synced->st_mtim))) {
            *synced = status;
            *file = entry->file;
            return 1;
        }
    }
    take_back(table, entry, &status);
    entry->flags &= ~OBJECT_DIRECT;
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
