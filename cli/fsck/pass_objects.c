/* Pairs every table entry with its header, and rebuilds either from the other. */
#include <time.h>

#include "cli/fsck/check.h"

struct pairing {
    ARRAY(struct block) bad_entries;
    ARRAY(struct block) odd_headers; /* not exactly what an entry calls for; size 0 once claimed */
    size_t rebuilt_entries;
};

static void take_entry(struct check *check, const struct block *block, void *argument)
{
    struct pairing *pairing = argument;
    const struct object_entry *entry = image_at(check, block->offset);
    if (!block_sound(check, block)) {
        if (!block_mendable(check, block)) {
            (void)PUSH(check, pairing->bad_entries, *block);
            return;
        }
        found_in_object(check, PROBLEM_FLIPPED_BIT, entry->id, block->offset);
    }
    object_add(check, entry, block->offset);
}

/* The older entry goes. If it had a header or a backing file to itself, that is adopted later. */
static void drop_duplicates(struct check *check)
{
    struct survey *survey = &check->survey;
    struct object *objects = survey->objects.items;
    size_t kept = 0;
    for (size_t i = 0; i < survey->objects.count; i++) {
        if (!kept || objects[kept - 1].id != objects[i].id) {
            objects[kept++] = objects[i];
            continue;
        }
        struct object *first = &objects[kept - 1], older = objects[i];
        const struct object_entry *one = object_entry(check, first);
        const struct object_entry *other = object_entry(check, &older);
        if (other->ctime != one->ctime ? other->ctime > one->ctime
                                       : other->ctime_ns > one->ctime_ns) {
            older = *first;
            *first = objects[i];
        }
        found_in_object(check, PROBLEM_ENTRY_DUPLICATE, older.id, older.entry);
        block_free(check, KIND_ENTRY, older.entry);
        survey->index_stale = survey->counters_stale = true;
    }
    survey->objects.count = kept;
}

static void take_header(struct check *check, const struct block *block, void *argument)
{
    struct pairing *pairing = argument;
    const struct object_header *header = image_at(check, block->offset);
    struct object *object = block_sound(check, block) ? object_find(check, header->id) : NULL;
    if (!object || object->header != block->offset ||
        object->header_checksum != (uint32_t)header->checksum) {
        (void)PUSH(check, pairing->odd_headers, *block);
        return;
    }
    object->has_header = true;
    object->cramped = object->capacity_lines == UINT32_MAX ||
                      object->capacity_lines >= block->size / LINE_SIZE ||
                      block->offset + block->size > check->stored_bytes;
}

static int compare_blocks(const void *left, const void *right)
{
    return ORDER(((const struct block *)left)->offset, ((const struct block *)right)->offset);
}

/* Takes the block that an entry points to, unless it is unfit or another object's. */
static bool claim_block(struct check *check, struct pairing *pairing,
                        const struct object_entry *entry)
{
    struct block block;
    bool active;
    if (!block_find(check, KIND_OBJECT, entry->header, &block, &active) ||
        block.size < sizeof(struct object_header) + packed_size(entry))
        return false;
    if (!active) {
        block_activate(check, &block);
        return true;
    }

    const struct object_header *header = image_at(check, block.offset);
    if (block_sound(check, &block) && header->id != entry->id)
        return false;
    struct block *odd = ARRAY_FIND(pairing->odd_headers, &block, compare_blocks);
    if (!odd || !odd->size)
        return false;
    odd->size = 0;
    return true;
}

/* The data is copied now, as the space it lies in may be given to something else. */
static void give_new_block(struct check *check, const struct object_entry *entry)
{
    uint64_t size = packed_size(entry), data = entry->header + sizeof(struct object_header);
    struct new_header wanted = {.id = entry->id};
    enum problem_id problem = size ? PROBLEM_DATA_LOST : PROBLEM_OBJECT_HEADER;
    if (size && data + size <= check->stored_bytes) {
        const struct object_header *header = image_at(check, entry->header);
        if (object_header_valid(header, check->seed, entry->header) && header->id == entry->id) {
            wanted.data = check_keep(check, header + 1, size);
            problem = PROBLEM_OBJECT_MISPLACED;
        }
    }
    found_in_object(check, problem, entry->id, entry->header);
    (void)PUSH(check, check->survey.new_headers, wanted);
}

static void rebuild_header(struct check *check, struct pairing *pairing, struct object *object)
{
    const struct object_entry *entry = object_entry(check, object);
    if (!claim_block(check, pairing, entry)) {
        give_new_block(check, entry);
        return;
    }
    found_in_object(check, packed_size(entry) ? PROBLEM_PACKED_HEADER : PROBLEM_OBJECT_HEADER,
                    object->id, entry->header);
    object->has_header = object->cramped = true;
    object_seal(check, object);
}

static uint64_t target_checksum(struct check *check, const struct object_entry *entry)
{
    const struct object_header *header = image_at(check, entry->header);
    return data_checksum_add(0, check->seed, header + 1, entry->size);
}

