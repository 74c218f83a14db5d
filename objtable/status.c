/* An object as stat(2) shows it, and the setting of its mode, owner and times. */
#include "objtable/stage.h"

#include "heap/clock.h"

#define STAT_BLOCK_SIZE 512U

void object_describe(struct objtable *table, const struct object *object, struct object_info *info)
{
    if (!info)
        return;

    struct object_entry entry = object->entry;
    bool mappable = entry.flags & OBJECT_MAPPABLE;
    uint64_t disk_bytes = entry.capacity;
    struct stat status;
    /* An object whose file is missing can still be listed and removed. */
    if (mappable && backing_stat(table, entry.file, &status) == 0) {
        disk_bytes = (uint64_t)status.st_blocks * STAT_BLOCK_SIZE;
        live_absorb(&entry, &status);
    }
    const struct pin *pin = entry.flags & OBJECT_ATOMIC ? pin_find(table, entry.id) : NULL;
    if (pin && pin->stage)
        stage_describe(pin->stage, &entry);
    *info = (struct object_info){
        .id = entry.id,
        .parent = entry.parent,
        .mode = entry.mode,
        .uid = entry.uid,
        .gid = entry.gid,
        .links = entry.links,
        .device = entry.device,
        .flags = entry.flags,
        .size = entry.size,
        .disk_bytes = disk_bytes,
        .atime = {entry.atime, entry.atime_ns},
        .mtime = {entry.mtime, entry.mtime_ns},
        .ctime = {entry.ctime, entry.ctime_ns},
        .entry_offset = object->offset,
        .header_offset = entry.header,
        .file = entry.file,
        .address = mappable || !entry.header ? entry.address : entry.header + LINE_SIZE,
        .fixed_size = entry.fixed_size,
        .data_checksum = entry.data_checksum,
    };
}

int objtable_stat(struct objtable *table, uint64_t id, struct object_info *info)
{
    int err = table_lock(table);
    if (err)
        return err;

    struct object object;
    err = object_load(table, id, &object);
    if (!err)
        object_describe(table, &object, info);
    table_unlock(table);
    return err;
}

static int set_time(const struct edit *edit, struct timespec time, int64_t *seconds,
                    uint32_t *nanoseconds)
{
    if (time.tv_nsec == UTIME_NOW)
        time = edit->now;
    if (time.tv_nsec < 0 || time.tv_nsec >= (long)NS_PER_SECOND)
        return fail(EINVAL, "a time cannot have %ld nanoseconds", time.tv_nsec);
    *seconds = time.tv_sec;
    *nanoseconds = (uint32_t)time.tv_nsec;
    return 0;
}

static int set_attributes(struct edit *edit, uint64_t id, unsigned which,
                          const struct object_info *values, struct object_info *info)
{
    struct object object;
    struct object_entry *entry = &object.entry;
    int err = object_load(edit->table, id, &object);
    if (!err && (which & SET_ATIME))
        err = set_time(edit, values->atime, &entry->atime, &entry->atime_ns);
    if (!err && (which & SET_MTIME))
        err = set_time(edit, values->mtime, &entry->mtime, &entry->mtime_ns);
    if (!err && (which & SET_MTIME) && (entry->flags & OBJECT_LIVE))
        err = backing_set_mtime(edit->table, entry->file,
                                (struct timespec){entry->mtime, entry->mtime_ns});
    if (err)
        return err;

    const struct pin *pin = which & SET_MTIME ? pin_find(edit->table, id) : NULL;
    if (pin && pin->stage)
        pin->stage->modified = 0; /* or the commit would replace this time */
    if (which & SET_MODE)
        entry->mode = (uint16_t)((entry->mode & S_IFMT) | (values->mode & PERMISSION_BITS));
    if (which & SET_UID)
        entry->uid = values->uid;
    if (which & SET_GID)
        entry->gid = values->gid;
    object_touch(edit, &object, TOUCH_CHANGED);
    object_store(edit, &object);
    object_describe(edit->table, &object, info);
    return 0;
}

int objtable_set_attributes(struct objtable *table, uint64_t id, unsigned which,
                            const struct object_info *values, struct object_info *info)
{
    struct edit edit;
    int err = edit_begin(&edit, table);
    return err ? err : edit_end(&edit, set_attributes(&edit, id, which, values, info));
}
