/* Putting log records in place, and telling the allocator what they freed. */
#include <string.h>

#include "heap/chunk.h"
#include "heap/log.h"
#include "heap/map.h"
#include "heap/wear.h"
#include "heap/window.h"

static uint32_t target_chunk(const struct log_entry *entry)
{
    return (uint32_t)(entry->target / CHUNK_SIZE);
}

static uint32_t target_block(const struct log_entry *entry)
{
    return (uint32_t)(entry->target % CHUNK_SIZE / BLOCK_SIZE);
}

static inline void redo_store(struct heap *heap, const struct log_entry *entry)
{
    media_store(MEDIA_CHUNKS, entry->target, heap->store_base + entry->target, entry + 1,
                entry->count);
}

static inline void redo_slot(struct heap *heap, const struct log_entry *entry)
{
    uint32_t bit = 1U << entry->count % RUN_WORD_SLOTS;
    media_update_word(heap->store_base, heap->seed,
                      slot_word_position(entry->target, entry->count / RUN_WORD_SLOTS), bit,
                      entry->value ? bit : 0);
}

void entry_redo(struct heap *heap, const struct log_entry *entry)
{
    switch (entry->type) {
    case ENTRY_STORE:
    case ENTRY_PUBLISH:
        redo_store(heap, entry);
        break;
    case ENTRY_SLOT:
        redo_slot(heap, entry);
        break;
    case ENTRY_BLOCKS:
        map_set(heap, target_chunk(entry) * CHUNK_SIZE + BLOCK_MAP_OFFSET, target_block(entry),
                entry->count, entry->value);
        break;
    case ENTRY_CHUNKS:
        map_set(heap, CHUNK_MAP_OFFSET, target_chunk(entry), entry->count, entry->value);
        break;
    default:
        break;
    }
}

static inline void note_freed(struct chunk_hint *hint, uint32_t period)
{
    if (hint->freed != period)
        hint->freed = period;
}

static inline void note_outdated(struct chunk_hint *hint)
{
    if (hint->current)
        hint->current = false;
}

/* In each of the three kinds of free, space is marked as resting, and a chunk as dirty, before
 * anyone can see it free. The hints that send others to look change afterwards. */
void slot_apply(struct heap *heap, const struct log_entry *entry)
{
    if (entry->value) {
        redo_slot(heap, entry);
        return;
    }
    struct chunk_hint *hint = &heap->shared->hints[target_chunk(entry)];
    uint32_t period = wear_period(heap);
    note_freed(hint, period);
    wear_push(heap, period, wear_slots_key(entry->target, entry->count / RUN_WORD_SLOTS),
              1U << entry->count % RUN_WORD_SLOTS);
    redo_slot(heap, entry);
    note_outdated(hint);
    if (run_is_empty(heap, entry->target))
        chunk_flag_emptied(heap, target_chunk(entry));
}

static void free_blocks(struct heap *heap, const struct log_entry *entry)
{
    uint32_t chunk = target_chunk(entry);
    if (!entry->rested) {
        uint32_t period = wear_period(heap);
        uint32_t first = target_block(entry);
        uint32_t end = first + entry->count;
        note_freed(&heap->shared->hints[chunk], period);
        for (uint32_t word = first / 32; word * 32 < end; word++)
            wear_push(heap, period, wear_blocks_key(chunk, word), range_bits(word, first, end));
    }
    entry_redo(heap, entry);
    note_outdated(&heap->shared->hints[chunk]);
    chunk_flag_emptied(heap, chunk);
}

static void free_chunks(struct heap *heap, const struct log_entry *entry)
{
    uint32_t first = target_chunk(entry);
    uint32_t period = wear_period(heap);
    for (uint32_t chunk = first; chunk < first + entry->count; chunk++) {
        note_freed(&heap->shared->hints[chunk], period);
        heap->shared->hints[chunk].dirty = true;
    }
    entry_redo(heap, entry);
    for (uint32_t chunk = first; chunk < first + entry->count; chunk++)
        chunk_flag_emptied(heap, chunk);
}

static inline int apply_entry(struct heap *heap, const struct log_entry *entry)
{
    switch (entry->type) {
    case ENTRY_STORE:
        redo_store(heap, entry);
        return 0;
    case ENTRY_SLOT:
        slot_apply(heap, entry);
        return 0;
    case ENTRY_BLOCKS:
        (entry->value ? entry_redo : free_blocks)(heap, entry);
        return 0;
    case ENTRY_CHUNKS:
        (entry->value ? entry_redo : free_chunks)(heap, entry);
        return 0;
    case ENTRY_FILE_STORE:
        return window_store(heap, entry_file(entry), entry->target, entry_bytes(entry),
                            entry->count);
    case ENTRY_FILE_REMOVE:
        /* A file that cannot be unlinked costs space, which fsck gives back, but no data. */
        (void)heap_file_discard(heap, entry->target);
        return 0;
    default:
        return 0;
    }
}

int record_apply(struct heap *heap, const struct log_record *record)
{
    record = record_contents(heap, record);
    for (const struct log_entry *entry = NULL; (entry = record_next(record, entry));) {
        int err = apply_entry(heap, entry);
        if (err)
            return media_stop(&heap->media, err);
    }
    if (tracked(heap))
        track_record(heap, record);
    return 0;
}

void record_footprint(const struct log_record *record, uint64_t footprint[FOOTPRINT_WORDS])
{
    memset(footprint, record_spill(record) ? 0xFF : 0, FOOTPRINT_WORDS * sizeof *footprint);
    for (const struct log_entry *entry = NULL; (entry = record_next(record, entry));) {
        uint64_t first = entry->target / LINE_SIZE;
        uint64_t last = first;
        if (entry->type == ENTRY_STORE || entry->type == ENTRY_FILE_STORE)
            last = (entry->target + entry->count - 1) / LINE_SIZE;
        else if (entry->type == ENTRY_SLOT)
            last = first += entry->count;
        for (uint64_t key = first; key <= last; key++) {
            uint64_t bit = scatter(key, FOOTPRINT_ORDER);
            footprint[bit / 64] |= UINT64_C(1) << bit % 64;
        }
    }
}