/* Rebuilds the entries of the sound headers that have none. Of two with one id, the first wins. */
static void rebuild_entries(struct check *check, struct pairing *pairing)
{
    ARRAY(struct block) wanted = {0}; /* with the id as the offset, and an index as the size */
    for (size_t i = 0; i < pairing->odd_headers.count; i++) {
        const struct block *block = &pairing->odd_headers.items[i];
        const struct object_header *header = image_at(check, block->offset);
        if (block->size && block_sound(check, block) && !object_find(check, header->id))
            (void)PUSH(check, wanted, ((struct block){.offset = header->id, .size = i}));
    }
    ARRAY_SORT(wanted, compare_blocks);

    for (size_t i = 0; i < wanted.count; i++) {
        struct block *block = &pairing->odd_headers.items[wanted.items[i].size];
        struct object_entry entry;
        object_entry_from_header(&entry, image_at(check, block->offset), block);
        if ((i && wanted.items[i - 1].offset == entry.id) || packed_size(&entry) > entry.capacity)
            continue;
        entry.atime = entry.mtime = entry.ctime = time(NULL);
        if (S_ISLNK(entry.mode))
            entry.data_checksum = target_checksum(check, &entry);
        struct object *object = object_add(check, &entry, 0);
        if (!object)
            break;
        found_in_object(check, PROBLEM_ENTRY, entry.id, 0);
        object->has_header = object->cramped = true;
        object_seal(check, object);
        block->size = 0;
        pairing->rebuilt_entries++;
    }
    if (wanted.count)
        objects_sort(check);
    free(wanted.items);
}

static void adopt_or_free(struct check *check, const struct block *block)
{
    uint64_t size = block->size - sizeof(struct object_header);
    if (size > OBJECT_MAX_SIZE ||
        image_is_zero(check, block->offset + sizeof(struct object_header), size)) {
        found_in_block(check, PROBLEM_LEAK, block->offset, block->size);
        block_free(check, KIND_OBJECT, block->offset);
        return;
    }
    found_in_block(check, PROBLEM_DATA_UNOWNED, block->offset, block->size);
    struct object_entry entry = {
        .mode = S_IFREG, .size = size, .header = block->offset, .capacity = size};
    if (size > OBJECT_PACKED_MAX) {
        entry.flags = OBJECT_FIXED;
        entry.fixed_size = size;
    }
    struct object *object = object_invent(check, entry);
    if (object)
        object->adopted = true;
}

/* An entry that claims more room than its block has would let a write run over a neighbour. */
static void check_capacity(struct check *check, struct object *object, struct object_entry *entry)
{
    struct block block;
    bool active;
    if (!object->has_header || !block_find(check, KIND_OBJECT, entry->header, &block, &active) ||
        entry->capacity <= block.size - sizeof(struct object_header))
        return;
    entry->capacity = block.size - sizeof(struct object_header);
    bool fits = packed_size(entry) <= entry->capacity;
    found_in_object(check, fits ? PROBLEM_COUNTS : PROBLEM_DATA_LOST, object->id, object->entry);
    if (!fits)
        entry->size = entry->capacity;
    if (!fits && entry->fixed_size > entry->size)
        entry->fixed_size = entry->size;
    object_seal(check, object);
}

static bool has_data_to_check(const struct object *object)
{
    return object->cramped || S_ISLNK(object->mode);
}

static void check_packed_data(struct check *check, struct object *object,
                              struct object_entry *entry, void *argument)
{
    (void)argument;
    check_capacity(check, object, entry);
    uint64_t size = packed_size(entry);
    if (object->has_header && size &&
        entry->header + sizeof(struct object_header) + size > check->stored_bytes)
        found_in_object(check, PROBLEM_DATA_LOST, object->id, entry->header);

    if (S_ISLNK(entry->mode) &&
        (!object->has_header || entry->data_checksum != target_checksum(check, entry))) {
        found_in_object(check, PROBLEM_LINK_TARGET, object->id, entry->header);
        object->mode = entry->mode = S_IFREG | 0600;
        object->recount = true;
        entry->data_checksum = 0;
        object_seal(check, object);
    }
}

/* Ids and file numbers are never used twice, so new ones start above both the records' and the
 * counters'. Names may speak of ids that are lost, but those were counted too. */
static void read_counters(struct check *check)
{
    struct survey *survey = &check->survey;
    survey->next_id = OBJECT_ROOT + 1;
    survey->next_file = 1;
    for (unsigned copy = 0; copy < COUNTERS_COPIES; copy++) {
        const struct table_counters *counters = image_at(check, COUNTERS_OFFSET(copy));
        if (!counters_valid(counters, check->seed, COUNTERS_OFFSET(copy)))
            continue;
        survey->counters_read = true;
        if (counters->next_id > survey->next_id)
            survey->next_id = counters->next_id;
        if (counters->next_file > survey->next_file)
            survey->next_file = counters->next_file;
    }
}

static void pair(struct check *check, struct pairing *pairing)
{
    struct survey *survey = &check->survey;
    blocks_visit(check, KIND_ENTRY, take_entry, pairing);
    objects_sort(check);
    drop_duplicates(check);
    blocks_visit(check, KIND_OBJECT, take_header, pairing);
    for (size_t i = 0; i < survey->objects.count && !check->error; i++) {
        if (!survey->objects.items[i].has_header)
            rebuild_header(check, pairing, &survey->objects.items[i]);
    }
    rebuild_entries(check, pairing);

    /* As many as were rebuilt have been reported under their objects' names. */
    for (size_t i = 0; i < pairing->bad_entries.count; i++) {
        const struct block *block = &pairing->bad_entries.items[i];
        if (i >= pairing->rebuilt_entries)
            found_in_block(check, PROBLEM_LEAK, block->offset, block->size);
        block_free(check, KIND_ENTRY, block->offset);
    }
    for (size_t i = 0; i < pairing->odd_headers.count && !check->error; i++) {
        if (pairing->odd_headers.items[i].size)
            adopt_or_free(check, &pairing->odd_headers.items[i]);
    }
}

void pass_objects(struct check *check)
{
    struct pairing pairing = {0};
    read_counters(check);
    pair(check, &pairing);
    free(pairing.bad_entries.items);
    free(pairing.odd_headers.items);
    objects_visit(check, has_data_to_check, check_packed_data, NULL);
}
