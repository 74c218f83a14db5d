/* Attaching to objects that exist, detaching from them, and removing them by path. */
#include "objtable/internal.h"

#include <string.h>

#include "heap/notice.h"

struct attachment {
    struct object object;
    char *pointer; /* NULL until it is attached */
    uint64_t size;
    bool mount_has_it;
};

/* Fixes the object if it can, and attaches edit->pin. `file_size` is what a live object's file
 * durably holds. The pointer must not be used before a flush, as the edit then does: a crash might
 * undo the fixing, and the log might still hold older data. */
static int attach_pinned(struct edit *edit, struct attachment *attachment, uint64_t file_size)
{
    struct objtable *table = edit->table;
    struct object *object = &attachment->object;
    struct object_entry *entry = &object->entry;
    if (!(entry->flags & OBJECT_FIXED) && !edit->pin->attached) {
        if (entry->flags & OBJECT_LIVE)
            entry->size = smaller(file_size, OBJECT_MAX_SIZE);
        if (heap_writable(table->heap)) {
            object_fix(edit, object);
            object_store(edit, object);
        }
    }
    int pinners = heap_pinners(table->heap, entry->id);
    uint64_t size = entry->flags & OBJECT_FIXED ? entry->fixed_size : entry->size;
    if (!edit_check(edit, pinners) || !edit_check(edit, pin_attach(table, edit->pin, object, size)))
        return edit->error;

    edit->attached = edit->durable = true;
    attachment->pointer = edit->pin->pointer;
    attachment->size = edit->pin->size;
    attachment->mount_has_it = pinners & PINNED_BY_MOUNT;
    return 0;
}

/* Pins the object, and attaches it unless its backing file must be guarded for that. */
static int begin_attaching(struct edit *edit, struct attachment *attachment)
{
    const struct object_entry *entry = &attachment->object.entry;
    if (edit_check(edit, object_check_not_sealing(edit->table, &attachment->object)) &&
        edit_check(edit, atomic_check_attachable(edit->table, &attachment->object)))
        edit_pin(edit, &attachment->object);
    if (edit->error || (entry->file && !(entry->flags & OBJECT_FIXED) && !edit->pin->attached))
        return edit->error;
    return attach_pinned(edit, attachment, 0);
}

static int attach_guarded(struct objtable *table, struct attachment *attachment, int fd)
{
    const struct object_entry *entry = &attachment->object.entry;
    int64_t length = backing_length(entry->id, fd, 0);
    if (length < 0)
        return (int)length;

    struct edit edit;
    edit_prepare(&edit, table);
    if (heap_writable(table->heap))
        edit_check(&edit, heap_file_sync(table->heap, entry->file, fd));
    int err = edit_lock(&edit);
    if (err)
        return err;
    if (edit_check(&edit, object_load(table, entry->id, &attachment->object)) &&
        edit_check(&edit, atomic_check_attachable(table, &attachment->object)))
        edit_pin(&edit, &attachment->object);
    return edit_end(&edit, edit.error ? 0 : attach_pinned(&edit, attachment, length));
}

/* What follows begin_attaching, without the lock. */
static int finish_attaching(struct objtable *table, struct attachment *attachment)
{
    const struct object_entry *entry = &attachment->object.entry;
    const struct notice notice = {.type = NOTICE_SHARED, .object = entry->id};
    int err = 0;
    if (!attachment->pointer) {
        int fd = backing_guard(table, entry->file);
        err = fd < 0 ? fd : attach_guarded(table, attachment, fd);
        if (fd >= 0)
            backing_unguard(fd);
        err = unpin_after(table, notice.object, err);
    }
    if (err || !heap_writable(table->heap))
        return err;

    if (entry->flags & OBJECT_DIRECT)
        err = heap_file_expose(table->heap, entry->file);
    if (!err && attachment->mount_has_it)
        err = heap_notify(table->heap, &notice);
    if (err)
        objtable_detach(table, attachment->pointer);
    return err;
}

static int attach_by_path(struct edit *edit, const char *path, struct attachment *attachment)
{
    struct name name;
    int err = path_load(edit->table, path, &name, &attachment->object);
    if (err)
        return err;
    /* The caller is about to use the data. */
    table_prefetch(edit->table, attachment->object.entry.header + LINE_SIZE, LINE_SIZE);
    err = path_check_regular(path, &name);
    return err ? err : begin_attaching(edit, attachment);
}

static int attach_by_id(struct edit *edit, uint64_t id, struct attachment *attachment)
{
    int err = object_load(edit->table, id, &attachment->object);
    return err ? err : begin_attaching(edit, attachment);
}

