/* Holds what the entries and the counters say against what was counted. */
#include "cli/fsck/check.h"

struct totals {
    ARRAY(uint64_t) nameless; /* ids */
};

static uint64_t parent_of(struct check *check, const struct object *directory,
                          const struct object_entry *entry)
{
    if (directory->name)
        return ((const struct name_record *)image_at(check, directory->name))->owner;
    if (directory->id == OBJECT_ROOT || directory->id == check->survey.lost_and_found)
        return OBJECT_ROOT;
    return directory->names ? check->survey.lost_and_found : entry->parent;
}

static bool needs_a_look(const struct object *object)
{
    return !object->plain || object->names != 1 || object->attribute_bytes;
}

static void check_entry(struct check *check, struct object *object, struct object_entry *entry,
                        void *argument)
{
    struct totals *totals = argument;
    struct object_entry wanted = *entry;
    wanted.links = object->names;
    wanted.attribute_bytes = object->attribute_bytes < ATTRIBUTE_NAMES_MAX ? object->attribute_bytes
                                                                           : ATTRIBUTE_NAMES_MAX;
    if (S_ISDIR(object->mode)) {
        wanted.links = object->names || object->id == OBJECT_ROOT ? 2 + object->subdirectories : 0;
        wanted.size = object->children;
        wanted.parent = parent_of(check, object, entry);
    }
    if (!wanted.links)
        (void)PUSH(check, totals->nameless, object->id);

    if (memcmp(&wanted, entry, sizeof(wanted)) == 0)
        return;

    bool lost_names =
        S_ISDIR(object->mode) ? wanted.size < entry->size : wanted.links < entry->links;
    if (wanted.attribute_bytes < entry->attribute_bytes)
        found_in_object(check, PROBLEM_ATTRIBUTES_LOST, object->id, 0);
    else if (!object->recount || (lost_names && !object->adopted))
        found_in_object(check, lost_names ? PROBLEM_NAMES_LOST : PROBLEM_COUNTS, object->id, 0);
    *entry = wanted;
    object_seal(check, object);
}

static bool nameless_list_whole(struct check *check, uint64_t first, size_t count)
{
    uint64_t previous = 0;
    for (uint64_t id = first; id; count--) {
        const struct object *object = object_find(check, id);
        const struct object_entry *entry = object && count ? object_entry(check, object) : NULL;
        if (!entry || entry->links || entry->previous_nameless != previous)
            return false;
        previous = id;
        id = entry->next_nameless;
    }
    return !count;
}

static uint64_t relink_nameless(struct check *check, const struct totals *totals)
{
    const uint64_t *ids = totals->nameless.items;
    for (size_t i = 0; i < totals->nameless.count; i++) {
        const struct object *object = object_find(check, ids[i]);
        struct object_entry *entry = object_entry(check, object);
        entry->previous_nameless = i ? ids[i - 1] : 0;
        entry->next_nameless = i + 1 < totals->nameless.count ? ids[i + 1] : 0;
        object_seal(check, object);
    }
    return totals->nameless.count ? ids[0] : 0;
}

static void check_counters(struct check *check, const struct totals *totals)
{
    struct survey *survey = &check->survey;
    struct table_counters wanted = {0};
    bool readable = false, wrong = false;
    for (unsigned copy = COUNTERS_COPIES; copy--;) {
        const struct table_counters *counters = image_at(check, COUNTERS_OFFSET(copy));
        if (counters_valid(counters, check->seed, COUNTERS_OFFSET(copy))) {
            wanted = *counters;
            readable = true;
        }
    }
    if (!nameless_list_whole(check, wanted.first_nameless, totals->nameless.count)) {
        if (readable && !survey->counters_stale)
            found_at(check, PROBLEM_NAMELESS_LIST, 0, "the list of removed objects");
        wanted.first_nameless = relink_nameless(check, totals);
        survey->counters_stale = true;
    }
    wanted.next_id = survey->next_id;
    wanted.next_file = survey->next_file;
    wanted.objects = survey->objects.count;
    wanted.nameless = totals->nameless.count;

    for (unsigned copy = 0; copy < COUNTERS_COPIES; copy++) {
        struct table_counters *counters = image_at(check, COUNTERS_OFFSET(copy));
        counters_seal(&wanted, check->seed, COUNTERS_OFFSET(copy));
        if (memcmp(counters, &wanted, sizeof(wanted)) == 0)
            continue;
        wrong |= !survey->counters_stale ||
                 !counters_valid(counters, check->seed, COUNTERS_OFFSET(copy));
        *counters = wanted;
    }
    if (wrong)
        found_at(check, PROBLEM_COUNTERS, COUNTERS_OFFSET(0), "the table's counters");
}

void pass_counts(struct check *check)
{
    if (table_is_unborn(check))
        return;
    struct totals totals = {0};
    objects_visit(check, needs_a_look, check_entry, &totals);
    if (!check->error)
        check_counters(check, &totals);
    free(totals.nameless.items);
}
