/* Reading, writing and syncing an object's data in either home. A backing file is used after the
 * lock is released, under a pin of the call's own that keeps its descriptor open. */
#include "objtable/stage.h"

#include <string.h>
#include <unistd.h>

#define FIXED_MTIME_STEP_NS 1000000U

/* A reader's hold on an object. If it is packed or empty, `fd` is -1 and the lock is still held. */
struct reading {
    struct object object;
    int fd;
};

static int begin_reading(struct objtable *table, uint64_t id, struct reading *reading)
{
    const struct object_entry *entry = &reading->object.entry;
    struct pin *pin;
    reading->fd = -1;
    int err = table_lock(table);
    if (err)
        return err;

    err = object_load(table, id, &reading->object);
    if (!err && (!entry->file || !(entry->size || (entry->flags & OBJECT_LIVE))))
        return 0;
    if (!err)
        err = pin_take(table, &reading->object, &pin);
    if (!err) {
        reading->fd = pin_file(table, pin, &reading->object);
        if (reading->fd < 0) {
            err = reading->fd;
            pin_drop(table, pin);
        }
    }
    table_unlock(table);
    return err;
}

static ssize_t end_reading(struct objtable *table, const struct reading *reading, ssize_t result)
{
    if (reading->fd < 0) {
        table_unlock(table);
        return result;
    }
    int err = objtable_unpin(table, reading->object.entry.id);
    return result < 0 || !err ? result : err;
}

static ssize_t read_packed(struct objtable *table, const struct object *object, void *buffer,
                           size_t length, uint64_t offset)
{
    const struct object_entry *entry = &object->entry;
    int err = S_ISLNK(entry->mode) ? 0 : object_check_regular(object);
    if (err || offset >= entry->size || !length)
        return err;

    const char *data = packed_data(table, object);
    if (S_ISLNK(entry->mode) &&
        data_checksum_add(0, table->seed, data, entry->size) != entry->data_checksum)
        return fail(EUCLEAN, "symbolic link %" PRIu64 " is damaged; run nvheap-fsck", entry->id);
    length = smaller(length, entry->size - offset);
    memcpy(buffer, data + offset, length);
    return (ssize_t)length;
}

/* A file that ends early is damaged, unless it has been shrunk since the read began. */
static int check_early_end(struct objtable *table, uint64_t id, uint64_t end)
{
    struct object_info info;
    int err = objtable_stat(table, id, &info);
    if (err || (info.flags & OBJECT_LIVE) || info.size <= end)
        return err;
    return backing_too_short(id);
}

static ssize_t read_file(struct objtable *table, const struct reading *reading, char *buffer,
                         size_t length, uint64_t offset)
{
    const struct object_entry *entry = &reading->object.entry;
    bool live = entry->flags & OBJECT_LIVE;
    uint64_t limit = live ? INT64_MAX : entry->size;
    length = offset < limit ? smaller(length, limit - offset) : 0;

    size_t done = 0;
    while (done < length) {
        ssize_t got = pread(reading->fd, buffer + done, length - done, (off_t)(offset + done));
        if (got < 0 && errno != EINTR)
            return fail_errno("cannot read object %" PRIu64, entry->id);
        if (!got)
            break;
        if (got > 0)
            done += (size_t)got;
    }
    int err = done < length && !live ? check_early_end(table, entry->id, offset + done) : 0;
    heap_file_patch(table->heap, entry->file, offset, buffer, done);
    if (!err)
        err = atomic_overlay(table, entry, buffer, done, offset);
    return err ? err : (ssize_t)done;
}

ssize_t objtable_read(struct objtable *table, uint64_t id, void *buffer, size_t length,
                      uint64_t offset)
{
    struct stage *stage = stage_enter(table, id, false);
    if (stage) {
        ssize_t count = stage_read(stage, buffer, length, offset);
        stage_leave(stage, 0);
        return count;
    }

    struct reading reading;
    int err = begin_reading(table, id, &reading);
    if (err)
        return err;
    return end_reading(table, &reading,
                       reading.fd < 0 ? read_packed(table, &reading.object, buffer, length, offset)
                                      : read_file(table, &reading, buffer, length, offset));
}

bool objtable_lend_file(struct objtable *table, uint64_t id, size_t length, uint64_t offset,
                        void (*use)(int fd, size_t count, void *argument), void *argument)
{
    struct reading reading;
    const struct object_entry *entry = &reading.object.entry;
    if (!heap_writable(table->heap) || begin_reading(table, id, &reading))
        return false;

    struct stat status;
    uint64_t size = 0;
    if (reading.fd >= 0 && !(entry->flags & OBJECT_ATOMIC) && fstat(reading.fd, &status) == 0)
        size = entry->flags & OBJECT_LIVE ? (uint64_t)status.st_size : entry->size;
    bool lent = offset < size && size <= (uint64_t)status.st_size;
    if (lent)
        use(reading.fd, smaller(length, size - offset), argument);
    end_reading(table, &reading, 0);
    return lent;
}

