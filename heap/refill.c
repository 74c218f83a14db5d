/* Finding an arena more space: freed slots first, then blocks that it holds, then other chunks, and
 * last a new one. Each step looks at a bounded number of chunks, unless space has run out. */
#include <string.h>

#include "heap/arena.h"
#include "heap/chunk.h"
#include "heap/log.h"
#include "heap/map.h"
#include "heap/record.h"
#include "heap/wear.h"

/* What an arena holds, nobody else can use or give back, so it keeps to this many chunks. */
#define HELD_LIMIT 32U

/* Free slots worth so many blocks repay the scan of their chunk. */
#define PLENTY 16U

#define REUSE_HINTS 256U /* hints read, and */
#define REUSE_SCANS 2U   /* chunks scanned, before making a run */
#define GROWTH_SCANS 32U /* known chunks, and */
#define DISCOVERIES 8U   /* twice so many unknown ones, scanned before taking a new chunk */

/* Steps return this when the search is over, 0 to go on, or an error. */
#define FOUND 1

struct search {
    struct arena *arena;
    struct heap *heap;
    uint32_t pool, blocks, period;
    bool desperate;
    uint32_t scans;
    struct held_chunk *held;
    uint32_t first;
};

static bool can_drop(const struct arena *arena, const struct held_chunk *held)
{
    return !held->reservations && log_applied(arena->heap, held->pending);
}

static void make_way(struct arena *arena)
{
    struct held_chunk *next;
    for (struct held_chunk *held = TAILQ_FIRST(&arena->held);
         held && arena->held_count >= HELD_LIMIT; held = next) {
        next = TAILQ_NEXT(held, link);
        if (held != arena->carving && can_drop(arena, held))
            held_drop(arena, held);
    }
}

static bool has_run(const struct search *search)
{
    return search->pool != NO_POOL && !LIST_EMPTY(&search->arena->pools[search->pool]);
}

static int try_carve(struct search *search, struct held_chunk *held)
{
    if (!held_find_room(held, search->blocks, &search->first))
        return 0;
    int err = held_back(search->arena, held, held->number * CHUNK_SIZE + search->first * BLOCK_SIZE,
                        search->blocks * BLOCK_SIZE);
    if (err)
        return err == -ENOSPC && search->desperate ? 0 : err;
    search->held = search->arena->carving = held;
    return FOUND;
}

static int try_carve_or_dissolve(struct search *search, struct held_chunk *held)
{
    int result = try_carve(search, held);
    if (!result)
        result = held_dissolve_runs(search->arena, held, search->blocks);
    return result ? result : try_carve(search, held);
}

/* Takes hold of a divided chunk if need be, and scans it. `held` is NULL if it cannot be had. */
static int scan(struct search *search, uint32_t chunk, struct held_chunk **held)
{
    struct heap *heap = search->heap;
    struct arena *arena = search->arena;
    *held = NULL;
    if (heap->shared->hints[chunk].holder == arena->holder) {
        if (!log_applied(heap, heap->held[chunk]->pending))
            return 0;
        *held = heap->held[chunk];
    } else {
        if (chunk_state(heap, chunk) != UNIT_DIVIDED || !chunk_claim(heap, chunk, arena->holder))
            return 0;
        make_way(arena);
        int err = chunk_state(heap, chunk) == UNIT_DIVIDED ? held_add(arena, chunk, held) : 0;
        if (!*held) {
            chunk_unclaim(heap, chunk);
            return err;
        }
    }
    search->scans++;
    return held_scan(arena, *held, search->desperate);
}

/* Scans a chunk for the pool's slots, and if `carve` for blocks. */
static int visit(struct search *search, uint32_t chunk, bool carve)
{
    struct held_chunk *held;
    int result = scan(search, chunk, &held);
    if (result || !held)
        return result;
    if (has_run(search))
        return FOUND;
    result = carve ? try_carve_or_dissolve(search, held) : 0;
    if (!result && !held->listed && held != search->arena->carving && can_drop(search->arena, held))
        held_drop(search->arena, held);
    return result;
}

static bool is_unknown(const struct chunk_hint *hint)
{
    return !hint->scanned && !hint->freed;
}

static bool has_pool(const struct chunk_hint *hint, uint32_t pool)
{
    uint32_t bit = pool_hint_bit(pool);
    return hint->pools[bit / 64] >> bit % 64 & 1;
}

/* Goes back to a chunk that was let go with plenty of free slots, some of them the pool's. The
 * newest chunks have most, from runs that were made and not filled. */
static int return_to_plenty(struct search *search)
{
    const struct chunk_hint *hints = search->heap->shared->hints;
    const struct held_chunk *carving = search->arena->carving;
    uint32_t start = carving ? carving->number : 0;
    for (uint32_t i = 1; i <= REUSE_HINTS && i <= start; i++) {
        const struct chunk_hint *hint = &hints[start - i];
        if (hint->idle >= PLENTY && !hint->holder && has_pool(hint, search->pool))
            return visit(search, start - i, false);
    }
    return 0;
}