/* By path, or by id if that is NULL. */
static int attach_object(struct objtable *table, const char *path, uint64_t id, void **data,
                         size_t *size)
{
    struct attachment attachment = {0};
    bool retried = false;
    int err;
    do {
        struct edit edit;
        edit_prepare(&edit, table);
        err = edit_lock(&edit);
        if (!err)
            err = edit_end(&edit, path ? attach_by_path(&edit, path, &attachment)
                                       : attach_by_id(&edit, id, &attachment));
    } while (err == -EBUSY && objtable_retry(table, err, &retried));
    if (!err)
        err = finish_attaching(table, &attachment);
    if (err)
        return err;
    *data = attachment.pointer;
    if (size)
        *size = attachment.size;
    return 0;
}

int objtable_attach(struct objtable *table, const char *path, void **data, size_t *size)
{
    return attach_object(table, path, 0, data, size);
}

int objtable_attach_id(struct objtable *table, uint64_t id, void **data, size_t *size)
{
    return attach_object(table, NULL, id, data, size);
}

static int attach_by_address(struct edit *edit, uint64_t address, struct attachment *attachment)
{
    const struct object_entry *entry = &attachment->object.entry;
    int err = window_find(edit->table, address, &attachment->object);
    if (err)
        return err;

    const struct pin *pin = pin_find(edit->table, entry->id);
    bool attached = pin && pin->attached;
    if (address - entry->address > (attached ? pin->size : entry->fixed_size))
        return fail(EINVAL, "offset %" PRId64 " is past the end of its object", (int64_t)address);
    if (!attached)
        return begin_attaching(edit, attachment);
    attachment->pointer = pin->pointer;
    return 0;
}

int objtable_attach_offset(struct objtable *table, uint64_t offset, void **pointer)
{
    struct attachment attachment = {0};
    struct edit edit;
    edit_prepare(&edit, table);
    int err = edit_lock(&edit);
    if (!err)
        err = edit_end(&edit, attach_by_address(&edit, offset, &attachment));
    if (!err && edit.attached)
        err = finish_attaching(table, &attachment);
    if (!err)
        *pointer = attachment.pointer + (offset - attachment.object.entry.address);
    return err;
}

/* On success the table is locked. */
static int lock_attachment(struct objtable *table, const void *data, struct pin **pin)
{
    int err = table_lock(table);
    if (err)
        return err;
    *pin = pin_find_pointer(table, data);
    if (*pin)
        return 0;
    table_unlock(table);
    return fail(EINVAL, "%p is not the start of an object that this handle has pinned", data);
}

int objtable_attachment(struct objtable *table, const void *data, uint64_t *id, uint64_t *size)
{
    struct pin *pin;
    int err = lock_attachment(table, data, &pin);
    if (err)
        return err;
    *id = pin->id;
    if (size)
        *size = pin->size;
    table_unlock(table);
    return 0;
}

int objtable_attach_again(struct objtable *table, const void *data)
{
    struct pin *pin;
    int err = lock_attachment(table, data, &pin);
    if (err)
        return err;
    pin->count++;
    pin->attached++;
    table_unlock(table);
    return 0;
}

int objtable_detach(struct objtable *table, const void *data)
{
    struct pin *pin;
    int err = lock_attachment(table, data, &pin);
    if (err)
        return err;
    uint64_t id = pin->id;
    pin_detach(table, pin);
    bool ended = pin_drop(table, pin);
    table_unlock(table);
    return ended ? pin_ended(table, id) : 0;
}

void objtable_keep_attachments(struct objtable *table)
{
    table->keeps_attachments = true;
}

bool objtable_keeps_attachments(const struct objtable *table)
{
    return table->keeps_attachments;
}

/* The attachments go only once the name has, so that a refusal leaves the pointer good. */
static int remove_path(struct edit *edit, const char *path, struct notice *notice)
{
    struct name name;
    struct object object;
    int err = path_load(edit->table, path, &name, &object);
    if (!err)
        err = link_remove(edit, &name, &object);
    if (!err)
        err = edit_commit(edit);
    if (err)
        return err;

    if (!edit->table->keeps_attachments && pin_detach_all(edit->table, object.entry.id))
        edit->orphan = object.entry.id;
    edit->durable = true;
    notice->directory = name.record.owner;
    notice->object = object.entry.id;
    memcpy(notice->name, name.text, name.record.name_length);
    return 0;
}

int objtable_remove_path(struct objtable *table, const char *path)
{
    struct notice notice = {.type = NOTICE_NAME};
    struct edit edit;
    int err = edit_begin(&edit, table);
    if (!err)
        err = edit_end(&edit, remove_path(&edit, path, &notice));
    /* The name is gone whether or not the mount answers, and its caches expire by themselves. */
    if (!err)
        heap_notify(table->heap, &notice);
    return err;
}
