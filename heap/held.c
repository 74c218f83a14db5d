/* An arena's private view of one chunk that it holds. */
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "heap/arena.h"
#include "heap/chunk.h"
#include "heap/log.h"
#include "heap/map.h"
#include "heap/record.h"
#include "heap/wear.h"

#define EXTENTS (CHUNK_BLOCKS / 2)
#define POPULATED_BLOCKS (CHUNK_BLOCKS / 32)

static void mark(uint32_t *bitmap, uint32_t first, uint32_t count, bool set)
{
    for (uint32_t word = first / 32; word * 32 < first + count; word++) {
        uint32_t bits = range_bits(word, first, first + count);
        bitmap[word] = set ? bitmap[word] | bits : bitmap[word] & ~bits;
    }
}

/* The length of the first stretch of set bits that reaches `enough`, or else of the longest. */
static uint32_t find_stretch(const uint32_t *bitmap, uint32_t enough, uint32_t *first)
{
    uint32_t longest = 0;
    uint32_t length = 0;
    for (uint32_t block = 0; block < CHUNK_BLOCKS && longest < enough;) {
        uint32_t left = 32 - block % 32;
        uint64_t bits = bitmap[block / 32] >> block % 32;
        uint32_t step = (uint32_t)__builtin_ctzll((bits & 1 ? ~bits : bits) | UINT64_C(1) << left);
        length = bits & 1 ? length + step : 0;
        block += step;
        if (length > longest) {
            longest = length;
            *first = block - length;
        }
    }
    return longest;
}

void held_mark_blocks(struct held_chunk *held, uint32_t first, uint32_t count, bool free)
{
    mark(held->free_blocks, first, count, free);
}

bool held_find_room(const struct held_chunk *held, uint32_t count, uint32_t *first)
{
    return find_stretch(held->free_blocks, count, first) >= count;
}

int held_back(struct arena *arena, struct held_chunk *held, uint64_t offset, uint64_t length)
{
    uint64_t start = offset % CHUNK_SIZE;
    uint32_t segments =
        range_bits(0, start / SEGMENT_SIZE, (start + length - 1) / SEGMENT_SIZE + 1);
    _Atomic uint8_t *backed = &arena->heap->shared->hints[held->number].backed;
    if (!(segments & ~*backed))
        return 0;
    int err = chunks_back(arena->heap, offset, length);
    if (!err && !arena->heap->media.scratch)
        *backed |= (uint8_t)segments;
    return err;
}

/* One call costs less than a fault for each page. On a disk it would have them all written back,
 * and a fault is nothing beside a sync. If it fails, the faults happen as they would have. */
void held_populate(struct arena *arena, struct held_chunk *held, const struct extent *run)
{
    const struct heap *heap = arena->heap;
    uint32_t piece = (extent_first_block(run) + run->blocks - 1) / POPULATED_BLOCKS;
    if (heap->media.mode == LOG_DISK || heap->media.scratch || !(held->untouched >> piece & 1))
        return;
    held->untouched &= ~(1U << piece);
    uint64_t length = POPULATED_BLOCKS * BLOCK_SIZE;
    (void)madvise(heap->store_base + held->number * CHUNK_SIZE + piece * length, length,
                  MADV_POPULATE_WRITE);
}

/* ---- Extents */

struct extent *held_add_extent(struct held_chunk *held, uint32_t first, const struct header *header)
{
    struct extent *extent = &held->extents[first / 2];
    *extent = (struct extent){
        .offset = held->number * CHUNK_SIZE + first * BLOCK_SIZE,
        .size = (uint32_t)header->size,
        .blocks = (uint16_t)header->units,
        .slots = header->type == HEADER_RUN ? header->slots : 1,
        .type = header->type,
        .kind = header->kind,
    };
    for (uint32_t block = first; block < first + header->units; block++)
        held->extent_of[block] = (uint16_t)(first / 2 + 1);
    mark(held->free_blocks, first, header->units, false);
    return extent;
}

