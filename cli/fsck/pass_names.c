/* Checks every name and attribute record, and counts it for the objects that it joins. */
#include "cli/fsck/check.h"

/* Records that cannot be counted as they are. */
struct suspects {
    ARRAY(uint64_t) offsets;
};

static void accept(struct check *check, const struct name_record *record, uint64_t offset)
{
    struct index_item item = {{record->owner, record->position}, offset};
    (void)PUSH(check, check->survey.items, item);
    name_count(check, record, 1);
    if (name_kind(record) == KIND_NAME)
        object_find(check, record->object)->name = offset;
}

/* A directory's entry says which of several names is its own. */
static bool is_usual(struct check *check, const struct name_record *record)
{
    const struct object *owner = object_find(check, record->owner);
    if (!owner || name_kind(record) == KIND_ATTRIBUTE)
        return owner;
    const struct object *object = object_find(check, record->object);
    if (!S_ISDIR(owner->mode) || !object || record->type != (object->mode & S_IFMT))
        return false;
    return !S_ISDIR(object->mode) ||
           (!object->names && object_entry(check, object)->parent == record->owner);
}

static void take_record(struct check *check, const struct block *block, void *argument)
{
    struct suspects *suspects = argument;
    const struct name_record *record = image_at(check, block->offset);
    if (!block_sound(check, block)) {
        if (!block_mendable(check, block)) {
            found_in_block(check, PROBLEM_NAME_RECORD, block->offset, block->size);
            block_free(check, block->kind, block->offset);
            check->survey.index_stale = true;
            return;
        }
        found_in_object(check, PROBLEM_FLIPPED_BIT, record->object ? record->object : record->owner,
                        block->offset);
    }
    if (is_usual(check, record))
        accept(check, record, block->offset);
    else
        (void)PUSH(check, suspects->offsets, block->offset);
}

/* A directory is little but its names, so one that they speak of is made again. */
static void recreate_directories(struct check *check, const struct suspects *suspects)
{
    ARRAY(uint64_t) ids = {0};
    for (size_t i = 0; i < suspects->offsets.count; i++) {
        const struct name_record *record = image_at(check, suspects->offsets.items[i]);
        if (name_kind(record) == KIND_NAME && !object_find(check, record->owner))
            (void)PUSH(check, ids, record->owner);
        if (S_ISDIR(record->type) && record->object && !object_find(check, record->object))
            (void)PUSH(check, ids, record->object);
    }
    ARRAY_SORT(ids, compare_numbers);
    for (size_t i = 0; i < ids.count; i++) {
        if (i && ids.items[i] == ids.items[i - 1])
            continue;
        found_in_object(check, PROBLEM_DIRECTORY_LOST, ids.items[i], 0);
        object_invent(check, (struct object_entry){.id = ids.items[i], .mode = S_IFDIR});
    }
    if (ids.count)
        objects_sort(check);
    free(ids.items);
}

/* Returns what the record must be dropped for, or PROBLEM_COUNT. */
static enum problem_id fault_of(struct check *check, const struct name_record *record)
{
    const struct object *owner = object_find(check, record->owner);
    const struct object *object = object_find(check, record->object);
    if (name_kind(record) == KIND_ATTRIBUTE)
        return owner ? PROBLEM_COUNT : PROBLEM_NAME_IMPOSSIBLE;
    if (!object)
        return PROBLEM_NAME_DANGLING;
    if (!owner || !S_ISDIR(owner->mode) || (S_ISDIR(object->mode) && object->names))
        return PROBLEM_NAME_IMPOSSIBLE;
    return PROBLEM_COUNT;
}

static void rehabilitate(struct check *check, uint64_t offset)
{
    struct name_record *record = image_at(check, offset);
    struct object *object = object_find(check, record->object);
    if (name_kind(record) == KIND_NAME && record->type != (object->mode & S_IFMT)) {
        if (!object->recount)
            found_in_object(check, PROBLEM_NAME_TYPE, object->id, offset);
        record->type = object->mode & S_IFMT;
        name_record_seal(record, KIND_NAME, check->seed, offset);
    }
    accept(check, record, offset);
}

/* All that can stay are counted first, so that the rest are reported with whole paths. */
static void judge(struct check *check, struct suspects *suspects)
{
    uint64_t *offsets = suspects->offsets.items;
    size_t left = 0;
    for (size_t i = 0; i < suspects->offsets.count && !check->error; i++) {
        if (fault_of(check, image_at(check, offsets[i])) == PROBLEM_COUNT)
            rehabilitate(check, offsets[i]);
        else
            offsets[left++] = offsets[i];
    }
    for (size_t i = 0; i < left && !check->error; i++) {
        found_in_name(check, fault_of(check, image_at(check, offsets[i])), offsets[i]);
        name_discard(check, offsets[i]);
    }
}

static bool clash(struct check *check, const struct index_item *one, const struct index_item *other)
{
    const struct name_record *first = image_at(check, one->value);
    const struct name_record *second = image_at(check, other->value);
    return first->position == second->position ||
           (first->name_length == second->name_length &&
            memcmp(name_record_text(first), name_record_text(second), first->name_length) == 0);
}

static bool same_hash(struct index_key one, struct index_key other)
{
    return one.major == other.major && one.major != KEY_WINDOW &&
           one.minor / POSITION_COLLISIONS == other.minor / POSITION_COLLISIONS;
}

static void drop_duplicates(struct check *check)
{
    const struct index_item *items = check->survey.items.items;
    bool dropped = false;
    for (size_t i = 1; i < check->survey.items.count && !check->error; i++) {
        for (size_t j = i; j-- > 0 && same_hash(items[j].key, items[i].key);) {
            if (!clash(check, &items[j], &items[i]))
                continue;
            found_in_name(check, PROBLEM_NAME_IMPOSSIBLE, items[i].value);
            name_count(check, image_at(check, items[i].value), -1);
            name_discard(check, items[i].value);
            dropped = true;
            break;
        }
    }
    if (dropped)
        items_prune(check);
}

void pass_names(struct check *check)
{
    struct suspects suspects = {0};
    blocks_visit(check, KIND_NAME, take_record, &suspects);
    blocks_visit(check, KIND_ATTRIBUTE, take_record, &suspects);
    recreate_directories(check, &suspects);
    judge(check, &suspects);
    free(suspects.offsets.items);
    items_sort(check);
    drop_duplicates(check);
}