static off_t seek(struct objtable *table, const struct reading *reading, uint64_t offset,
                  int whence)
{
    const struct object_entry *entry = &reading->object.entry;
    uint64_t limit = entry->flags & OBJECT_LIVE ? INT64_MAX : entry->size;
    if (whence != SEEK_DATA && whence != SEEK_HOLE)
        return fail(EINVAL, "only data and holes can be sought");

    off_t found = (off_t)(whence == SEEK_DATA ? offset : limit);
    if (offset < limit && reading->fd >= 0 && backing_is_current(table, entry))
        found = lseek(reading->fd, (off_t)offset, whence);
    if (offset >= limit || (whence == SEEK_DATA && found >= (off_t)limit))
        return fail(ENXIO, "object %" PRIu64 " has no more data", entry->id);
    if (found < 0)
        return fail_errno("cannot seek in object %" PRIu64, entry->id);
    return (off_t)smaller((uint64_t)found, limit);
}

off_t objtable_seek(struct objtable *table, uint64_t id, uint64_t offset, int whence)
{
    struct reading reading;
    int err = begin_reading(table, id, &reading);
    return err ? err : end_reading(table, &reading, seek(table, &reading, offset, whence));
}

int objtable_sync(struct objtable *table, uint64_t id)
{
    struct reading reading;
    const struct object_entry *entry = &reading.object.entry;
    int err = begin_reading(table, id, &reading);
    if (err)
        return err;
    if (!heap_writable(table->heap))
        return (int)end_reading(table, &reading, 0);

    if (reading.fd >= 0) {
        heap_track_file(table->heap, entry->file, entry->flags & (OBJECT_DIRECT | OBJECT_FIXED));
        err = heap_file_sync(table->heap, entry->file, reading.fd);
    }
    err = (int)end_reading(table, &reading, err);
    if (!err && !entry->file && entry->fixed_size)
        err = heap_persist(table->heap, entry->header + LINE_SIZE, entry->fixed_size);
    return err ? err : heap_flush(table->heap);
}

/* A burst of small writes to a fixed object then costs one log record, for its time. */
static bool modified_just_now(const struct edit *edit, const struct object_entry *entry)
{
    return entry->mtime == edit->now.tv_sec &&
           (uint32_t)edit->now.tv_nsec - entry->mtime_ns < FIXED_MTIME_STEP_NS;
}

/* Writes to a packed object, or leaves edit->pin set and `*fd` ready for the write. */
static int begin_write(struct edit *edit, uint64_t id, const void *bytes, size_t length,
                       uint64_t offset, struct object *object, int *fd)
{
    struct objtable *table = edit->table;
    const struct object_entry *entry = &object->entry;
    uint64_t end = offset + length;
    int err = object_load(table, id, object);
    if (!err)
        err = object_check_changeable(table, object);
    if (!err)
        err = protection_check(table, object, offset, end);
    if (err || !length)
        return err;

    uint64_t size;
    if (end > entry->size && (!entry->file || (entry->flags & OBJECT_FIXED))) {
        err = live_size(table, object, &size);
        if (!err && end > size)
            err = object_check_movable(table, object);
        if (err)
            return err;
    }
    if (!entry->file && (end <= OBJECT_PACKED_MAX || end <= entry->size)) {
        bool unlogged = (entry->flags & OBJECT_FIXED) && modified_just_now(edit, entry);
        packed_write(edit, object, bytes, length, offset);
        if (!unlogged)
            object_store(edit, object);
    } else {
        *fd = edit_open_file(edit, object);
        live_begin(edit, object, *fd);
    }
    return 0;
}

int data_write_unprotected(struct objtable *table, uint64_t id, const void *bytes, size_t length,
                           uint64_t offset)
{
    int err = object_check_range(offset, length);
    if (err)
        return err;
    struct stage *stage = stage_enter(table, id, true);
    if (stage) {
        err = protection_check_unlocked(table, id, offset, offset + length);
        return stage_leave(stage, err ? err : stage_write(stage, bytes, length, offset));
    }

    bool retried = false;
    do {
        struct edit edit;
        struct object object;
        int fd = -1;
        err = edit_begin(&edit, table);
        if (!err)
            err = edit_end(&edit, begin_write(&edit, id, bytes, length, offset, &object, &fd));
        if (!err && fd >= 0) {
            err = heap_file_write(table->heap, object.entry.file, fd, bytes, length, offset);
            err = unpin_after(table, id, err);
        }
    } while (objtable_retry(table, err, &retried));
    return err;
}

int objtable_write(struct objtable *table, uint64_t id, const void *bytes, size_t length,
                   uint64_t offset)
{
    int err = data_write_unprotected(table, id, bytes, length, offset);
    return err == -EPERM && length ? protection_write_around(table, id, bytes, length, offset)
                                   : err;
}
