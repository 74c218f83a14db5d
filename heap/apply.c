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

void entry_redo(struct heap *heap, const struct log_entry *entry)
{
    uint32_t bit = 1U << entry->count % RUN_WORD_SLOTS;
    switch (entry->type) {
    case ENTRY_STORE:
    case ENTRY_PUBLISH:
        media_store(MEDIA_CHUNKS, entry->target, heap->store_base + entry->target,
                    entry_bytes(entry), entry->count);
        break;
    case ENTRY_SLOT:
        media_update_word(heap->store_base, heap->seed,
                          slot_word_position(entry->target, entry->count / RUN_WORD_SLOTS), bit,
                          entry->value ? bit : 0);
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

static void start_resting(struct heap *heap, const struct log_entry *entry)
{
    uint32_t period = wear_period(heap);
    uint32_t chunk = target_chunk(entry);
    uint32_t chunks = entry->type == ENTRY_CHUNKS ? entry->count : 1;
    for (uint32_t i = chunk; i < chunk + chunks; i++)
        if (heap->shared->hints[i].freed != period)
            heap->shared->hints[i].freed = period;

    if (entry->type == ENTRY_SLOT) {
        wear_push(heap, period, wear_slots_key(entry->target, entry->count / RUN_WORD_SLOTS),
                  1U << entry->count % RUN_WORD_SLOTS);
    } else if (entry->type == ENTRY_BLOCKS) {
        uint32_t first = target_block(entry);
        uint32_t end = first + entry->count;
        for (uint32_t word = first / 32; word * 32 < end; word++)
            wear_push(heap, period, wear_blocks_key(chunk, word), range_bits(word, first, end));
    }
}

/* Space is marked as resting, and a chunk as dirty, before anyone can see it free. The hints that
 * send others to look change afterwards. */
static void apply_free(struct heap *heap, const struct log_entry *entry)
{
    uint32_t chunk = target_chunk(entry);
    struct chunk_hint *hints = heap->shared->hints;
    if (!entry->rested)
        start_resting(heap, entry);

    if (entry->type == ENTRY_CHUNKS) {
        for (uint32_t i = chunk; i < chunk + entry->count; i++)
            hints[i].dirty = true;
        entry_redo(heap, entry);
        for (uint32_t i = chunk; i < chunk + entry->count; i++)
            chunk_flag_emptied(heap, i);
        return;
    }
    entry_redo(heap, entry);
    if (hints[chunk].current)
        hints[chunk].current = false;
    if (entry->type == ENTRY_BLOCKS || run_is_empty(heap, entry->target))
        chunk_flag_emptied(heap, chunk);
}

static int apply_entry(struct heap *heap, const struct log_entry *entry)
{
    switch (entry->type) {
    case ENTRY_PUBLISH:
    case ENTRY_FILE_CREATE:
        return 0;
    case ENTRY_FILE_STORE:
        return window_store(heap, entry_file(entry), entry->target, entry_bytes(entry),
                            entry->count);
    case ENTRY_FILE_REMOVE:
        /* A file that cannot be unlinked costs space, which fsck gives back, but no data. */
        (void)heap_file_discard(heap, entry->target);
        return 0;
    default:
        if (entry->type != ENTRY_STORE && !entry->value)
            apply_free(heap, entry);
        else
            entry_redo(heap, entry);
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