static void unlist(struct held_chunk *held, struct extent *extent)
{
    if (extent->listed) {
        LIST_REMOVE(extent, link);
        extent->listed = false;
        held->listed--;
    }
}

void held_remove_extent(struct held_chunk *held, struct extent *extent)
{
    unlist(held, extent);
    memset(&held->extent_of[extent_first_block(extent)], 0, extent->blocks * sizeof(uint16_t));
    extent->type = 0;
}

static bool any_slot(const uint32_t *words)
{
    return words[0] | words[1] | words[2] | words[3];
}

void held_relist(struct arena *arena, struct held_chunk *held, struct extent *extent)
{
    if (!any_slot(extent->available)) {
        unlist(held, extent);
    } else if (!extent->listed) {
        LIST_INSERT_HEAD(&arena->pools[pool_of(extent->kind, extent->size)], extent, link);
        extent->listed = true;
        held->listed++;
    }
}

static bool is_empty_run(const struct extent *extent)
{
    for (uint32_t word = 0; word < RUN_WORDS; word++)
        if (extent->type != HEADER_RUN || extent->available[word] != slots_in_word(extent, word))
            return false;
    return true;
}

/* The most blocks in a row that the chunk could give, were its empty runs dissolved. */
static uint32_t potential_room(const struct held_chunk *held)
{
    uint32_t bitmap[CHUNK_BLOCKS / 32];
    memcpy(bitmap, held->free_blocks, sizeof bitmap);
    for (const struct extent *extent = held->extents; extent < held->extents + EXTENTS; extent++)
        if (extent->listed && is_empty_run(extent))
            mark(bitmap, extent_first_block(extent), extent->blocks, true);
    uint32_t first;
    return find_stretch(bitmap, CHUNK_BLOCKS, &first);
}

/* The commit is durable before the blocks are used, since raw stores will land on the headers. */
int held_dissolve_runs(struct arena *arena, struct held_chunk *held, uint32_t count)
{
    if (!held->listed || potential_room(held) < count)
        return 0;
    struct change change;
    change_begin(&change, arena->heap);
    for (const struct extent *run = held->extents; run < held->extents + EXTENTS; run++) {
        if (is_empty_run(run)) {
            record_erase_header(&change, run->offset);
            record_put(&change,
                       (struct log_entry){.type = ENTRY_BLOCKS,
                                          .value = UNIT_FREE,
                                          .rested = 1,
                                          .count = run->blocks,
                                          .target = run->offset},
                       NULL);
        }
    }
    uint64_t position;
    int err = record_commit(&change, COMMIT_DURABLE, &position);
    for (struct extent *run = held->extents; !err && run < held->extents + EXTENTS; run++) {
        if (is_empty_run(run)) {
            mark(held->free_blocks, extent_first_block(run), run->blocks, true);
            held_remove_extent(held, run);
        }
    }
    return err;
}

/* ---- Scanning */

struct scan {
    struct arena *arena;
    struct held_chunk *held;
    uint32_t period;
    bool heed_wear;
    bool passed_over; /* something free that is still resting */
};

/* Of some free space, what has rested. */
static uint32_t rested(struct scan *scan, uint64_t key, uint32_t free)
{
    struct heap *heap = scan->arena->heap;
    if (!free || !scan->heed_wear || !wear_chunk_resting(heap, scan->period, scan->held->number))
        return free;
    uint32_t resting = free & wear_resting(heap, scan->period, key);
    scan->passed_over |= resting != 0;
    return free & ~resting;
}

/* A run is used only if its header and the map agree. */
static void scan_run(struct scan *scan, struct map *map, uint32_t first)
{
    struct heap *heap = scan->arena->heap;
    struct held_chunk *held = scan->held;
    struct extent *run = &held->extents[first / 2];
    if (!run->type) {
        struct header header;
        if (!header_read(heap, held->number * CHUNK_SIZE + first * BLOCK_SIZE, &header) ||
            header.type != HEADER_RUN)
            return;
        for (uint32_t block = first + 1; block < first + header.units; block++)
            if (map_state(map, block) != UNIT_CONTINUED)
                return;
        held_add_extent(held, first, &header);
    }
    if (run->type != HEADER_RUN)
        return;
    for (uint32_t word = 0; word * RUN_WORD_SLOTS < run->slots; word++) {
        uint32_t taken = run_active(heap, run->offset, word) | run->reserved[word];
        run->available[word] =
            rested(scan, wear_slots_key(run->offset, word), slots_in_word(run, word) & ~taken);
    }
    held_relist(scan->arena, held, run);
}

