/* Update groups: opening one, adding to it and ending it, or writing through without one. */
#include <stdlib.h>
#include <string.h>

#include "clc/state.h"

static struct group *take_group(struct counters *counters)
{
    struct group *group = STAILQ_FIRST(&counters->free);
    if (group) {
        STAILQ_REMOVE_HEAD(&counters->free, link);
        group->serial += NVH_COUNTERS;
    } else if (counters->used < NVH_COUNTERS) {
        group = &counters->groups[counters->used];
        group->serial = counters->used++;
        group_drop_items(group);
    } else {
        return NULL;
    }
    group->state = GROUP_OPEN;
    group->lines = group->actions = 0;
    return group;
}

int nvh_sgroup(nvh_heap *heap, uint64_t *counter)
{
    if (!heap || !counter)
        return null_argument(__func__);
    struct counters *counters;
    int err = heap_check_writable(heap->heap);
    if (err || (err = counters_lock(heap, &counters)))
        return err;

    err = counters_failure(counters);
    if (!err) {
        const struct group *group = take_group(counters);
        *counter = group ? counters->tag | (group->serial & COUNTER_SERIAL_MASK) : 0;
    }
    pthread_mutex_unlock(&counters->lock);
    return err;
}

/* A forked child frees what it inherits, so `items` never points to freed memory. */
static void replace_items(struct group *group, struct item *items, size_t capacity)
{
    struct item *old = group->items;
    group->items = items;
    group->capacity = capacity;
    atomic_signal_fence(memory_order_seq_cst);
    if (old != group->first_items)
        free(old);
}

void group_drop_items(struct group *group)
{
    replace_items(group, group->first_items, sizeof group->first_items / sizeof(struct item));
    group->count = 0;
}

static uint64_t lines_of(const struct span *span)
{
    return (span->offset + span->length - 1) / LINE_SIZE - span->offset / LINE_SIZE + 1;
}

/* Extends the last range if this one starts in it or at its end, as appends do. */
static bool join_range(struct group *group, const struct span *span)
{
    struct item *last = group->count ? &group->items[group->count - 1] : NULL;
    if (!last || last->type != ITEM_RANGE || last->span.file != span->file ||
        span->offset - last->span.offset > last->span.length)
        return false;
    uint64_t length = span->offset + span->length - last->span.offset;
    if (length > last->span.length) {
        group->lines -= lines_of(&last->span);
        last->span.length = length;
        group->lines += lines_of(&last->span);
    }
    return true;
}

static int append_item(struct group *group, const struct item *item)
{
    if (item->type == ITEM_RANGE && (!item->span.length || join_range(group, &item->span)))
        return 0;
    if (group->count == group->capacity) {
        struct item *items = reallocarray(NULL, 4 * group->capacity, sizeof *items);
        if (!items)
            return fail(ENOMEM, "no memory to add to an update group");
        memcpy(items, group->items, group->count * sizeof *items);
        replace_items(group, items, 4 * group->capacity);
    }
    group->items[group->count++] = *item;
    if (item->type == ITEM_RANGE)
        group->lines += lines_of(&item->span);
    else
        group->actions++;
    return 0;
}

static int find_open(struct counters *counters, uint64_t counter, struct group **group)
{
    int err = counters_find(counters, counter, group);
    if (!err && (!*group || (*group)->state != GROUP_OPEN))
        return fail(EBADF, "the counter's group has ended");
    return err;
}

static int add_item(nvh_heap *heap, uint64_t counter, const struct item *item)
{
    struct counters *counters;
    int err = counters_lock(heap, &counters);
    if (err)
        return err;
    struct group *group;
    err = find_open(counters, counter, &group);
    if (!err)
        err = append_item(group, item);
    pthread_mutex_unlock(&counters->lock);
    return err;
}

/* A group without a counter keeps its place in the order by letting the others finish first. */
static int take_turn(nvh_heap *heap)
{
    struct counters *counters;
    int err = counters_lock(heap, &counters);
    if (err)
        return err;
    err = counters_await_ended(counters);
    pthread_mutex_unlock(&counters->lock);
    return err;
}

int nvh_group_wrote(nvh_heap *heap, uint64_t counter, const void *addr, size_t len)
{
    if (!heap || !addr)
        return null_argument(__func__);
    if (!counter)
        return nvh_persist(heap, addr, len);
    struct item item = {.type = ITEM_RANGE};
    int err = objtable_refresh(heap->table);
    if (!err && len)
        err = span_of_range(heap->heap, handle_offset(heap, addr), len, &item.span);
    return err ? err : add_item(heap, counter, &item);
}

int nvh_group_store(nvh_heap *heap, uint64_t counter, uint64_t *word, uint64_t value)
{
    if (!heap || !word)
        return null_argument(__func__);
    struct item item = {.type = ITEM_STORE, .value = value};
    int err = objtable_refresh(heap->table);
    if (!err)
        err = span_of_word(heap->heap, handle_offset(heap, word), &item.span);
    if (err || counter)
        return err ? err : add_item(heap, counter, &item);

    err = take_turn(heap);
    if (err)
        return err;
    struct change change;
    change_begin(&change, heap->heap);
    change_store_word(&change, &item.span, value);
    return change_commit(&change, COMMIT_DURABLE);
}

int nvh_group_call(nvh_heap *heap, uint64_t counter,
                   void (*callback)(nvh_heap *heap, int result, void *arg), void *arg)
{
    if (!heap || !callback)
        return null_argument(__func__);
    if (counter)
        return add_item(heap, counter,
                        &(struct item){.type = ITEM_CALL, .callback = callback, .argument = arg});
    int err = take_turn(heap);
    if (!err)
        callback(heap, 0, arg);
    return err;
}

int nvh_group_end(nvh_heap *heap, uint64_t counter)
{
    if (!heap)
        return null_argument(__func__);
    if (!counter)
        return take_turn(heap);
    struct counters *counters;
    int err = counters_lock(heap, &counters);
    if (err)
        return err;

    struct group *group;
    err = find_open(counters, counter, &group);
    if (!err) {
        group->state = GROUP_ENDED;
        group->place = ++counters->ended;
        STAILQ_INSERT_TAIL(&counters->queue, group, link);
        writer_wake(counters);
    }
    pthread_mutex_unlock(&counters->lock);
    return err;
}
