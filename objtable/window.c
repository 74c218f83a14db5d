/* Places fixed, mappable objects in the window, and finds them by address.
 *
 * The window grows down from the heap's base, so this file reckons in depths: negated addresses.
 * An object's depth is that of its first byte, and its key in the index. */
#include "objtable/internal.h"

/* Objects of this size are aligned to it, so that the kernel can map them with huge pages. */
#define HUGE_PAGE_SIZE (UINT64_C(2) << 20)

/* Placement moves on through fresh addresses, so that a stale pointer faults. It goes back to fill
 * gaps once they exceed what is in use by this much, since some processes have small windows. */
#define GAPS_ALLOWED (UINT64_C(64) << 20)

/* Finds the first gap below `top`. Returns 1 and the object's depth, or 0 if there is none. */
static int find_gap(struct objtable *table, uint64_t top, uint64_t span, uint64_t *depth)
{
    const uint64_t alignment = span >= HUGE_PAGE_SIZE ? HUGE_PAGE_SIZE : BLOCK_SIZE;
    const uint64_t limit = heap_window_size(table->heap);

    while (top <= limit && (*depth = round_up(top + span, alignment)) <= limit) {
        struct index_item items[INDEX_NODE_ITEMS];
        int count = index_range(table->heap, KEY_WINDOW, top + 1, UINT64_MAX, items);
        if (count <= 0)
            return count ? count : 1;

        /* A damaged entry could reach any way up, so the gap above it is passed over. */
        struct object below;
        top = items[0].key.minor;
        if (object_load_at(table, items[0].value, &below) == 0 &&
            top >= *depth + window_span(below.entry.fixed_size))
            return 1;
    }
    return 0;
}

static int place(struct edit *edit, struct object *object)
{
    struct table_counters *counters = edit_counters(edit);
    uint64_t span = window_span(object->entry.fixed_size);
    uint64_t top = counters->window_cursor;
    uint64_t depth = 0;
    if (top > 2 * counters->window_used + GAPS_ALLOWED)
        top = 0;

    int found = find_gap(edit->table, top, span, &depth);
    if (!found && top)
        found = find_gap(edit->table, 0, span, &depth);
    if (!found)
        return fail(ENOMEM, "no room for %" PRIu64 " bytes in the %" PRIu64 " of address space",
                    span, heap_window_size(edit->table->heap));
    if (found < 0)
        return found;

    counters->window_cursor = depth;
    counters->window_used += span;
    object->entry.address = -depth;
    return index_insert(&edit->change, (struct index_key){KEY_WINDOW, depth}, object->offset);
}

void object_fix(struct edit *edit, struct object *object)
{
    object->entry.flags |= OBJECT_FIXED;
    object->entry.fixed_size = object->entry.size;
    if (object->entry.file && !edit->error)
        edit_check(edit, place(edit, object));
}

void window_leave(struct edit *edit, const struct object *object)
{
    struct table_counters *counters = edit_counters(edit);
    struct index_key key = {KEY_WINDOW, -object->entry.address};
    counters->window_used -= smaller(counters->window_used, window_span(object->entry.fixed_size));
    if (!edit->error)
        edit_check(edit, index_remove(&edit->change, key));
}

struct search {
    struct objtable *table;
    uint64_t address;
    struct object *object;
};

static bool holds(const struct object_entry *entry, uint64_t address)
{
    return entry->address && address - entry->address < window_span(entry->fixed_size);
}

static int match_address(const struct block *block, void *argument)
{
    struct search *search = argument;
    return object_load_at(search->table, block->offset, search->object) == 0 &&
           holds(&search->object->entry, search->address);
}

int window_find(struct objtable *table, uint64_t address, struct object *object)
{
    struct index_item items[INDEX_NODE_ITEMS];
    int count = index_range(table->heap, KEY_WINDOW, -address, UINT64_MAX, items);
    if (count == -EUCLEAN && !table_absent(table)) {
        struct search search = {table, address, object};
        return heap_walk(table->heap, KIND_ENTRY, match_address, &search) == 1 ? 0 : count;
    }
    if (count > 0) {
        int err = object_load_at(table, items[0].value, object);
        if (err || holds(&object->entry, address))
            return err;
    }
    return fail(EINVAL, "no object lies at offset %" PRId64, (int64_t)address);
}
