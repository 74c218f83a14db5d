/* Checks that no two objects have the same addresses in the window. */
#include "cli/fsck/check.h"

struct place {
    uint64_t top, span, id; /* `top` is the address, negated */
};

struct places {
    ARRAY(struct place) all;
};

static void take_place(struct check *check, struct object *object, struct object_entry *entry,
                       void *argument)
{
    struct places *places = argument;
    struct place place = {-entry->address, window_span(entry->fixed_size), object->id};
    if (entry->address)
        (void)PUSH(check, places->all, place);
}

static int compare_places(const void *left, const void *right)
{
    const struct place *one = left, *other = right;
    return one->top != other->top ? ORDER(one->top, other->top) : ORDER(one->id, other->id);
}

void pass_window(struct check *check)
{
    struct places places = {0};
    objects_visit(check, object_is_mappable, take_place, &places);
    ARRAY_SORT(places.all, compare_places);

    uint64_t taken = 0;
    for (size_t i = 0; i < places.all.count && !check->error; i++) {
        const struct place *place = &places.all.items[i];
        const struct object *object = object_find(check, place->id);
        if (place->top - place->span >= taken) {
            struct index_item item = {{KEY_WINDOW, place->top}, object->entry};
            if (!object->unplaced)
                (void)PUSH(check, check->survey.items, item);
            taken = place->top;
            continue;
        }
        found_in_object(check, PROBLEM_WINDOW_OVERLAP, object->id, 0);
        struct object_entry *entry = object_entry(check, object);
        entry->flags &= ~OBJECT_FIXED;
        entry->address = entry->fixed_size = 0;
        object_seal(check, object);
        check->survey.index_stale = true;
    }
    free(places.all.items);
}
