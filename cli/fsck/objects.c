/* The objects and names that the passes have met so far. */
#include <time.h>

#include "cli/fsck/check.h"

static int compare_objects(const void *left, const void *right)
{
    const struct object *one = left, *other = right;
    return one->id != other->id ? ORDER(one->id, other->id) : ORDER(one->entry, other->entry);
}

void objects_sort(struct check *check)
{
    ARRAY_SORT(check->survey.objects, compare_objects);
}

/* Ids are given out in a row, so two probes in three go where the id would be if they were evenly
 * spread. The third halves the range, in case they are not. */
struct object *object_find(struct check *check, uint64_t id)
{
    struct object *objects = check->survey.objects.items;
    size_t low = 0, end = check->survey.objects.count;
    for (unsigned probe = 1; low < end; probe++) {
        uint64_t least = objects[low].id, most = objects[end - 1].id;
        if (id < least || id > most)
            return NULL;
        double share = probe % 3 ? (double)(id - least) / (double)(most - least + 1) : 0.5;
        size_t middle = low + (size_t)(share * (double)(end - low));
        middle -= middle == end;
        if (objects[middle].id == id)
            return &objects[middle];
        if (objects[middle].id < id)
            low = middle + 1;
        else
            end = middle;
    }
    return NULL;
}

struct object_entry *object_entry(struct check *check, const struct object *object)
{
    if (object->unplaced)
        return &check->survey.new_entries.items[object->entry];
    return image_at(check, object->entry);
}

struct object *object_add(struct check *check, const struct object_entry *entry, uint64_t offset)
{
    struct survey *survey = &check->survey;
    uint64_t lines = round_up(entry->capacity, LINE_SIZE) / LINE_SIZE;
    struct object_header header;
    object_header_from_entry(&header, entry, check->seed);
    struct object object = {.id = entry->id,
                            .entry = offset,
                            .header = entry->header,
                            .header_checksum = (uint32_t)header.checksum,
                            .capacity_lines = smaller(lines, UINT32_MAX),
                            .mode = entry->mode,
                            .plain = entry->links == 1 && !entry->attribute_bytes &&
                                     !S_ISDIR(entry->mode),
                            .mappable = entry->flags & OBJECT_MAPPABLE,
                            .sealed = entry->flags & OBJECT_SEALED};
    if (!offset) {
        object.entry = survey->new_entries.count;
        object.unplaced = object.recount = true;
        survey->index_stale = survey->counters_stale = true;
        if (!PUSH(check, survey->new_entries, *entry))
            return NULL;
    }
    if (!PUSH(check, survey->objects, object))
        return NULL;

    if (entry->id >= survey->next_id)
        survey->next_id = entry->id + 1;
    if (entry->file >= survey->next_file)
        survey->next_file = entry->file + 1;

    return &survey->objects.items[survey->objects.count - 1];
}

struct object *object_invent(struct check *check, struct object_entry entry)
{
    struct stat owner;
    if (fstat(check->directory, &owner)) {
        check->error = fail_errno("cannot examine the heap directory");
        return NULL;
    }
    entry.id = entry.id ? entry.id : check->survey.next_id;
    entry.mode |= S_ISDIR(entry.mode) ? 0700 : 0600;
    entry.uid = owner.st_uid;
    entry.gid = owner.st_gid;
    entry.atime = entry.mtime = entry.ctime = time(NULL);
    if (!entry.header &&
        !PUSH(check, check->survey.new_headers, (struct new_header){.id = entry.id}))
        return NULL;

    struct object *object = object_add(check, &entry, 0);
    if (object) {
        object->has_header = entry.header != 0;
        object_seal(check, object);
    }
    return object;
}

void object_seal(struct check *check, const struct object *object)
{
    struct object_entry *entry = object_entry(check, object);
    if (!object->unplaced)
        object_entry_seal(entry, check->seed, object->entry);
    if (object->has_header)
        object_header_from_entry(image_at(check, entry->header), entry, check->seed);
}

static int compare_entries(const void *left, const void *right)
{
    const struct object *one = *(void *const *)left, *other = *(void *const *)right;
    return ORDER(one->entry, other->entry);
}

void objects_visit(struct check *check, bool (*chosen)(const struct object *object),
                   object_visitor *visit, void *argument)
{
    ARRAY(void *) list = {0};
    for (size_t i = 0; i < check->survey.objects.count; i++) {
        if (chosen(&check->survey.objects.items[i]))
            (void)PUSH(check, list, &check->survey.objects.items[i]);
    }
    ARRAY_SORT(list, compare_entries);
    for (size_t i = 0; i < list.count && (i % 256 || check_progress(check, i, list.count)); i++)
        visit(check, list.items[i], object_entry(check, list.items[i]), argument);
    free(list.items);
}

bool table_is_unborn(struct check *check)
{
    return !check->survey.objects.count && !check->survey.extents[KIND_INDEX].count &&
           image_is_zero(check, COUNTERS_OFFSET(0), LINE_SIZE) &&
           image_is_zero(check, COUNTERS_OFFSET(1), LINE_SIZE) &&
           image_is_zero(check, INDEX_ROOT_OFFSET, LINE_SIZE);
}

int compare_items(const void *left, const void *right)
{
    const struct index_item *one = left, *other = right;
    if (key_below(one->key, other->key))
        return -1;
    return key_below(other->key, one->key) ? 1 : ORDER(one->value, other->value);
}

void items_sort(struct check *check)
{
    ARRAY_SORT(check->survey.items, compare_items);
}

size_t items_wanted(const struct check *check)
{
    return check->survey.objects.count + check->survey.items.count;
}

struct index_item item_wanted(const struct check *check, size_t number)
{
    const struct survey *survey = &check->survey;
    if (number >= survey->objects.count)
        return survey->items.items[number - survey->objects.count];
    const struct object *object = &survey->objects.items[number];
    return (struct index_item){{KEY_IDS, object->id}, object->entry};
}

void name_count(struct check *check, const struct name_record *record, int step)
{
    struct object *owner = object_find(check, record->owner);
    if (name_kind(record) == KIND_ATTRIBUTE) {
        owner->attribute_bytes += step * (record->name_length + 1);
        return;
    }
    struct object *object = object_find(check, record->object);
    object->names += step;
    owner->children += step;
    if (S_ISDIR(object->mode))
        owner->subdirectories += step;
}

void name_discard(struct check *check, uint64_t offset)
{
    const struct name_record *record = image_at(check, offset);
    struct object *owner = object_find(check, record->owner);
    struct object *object = object_find(check, record->object);
    if (owner)
        owner->recount = true;
    if (object) {
        object->recount = true;
        if (object->name == offset)
            object->name = 0;
    }
    block_free(check, name_kind(record), offset);
    check->survey.index_stale = true;
}

void items_prune(struct check *check)
{
    struct index_item *items = check->survey.items.items;
    size_t kept = 0;
    for (size_t i = 0; i < check->survey.items.count; i++) {
        if (items[i].key.major == KEY_WINDOW || !image_is_zero(check, items[i].value, LINE_SIZE))
            items[kept++] = items[i];
    }
    check->survey.items.count = kept;
}
