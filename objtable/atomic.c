/* Makes objects atomic and plain again, and says who may use them meanwhile. */
#include "objtable/atomic.h"

#include "objtable/internal.h"

int atomic_check_idle(struct objtable *table, uint64_t id)
{
    int writers = heap_pinners(table->heap, id | PIN_STAGING);
    return writers <= 0 ? writers : fail(EBUSY, "atomic object %" PRIu64 " has a writer", id);
}

int atomic_check_attachable(struct objtable *table, const struct object *object)
{
    const struct object_entry *entry = &object->entry;
    if (!(entry->flags & OBJECT_ATOMIC))
        return 0;
    if (heap_writable(table->heap))
        return fail(EPERM,
                    "object %" PRIu64 " is atomic: change it through the mount, open the heap "
                    "read-only, or remove its attribute " ATOMIC_ATTRIBUTE,
                    entry->id);
    return atomic_check_idle(table, entry->id);
}

struct enabling {
    uint64_t id;
    bool settle_only, despite_direct;
    const void *value;
    size_t size;
    int flags;
    bool direct; /* it has direct users */
};

/* The file has been synced, so its size can be recorded. */
static int record_enabled(struct edit *edit, const struct enabling *enabling)
{
    struct object object;
    int err = object_load(edit->table, enabling->id, &object);
    if (!err && !(object.entry.flags & OBJECT_ATOMIC))
        err = object_check_movable(edit->table, &object);
    if (!err && !enabling->direct) {
        err = live_end(edit->table, &object.entry);
        object.entry.flags &= ~OBJECT_DIRECT;
    }
    if (err)
        return err;

    edit->durable = true;
    if (enabling->settle_only) {
        object_store(edit, &object);
        return 0;
    }
    object.entry.flags |= OBJECT_ATOMIC;
    return attribute_set(edit, &object, ATOMIC_ATTRIBUTE, enabling->value, enabling->size,
                         enabling->flags);
}

static int enable(struct objtable *table, struct enabling *enabling)
{
    struct object_info info;
    int err = objtable_stat(table, enabling->id, &info);
    if (!err && !info.file)
        err = objtable_move_out(table, enabling->id, &info);
    if (err)
        return err;
    enabling->direct = (info.flags & OBJECT_DIRECT) && heap_file_in_use(table->heap, info.file);
    if (enabling->direct && !enabling->despite_direct)
        return fail(EBUSY, "object %" PRIu64 " is open or mapped directly", enabling->id);

    int fd = backing_guard(table, info.file);
    if (fd < 0)
        return fd;
    struct edit edit;
    err = heap_file_sync(table->heap, info.file, fd);
    if (!err)
        err = edit_begin(&edit, table);
    if (!err)
        err = edit_end(&edit, record_enabled(&edit, enabling));
    backing_unguard(fd);
    return err;
}

int objtable_atomic_enable(struct objtable *table, uint64_t id, const void *value, size_t size,
                           int flags, bool despite_direct)
{
    struct enabling enabling = {
        .id = id, .despite_direct = despite_direct, .value = value, .size = size, .flags = flags};
    return enable(table, &enabling);
}

int objtable_atomic_settle(struct objtable *table, uint64_t id)
{
    struct enabling enabling = {.id = id, .settle_only = true};
    return enable(table, &enabling);
}

/* Durably, or a crash could leave plain writes in an object that is atomic again. */
static int disable(struct edit *edit, uint64_t id)
{
    struct object object;
    struct object_entry *entry = &object.entry;
    int err = object_load(edit->table, id, &object);
    if (!err)
        err = atomic_check_idle(edit->table, id);
    if (!err && takes_only_commits(entry))
        err = atomic_tidy(edit, entry);
    if (err)
        return err;
    entry->journal = 0;
    entry->flags &= ~OBJECT_ATOMIC;
    edit->durable = true;
    return attribute_remove(edit, &object, ATOMIC_ATTRIBUTE);
}

int objtable_atomic_disable(struct objtable *table, uint64_t id)
{
    struct edit edit;
    int err = edit_begin(&edit, table);
    return err ? err : edit_end(&edit, disable(&edit, id));
}
