/* Sees to it that every object that was not removed can be reached from the root, if need be
 * through lost+found. */
#include <inttypes.h>
#include <stdio.h>

#include "cli/fsck/check.h"

#define LOST_AND_FOUND "lost+found"

static struct object *parent_of(struct check *check, const struct object *directory)
{
    if (!directory->name)
        return NULL;
    return object_find(check,
                       ((const struct name_record *)image_at(check, directory->name))->owner);
}

/* Climbs until it meets a directory that has been dealt with, or one that it has passed. */
static bool break_loop_above(struct check *check, struct object *directory)
{
    struct object *above = directory;
    for (; above && !above->reachable && !above->visiting; above = parent_of(check, above))
        above->visiting = true;
    bool loop = above && !above->reachable;

    for (struct object *below = directory; below && !below->reachable;
         below = parent_of(check, below))
        below->reachable = true;
    if (loop) {
        uint64_t name = above->name;
        name_count(check, image_at(check, name), -1);
        name_discard(check, name);
        found_in_object(check, PROBLEM_DIRECTORY_LOOP, above->id, name);
        above->adopted = true;
    }
    return loop;
}

static void break_loops(struct check *check)
{
    bool broken = false;
    for (size_t i = 0; i < check->survey.objects.count; i++) {
        if (S_ISDIR(check->survey.objects.items[i].mode))
            broken |= break_loop_above(check, &check->survey.objects.items[i]);
    }
    if (broken)
        items_prune(check);
}

static int compare_hashes(const void *left, const void *right)
{
    const struct index_item *one = left, *other = right;
    if (one->key.major != other->key.major)
        return ORDER(one->key.major, other->key.major);
    return ORDER(one->key.minor / POSITION_COLLISIONS, other->key.minor / POSITION_COLLISIONS);
}

/* Fills in the first of STEM, STEM.1, STEM.2 and so on whose hash is free in the directory, and
 * returns 0. With `reuse`, it returns the id of a directory that it meets under such a name. */
static uint64_t choose_name(struct check *check, struct new_name *name, const char *stem,
                            bool reuse)
{
    struct survey *survey = &check->survey;
    struct name_record *record = &name->record;
    for (unsigned number = 0;; number++) {
        char text[2 * sizeof(name->text)];
        size_t length = snprintf(text, sizeof(text), number ? "%s.%u" : "%s", stem, number);
        record->name_length = smaller(length, sizeof(name->text));
        memcpy(name->text, text, record->name_length);
        record->position = name_position(check->seed, KIND_NAME, text, record->name_length);

        struct index_item key = {{record->owner, record->position}, 0};
        const struct index_item *item = ARRAY_FIND(survey->items, &key, compare_hashes);
        if (!item || length > sizeof(name->text))
            return 0;
        const struct name_record *taken = image_at(check, item->value);
        if (reuse && S_ISDIR(taken->type) && taken->name_length == length &&
            memcmp(name_record_text(taken), text, length) == 0)
            return taken->object;
    }
}

static void add_name(struct check *check, struct new_name *name, struct object *object)
{
    name->record.object = object->id;
    name->record.type = object->mode & S_IFMT;
    if (!PUSH(check, check->survey.new_names, *name))
        return;
    name_count(check, &name->record, 1);
    object->recount = object->adopted = true;
    object_find(check, name->record.owner)->recount = true;
    check->survey.index_stale = check->survey.counters_stale = true;
}

static uint64_t lost_and_found(struct check *check)
{
    struct new_name name = {.record.owner = OBJECT_ROOT};
    uint64_t id = choose_name(check, &name, LOST_AND_FOUND, true);
    if (id)
        return id;
    struct object *made = object_invent(check, (struct object_entry){.mode = S_IFDIR});
    if (!made)
        return 0;
    add_name(check, &name, made);
    return made->id;
}

/* An object that was removed while in use has no name and says so. */
static bool needs_name(struct check *check, const struct object *object)
{
    if (object->names || object->id == OBJECT_ROOT)
        return false;
    return object->unplaced || object->adopted || object->children ||
           object_entry(check, object)->links;
}

static void adopt_unnamed(struct check *check)
{
    struct survey *survey = &check->survey;
    for (size_t i = 0; i < survey->objects.count && !check->error; i++) {
        if (!needs_name(check, &survey->objects.items[i]))
            continue;
        if (!survey->lost_and_found && !(survey->lost_and_found = lost_and_found(check)))
            return;

        struct object *object = &survey->objects.items[i];
        struct new_name name = {.record.owner = survey->lost_and_found};
        char stem[sizeof(name.text)];
        snprintf(stem, sizeof(stem), "#%" PRIu64, object->id);
        choose_name(check, &name, stem, false);
        if (!object->adopted)
            found_in_object(check, PROBLEM_UNNAMED, object->id, 0);
        add_name(check, &name, object);
    }
}

void pass_tree(struct check *check)
{
    if (table_is_unborn(check))
        return;
    if (!object_find(check, OBJECT_ROOT)) {
        found_in_object(check, PROBLEM_DIRECTORY_LOST, OBJECT_ROOT, 0);
        object_invent(check, (struct object_entry){.id = OBJECT_ROOT, .mode = S_IFDIR});
        objects_sort(check);
    }
    break_loops(check);
    adopt_unnamed(check);
}