/* A chunk with frees is scanned at most once a period: sooner, nothing more would have rested. */
static bool is_promising(const struct search *search, uint32_t chunk, bool carve)
{
    const struct chunk_hint *hint = &search->heap->shared->hints[chunk];
    uint32_t holder = hint->holder;
    if (holder && holder != search->arena->holder)
        return false;
    if (search->desperate)
        return true;
    if (is_unknown(hint))
        return false;
    if (!hint->current && hint->scanned != search->period)
        return true;
    if (holder)
        return false;
    return (carve && hint->room >= search->blocks) ||
           (search->pool != NO_POOL && has_pool(hint, search->pool));
}

static int sweep(struct search *search, uint32_t hints, uint32_t scans, bool carve)
{
    struct arena *arena = search->arena;
    uint32_t count = chunk_count(search->heap);
    int result = 0;
    search->scans = 0;
    for (uint32_t i = 0; !result && i < hints && i < count && search->scans < scans; i++) {
        arena->cursor = arena->cursor + 1 < count ? arena->cursor + 1 : 0;
        if (is_promising(search, arena->cursor, carve))
            result = visit(search, arena->cursor, carve);
    }
    return result;
}

/* Scans chunks that nobody has since the heap was opened, going down from before `start`. */
static int discover(struct search *search, uint32_t start)
{
    uint32_t count = chunk_count(search->heap);
    int result = 0;
    search->scans = 0;
    for (uint32_t i = 1; !result && i <= count && search->scans < DISCOVERIES; i++) {
        uint32_t chunk = (start + count - i) % count;
        if (is_unknown(&search->heap->shared->hints[chunk]))
            result = visit(search, chunk, true);
    }
    return result;
}

/* The header and the empty block map go through the log, with the chunk map's entry. */
static int divide(struct heap *heap, struct held_chunk *held)
{
    uint64_t offset = held->number * CHUNK_SIZE;
    struct chunk_start start;
    chunk_start_make(&start, heap->seed, offset);

    struct change change;
    change_begin(&change, heap);
    record_store(&change, offset, &start, sizeof start);
    record_put(&change,
               (struct log_entry){
                   .type = ENTRY_CHUNKS, .value = UNIT_DIVIDED, .count = 1, .target = offset},
               NULL);
    return record_commit(&change, COMMIT_DEFERRED, &held->pending);
}

static int add_chunk(struct search *search)
{
    struct heap *heap = search->heap;
    struct arena *arena = search->arena;
    struct held_chunk *next;
    for (struct held_chunk *held = TAILQ_FIRST(&arena->held); held; held = next) {
        next = TAILQ_NEXT(held, link);
        if (!held->listed && can_drop(arena, held))
            held_drop(arena, held);
    }
    make_way(arena);

    uint32_t chunk;
    struct held_chunk *held = NULL;
    int err = chunks_claim_free(heap, 1, arena->holder, search->desperate, &chunk);
    if (err)
        return err;
    heap->shared->hints[chunk].backed = 0;
    err = held_add(arena, chunk, &held);
    if (!err)
        err = held_back(arena, held, chunk * CHUNK_SIZE, (1 + search->blocks) * BLOCK_SIZE);
    if (!err)
        err = divide(heap, held);
    if (err) {
        if (held)
            held_forget(arena, held);
        chunks_abandon(heap, chunk, 1);
        return err;
    }

    spares_note_growth(heap);
    heap->shared->hints[chunk].scanned = search->period;
    heap->shared->hints[chunk].current = true;
    held->untouched = UINT32_MAX;
    held_mark_blocks(held, 1, CHUNK_BLOCKS - 1, true);
    return try_carve(search, held);
}

static int carve_from_held(struct search *search, bool dissolve)
{
    struct held_chunk *held;
    TAILQ_FOREACH (held, &search->arena->held, link) {
        int result = dissolve ? try_carve_or_dissolve(search, held) : try_carve(search, held);
        if (result)
            return result;
    }
    return 0;
}

int arena_refill(struct arena *arena, uint32_t pool, uint32_t blocks, bool desperate,
                 struct held_chunk **held, uint32_t *first)
{
    struct heap *heap = arena->heap;
    struct search search = {.arena = arena,
                            .heap = heap,
                            .pool = pool,
                            .blocks = blocks,
                            .period = wear_period(heap),
                            .desperate = desperate};
    int result = pool == NO_POOL ? 0 : return_to_plenty(&search);
    if (!result && pool != NO_POOL)
        result = sweep(&search, REUSE_HINTS, REUSE_SCANS, false);
    if (!result)
        result = carve_from_held(&search, false);
    if (!result)
        result = carve_from_held(&search, true);
    if (!result)
        result = sweep(&search, MAX_CHUNKS, desperate ? MAX_CHUNKS : GROWTH_SCANS, true);

    /* The newest chunk, the likeliest to have room, lies just before the first free one. */
    if (!result)
        result = discover(&search, chunks_first_free(heap));
    if (!result)
        result = discover(&search, (uint32_t)scatter(heap->ticket + clock_milliseconds(), 20));
    if (!result)
        result = add_chunk(&search);
    *held = search.held;
    *first = search.first;
    return result < 0 ? result : 0;
}