int held_scan(struct arena *arena, struct held_chunk *held, bool ignore_wear)
{
    struct heap *heap = arena->heap;
    struct chunk_hint *hint = &heap->shared->hints[held->number];
    struct scan scan = {arena, held, wear_period(heap), !ignore_wear, false};
    spares_note_use(heap, held->number);
    hint->scanned = scan.period;
    hint->current = true; /* first, so that a free during the scan is not forgotten */

    for (struct extent *extent = held->extents; extent < held->extents + EXTENTS; extent++)
        if (extent->type == HEADER_LARGE && !extent->reserved[0])
            held_remove_extent(held, extent);

    uint32_t free_blocks[CHUNK_BLOCKS / 32] = {0};
    struct map map = block_map(heap, held->number);
    for (uint32_t block = first_usable_block(held->number); block < CHUNK_BLOCKS; block++) {
        unsigned state = map_state(&map, block);
        if (state == UNIT_FREE && !held->extent_of[block])
            free_blocks[block / 32] |= 1U << block % 32;
        else if (state == UNIT_DIVIDED)
            scan_run(&scan, &map, block);
    }
    for (uint32_t word = 0; word < CHUNK_BLOCKS / 32; word++)
        held->free_blocks[word] =
            rested(&scan, wear_blocks_key(held->number, word), free_blocks[word]);
    if (scan.passed_over)
        hint->current = false;
    return log_await_appliers(heap);
}

/* ---- Coming and going */

int held_add(struct arena *arena, uint32_t number, struct held_chunk **held)
{
    *held = calloc(1, sizeof **held);
    if (!*held)
        return fail(ENOMEM, "no memory to allocate from a chunk");
    (*held)->number = number;
    TAILQ_INSERT_TAIL(&arena->held, *held, link);
    arena->held_count++;
    arena->heap->held[number] = *held;
    return 0;
}

void held_forget(struct arena *arena, struct held_chunk *held)
{
    for (uint32_t i = 0; held->listed && i < EXTENTS; i++)
        unlist(held, &held->extents[i]);
    TAILQ_REMOVE(&arena->held, held, link);
    arena->held_count--;
    arena->heap->held[held->number] = NULL;
    if (arena->carving == held)
        arena->carving = NULL;
    free(held);
}

void held_drop(struct arena *arena, struct held_chunk *held)
{
    struct heap *heap = arena->heap;
    uint32_t number = held->number;
    struct chunk_hint *hint = &heap->shared->hints[number];

    uint64_t pools[POOL_HINT_WORDS] = {0};
    uint64_t idle = 0;
    for (const struct extent *run = held->extents; run < held->extents + EXTENTS; run++) {
        if (run->listed) {
            uint32_t bit = pool_hint_bit(pool_of(run->kind, run->size));
            pools[bit / 64] |= UINT64_C(1) << bit % 64;
            for (uint32_t word = 0; word < RUN_WORDS; word++)
                idle += (uint64_t)__builtin_popcount(run->available[word]) * run->size;
        }
    }
    for (uint32_t word = 0; word < POOL_HINT_WORDS; word++)
        hint->pools[word] = pools[word];
    hint->idle = (uint16_t)(idle / BLOCK_SIZE);
    hint->room = (uint16_t)potential_room(held);
    if (held->reservations) {
        hint->current = false;
        hint->scanned = 1;
    }

    /* Cancelling, unlike freeing, flags nothing. */
    if (number && (held->reservations || hint->room == CHUNK_BLOCKS - 1))
        chunk_flag_emptied(heap, number);
    held_forget(arena, held);
    chunk_unclaim(heap, number);
}
