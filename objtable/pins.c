/* This process's pins: their counts, and the descriptors kept with them. They are private memory,
 * guarded by the table lock, so a forked child inherits them whole. */
#include "objtable/internal.h"

#include <fcntl.h>
#include <search.h>
#include <stdlib.h>
#include <unistd.h>

static int compare_ids(const void *left, const void *right)
{
    uint64_t first = ((const struct pin *)left)->id;
    uint64_t second = ((const struct pin *)right)->id;
    return (first > second) - (first < second);
}

struct pin *pin_find(struct objtable *table, uint64_t id)
{
    const struct pin key = {.id = id};
    struct pin **found = tfind(&key, &table->pins_by_id, compare_ids);
    return found ? *found : NULL;
}

static int add_pin(struct objtable *table, uint64_t id, struct pin **added)
{
    struct pin *pin = malloc(sizeof *pin);
    if (pin)
        *pin = (struct pin){.id = id, .fd = -1};
    if (!pin || !tsearch(pin, &table->pins_by_id, compare_ids)) {
        free(pin);
        return fail(ENOMEM, "no memory to pin an object");
    }
    int err = heap_pin(table->heap, id);
    if (err) {
        tdelete(pin, &table->pins_by_id, compare_ids);
        free(pin);
        return err;
    }
    *added = pin;
    return 0;
}

int pin_take(struct objtable *table, const struct object *object, struct pin **pin)
{
    *pin = pin_find(table, object->entry.id);
    int err = *pin ? 0 : add_pin(table, object->entry.id, pin);
    if (err)
        return err;
    (*pin)->entry = object->offset;
    (*pin)->count++;
    return 0;
}

void edit_pin(struct edit *edit, const struct object *object)
{
    if (!edit->error)
        edit_check(edit, pin_take(edit->table, object, &edit->pin));
}

void pin_close_idle_file(struct pin *pin)
{
    if (pin->fd >= 0 && pin->count == pin->attached) {
        close(pin->fd);
        pin->fd = -1;
        pin->exposed = false;
    }
}

bool pin_drop(struct objtable *table, struct pin *pin)
{
    pin->count--;
    pin_close_idle_file(pin);
    if (pin->count)
        return false;
    heap_unpin(table->heap, pin->id);
    tdelete(pin, &table->pins_by_id, compare_ids);
    free(pin);
    return true;
}

int pin_file(struct objtable *table, struct pin *pin, const struct object *object)
{
    if (pin->fd >= 0)
        return pin->fd;
    int access = heap_writable(table->heap) ? O_RDWR : O_RDONLY;
    int fd = heap_file_open(table->heap, object->entry.file, access);
    if (fd >= 0)
        pin->fd = fd;
    return fd;
}

struct retaking {
    struct heap *heap;
    int error;
};

/* The object may have gone since the fork, so its entry must be looked up afresh. */
static void take_again(const void *node, VISIT order, void *argument)
{
    struct retaking *retaking = argument;
    struct pin *pin = *(struct pin *const *)node;
    if ((order != postorder && order != leaf) || retaking->error)
        return;
    pin->entry = 0;
    retaking->error = heap_pin(retaking->heap, pin->id);
    if (!retaking->error && pin->held)
        retaking->error = heap_pin(retaking->heap, pin->id | PIN_HELD);
}

int pins_take_again(struct objtable *table)
{
    struct retaking retaking = {.heap = table->heap};
    twalk_r(table->pins_by_id, take_again, &retaking);
    return retaking.error;
}

int pin_ended(struct objtable *table, uint64_t id)
{
    if (!heap_writable(table->heap))
        return 0;
    int err = table_lock(table);
    if (err)
        return err;
    struct object object;
    bool loaded = object_load_indexed(table, id, &object) == 0;
    table_unlock(table);

    if (loaded && !object.entry.links)
        return object_collect(table, id);
    if (!loaded || !(object.entry.flags & (OBJECT_LIVE | OBJECT_DIRECT)))
        return 0;
    live_track(table, &object.entry); /* the kernel may still hold the file, and put settling off */
    return live_settle(table, id);
}

int objtable_pin(struct objtable *table, uint64_t id, struct object_info *info)
{
    int err = table_lock(table);
    if (err)
        return err;

    struct object object;
    struct pin *pin;
    err = object_load(table, id, &object);
    if (!err)
        err = pin_take(table, &object, &pin);
    if (!err)
        object_describe(table, &object, info);
    table_unlock(table);
    return err;
}

int objtable_unpin(struct objtable *table, uint64_t id)
{
    int err = table_lock(table);
    if (err)
        return err;

    struct pin *pin = pin_find(table, id);
    bool was_last = false;
    if (pin && pin->count > pin->attached)
        was_last = pin_drop(table, pin);
    else
        err = fail(EINVAL, "this process has not pinned object %" PRIu64, id);
    table_unlock(table);
    return was_last ? pin_ended(table, id) : err;
}

int unpin_after(struct objtable *table, uint64_t id, int err)
{
    int unpinned = objtable_unpin(table, id);
    return err ? err : unpinned;
}

/* Ends one pin, and returns its id. If the lock could not be had, only its private memory goes. */
static uint64_t end_any_pin(struct objtable *table, bool locked)
{
    struct pin *pin = *(struct pin **)table->pins_by_id;
    uint64_t id = pin->id;
    pin->held &= locked;
    if (pin->attached) {
        pin->attached = 1;
        pin_detach(table, pin);
    }
    pin->count = 0;
    pin_close_idle_file(pin);
    if (locked)
        heap_unpin(table->heap, id);
    tdelete(pin, &table->pins_by_id, compare_ids);
    free(pin);
    return id;
}

int pins_end_all(struct objtable *table)
{
    int result = 0;
    while (table->pins_by_id) {
        int err = table_lock(table);
        uint64_t id = end_any_pin(table, !err);
        if (!err) {
            table_unlock(table);
            err = pin_ended(table, id);
        }
        if (!result && err != -EUCLEAN)
            result = err;
    }
    return result;
}
