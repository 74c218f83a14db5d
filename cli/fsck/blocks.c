/* Walks and edits the allocator's records in the image, by plain stores. */
#include "cli/fsck/check.h"

uint64_t map_word(uint64_t unit, uint64_t offset, uint32_t *index)
{
    uint64_t within = offset % CHUNK_SIZE;
    uint64_t map = unit == CHUNK_SIZE ? CHUNK_MAP_OFFSET : offset - within + BLOCK_MAP_OFFSET;
    uint64_t number = (unit == CHUNK_SIZE ? offset : within) / unit;
    *index = number % MAP_WORD_UNITS;
    return map + number / MAP_WORD_UNITS * sizeof(uint64_t);
}

bool word_sound(struct check *check, uint64_t position)
{
    return word_valid(check->seed, position, *(const uint64_t *)image_at(check, position));
}

static bool word_sound_after_flip(struct check *check, uint64_t position, const void *argument)
{
    (void)argument;
    return word_sound(check, position);
}

bool word_mendable(struct check *check, uint64_t position)
{
    return check_flip_bit(check, position, sizeof(uint64_t), word_sound_after_flip, NULL);
}

static void set_bits(struct check *check, uint64_t position, uint32_t mask, uint32_t bits)
{
    uint64_t *word = image_at(check, position);
    uint64_t wanted = word_make(check->seed, position, ((uint32_t)*word & ~mask) | bits);
    if (*word != wanted)
        *word = wanted;
}

void map_mark(struct check *check, uint64_t unit, uint64_t start, uint64_t end,
              enum unit_state state)
{
    for (uint64_t offset = start; offset < end; offset += unit) {
        uint32_t index;
        uint64_t position = map_word(unit, offset, &index);
        uint32_t bits = offset == start || state == UNIT_FREE ? state : UNIT_CONTINUED;
        set_bits(check, position, 3U << index * 2, bits << index * 2);
    }
}

bool slot_active(const struct header *header, uint32_t slot)
{
    return header->type != HEADER_RUN ||
           header->active[slot / RUN_WORD_SLOTS] >> slot % RUN_WORD_SLOTS & 1;
}

void slot_set(struct check *check, uint64_t run, uint32_t slot, bool active)
{
    uint32_t bit = 1U << slot % RUN_WORD_SLOTS;
    set_bits(check, slot_word_position(run, slot / RUN_WORD_SLOTS), bit, active ? bit : 0);
}

bool block_sound(struct check *check, const struct block *block)
{
    const void *record = image_at(check, block->offset);
    struct typed typed;
    switch (block->kind) {
    case KIND_OBJECT:
        return object_header_valid(record, check->seed, block->offset);
    case KIND_ENTRY:
        return block->size >= sizeof(struct object_entry) &&
               object_entry_valid(record, check->seed, block->offset);
    case KIND_INDEX:
        return block->size >= sizeof(struct index_node) &&
               index_node_valid(record, check->seed, block->offset);
    case KIND_NAME:
    case KIND_ATTRIBUTE:
        return name_record_valid(record, block->size, block->kind, check->seed, block->offset);
    case KIND_TYPED:
        return typed_unpack(record, check->seed, block->offset, &typed) &&
               PREFIX_SIZE + typed.size <= block->size;
    default:
        return false;
    }
}

static bool sound_after_flip(struct check *check, uint64_t offset, const void *block)
{
    (void)offset;
    return block_sound(check, block);
}

/* The search takes in the longest name, but not the whole of a long attribute. */
bool block_mendable(struct check *check, const struct block *block)
{
    uint64_t longest = round_up(sizeof(struct name_record) + OBJECT_NAME_MAX, LINE_SIZE);
    uint64_t length = smaller(block->size, longest);
    if (block->kind == KIND_TYPED)
        length = PREFIX_SIZE;
    return check_flip_bit(check, block->offset, length, sound_after_flip, block);
}

void extents_sort(struct check *check)
{
    for (unsigned kind = 0; kind < KIND_COUNT; kind++)
        ARRAY_SORT(check->survey.extents[kind], compare_numbers);
}

/* An allocation that block_free took stays in its list, with its header zeroed. */
void blocks_visit(struct check *check, enum block_kind kind, block_visitor *visit, void *argument)
{
    size_t count = check->survey.extents[kind].count;
    for (size_t i = 0; i < count && check_progress(check, i, count); i++) {
        uint64_t offset = check->survey.extents[kind].items[i];
        const struct header *header = image_at(check, offset);
        for (uint32_t slot = 0; header->type && slot < extent_slots(header); slot++) {
            struct block block = extent_block(header, offset, slot);
            if (slot_active(header, slot))
                visit(check, &block, argument);
        }
    }
}

/* Returns the offset of the extent in which a block starts at `offset`, or 0. */
static uint64_t locate(struct check *check, enum block_kind kind, uint64_t offset, uint32_t *slot)
{
    const uint64_t *extents = check->survey.extents[kind].items;
    size_t low = 0, high = check->survey.extents[kind].count;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (extents[middle] < offset)
            low = middle + 1;
        else
            high = middle;
    }
    if (!low)
        return 0;

    uint64_t extent = extents[low - 1];
    const struct header *header = image_at(check, extent);
    uint64_t distance = offset - extent_block(header, extent, 0).offset;
    if (!header->type || distance % header->size || distance / header->size >= extent_slots(header))
        return 0;
    *slot = distance / header->size;
    return extent;
}

bool block_find(struct check *check, enum block_kind kind, uint64_t offset, struct block *block,
                bool *active)
{
    uint32_t slot;
    uint64_t extent = locate(check, kind, offset, &slot);
    if (!extent)
        return false;
    const struct header *header = image_at(check, extent);
    *block = extent_block(header, extent, slot);
    *active = slot_active(header, slot);
    return true;
}

void block_activate(struct check *check, const struct block *block)
{
    uint32_t slot;
    uint64_t run = locate(check, block->kind, block->offset, &slot);
    if (run)
        slot_set(check, run, slot, true);
}

void block_free(struct check *check, enum block_kind kind, uint64_t offset)
{
    uint32_t slot;
    uint64_t extent = locate(check, kind, offset, &slot);
    if (!extent)
        return;
    struct header *header = image_at(check, extent);
    memset(image_at(check, offset), 0, LINE_SIZE);
    if (header->type == HEADER_RUN) {
        slot_set(check, extent, slot, false);
        return;
    }
    uint64_t unit = extent_unit(header);
    map_mark(check, unit, extent, extent + header->units * unit, UNIT_FREE);
    memset(header, 0, sizeof(*header));
}
