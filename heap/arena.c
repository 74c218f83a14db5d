/* Reserving blocks from arenas. A reservation lives in its arena's private memory alone. */
#include "heap/arena.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "heap/chunk.h"
#include "heap/log.h"
#include "heap/record.h"
#include "heap/view.h"

enum size_class heap_size_class(uint64_t size)
{
    if (size <= SMALL_MAX)
        return CLASS_SMALL;
    return size <= LARGE_MAX ? CLASS_LARGE : CLASS_HUGE;
}

const char *size_class_name(enum size_class size_class)
{
    static const char *const names[] = {"small", "large", "huge"};
    return names[size_class];
}

/* ---- Reserving */

static uint32_t slots_in(uint32_t blocks, uint64_t size)
{
    uint64_t slots = (blocks * BLOCK_SIZE - LINE_SIZE) / size;
    return slots < RUN_MAX_SLOTS ? (uint32_t)slots : RUN_MAX_SLOTS;
}

/* The shortest run with at least 8 slots that wastes under 1%, or else the least wasteful. */
static uint32_t run_blocks(uint64_t size)
{
    uint32_t best = RUN_MAX_BLOCKS;
    for (uint32_t blocks = RUN_MIN_BLOCKS; blocks < RUN_MAX_BLOCKS; blocks++) {
        uint64_t slots = slots_in(blocks, size);
        if (slots >= 8 && slots * size * 100 >= blocks * BLOCK_SIZE * 99)
            return blocks;
        if (slots >= 8 && slots * best > (uint64_t)slots_in(best, size) * blocks)
            best = blocks;
    }
    return best;
}

/* The run's record is deferred, so it shares the sync of the first activation in it. */
static int add_run(struct arena *arena, enum block_kind kind, uint64_t size, bool desperate)
{
    struct header header = {
        .type = HEADER_RUN, .kind = (uint8_t)kind, .units = run_blocks(size), .size = size};
    header.slots = (uint16_t)slots_in(header.units, size);
    struct held_chunk *held;
    uint32_t first;
    int err = arena_refill(arena, pool_of(kind, size), header.units, desperate, &held, &first);
    if (err || !held)
        return err;

    uint64_t offset = held->number * CHUNK_SIZE + first * BLOCK_SIZE;
    header_seal(&header, arena->heap->seed, offset);
    struct change change;
    change_begin(&change, arena->heap);
    record_store(&change, offset, &header, sizeof header);
    record_put(
        &change,
        (struct log_entry){
            .type = ENTRY_BLOCKS, .value = UNIT_DIVIDED, .count = header.units, .target = offset},
        NULL);
    uint64_t position;
    err = record_commit(&change, COMMIT_DEFERRED, &position);
    if (err)
        return err;

    held->pending = position;
    struct extent *run = held_add_extent(held, first, &header);
    for (uint32_t word = 0; word < RUN_WORDS; word++)
        run->available[word] = slots_in_word(run, word);
    held_relist(arena, held, run);
    return 0;
}

static inline uint32_t first_available(const struct extent *run)
{
    uint32_t word = 0;
    while (!run->available[word])
        word++;
    return word * RUN_WORD_SLOTS + (uint32_t)__builtin_ctz(run->available[word]);
}

/* Space that has rested has left the cache too. */
static inline void prefetch_next(const struct arena *arena, uint32_t pool)
{
    const struct extent *run = LIST_FIRST(&arena->pools[pool]);
    if (run) {
        const char *header = arena->heap->base + run->offset;
        __builtin_prefetch(header, 1);
        __builtin_prefetch(header + LINE_SIZE + (uint64_t)first_available(run) * run->size, 1);
    }
}

static int reserve_small(struct arena *arena, enum block_kind kind, uint64_t size, bool desperate,
                         uint64_t *offset)
{
    uint32_t pool = pool_of(kind, size);
    int err = LIST_EMPTY(&arena->pools[pool]) ? add_run(arena, kind, size, desperate) : 0;
    if (err)
        return err;

    struct extent *run = LIST_FIRST(&arena->pools[pool]);
    struct held_chunk *held = arena->heap->held[run->offset / CHUNK_SIZE];
    if (!run->ready) {
        err = held_back(arena, held, run->offset, run->blocks * BLOCK_SIZE); /* a copy has holes */
        if (err)
            return err;
        held_populate(arena, held, run);
        run->ready = true;
    }

    uint32_t slot = first_available(run);
    uint32_t word = slot / RUN_WORD_SLOTS;
    run->available[word] &= ~(1U << slot % RUN_WORD_SLOTS);
    run->reserved[word] |= 1U << slot % RUN_WORD_SLOTS;
    held->reservations++;
    if (!run->available[word])
        held_relist(arena, held, run);
    *offset = run->offset + LINE_SIZE + slot * size;
    prefetch_next(arena, pool);
    return 0;
}

static int reserve_large(struct arena *arena, enum block_kind kind, uint64_t size, bool desperate,
                         uint64_t *offset)
{
    struct header header = {.type = HEADER_LARGE,
                            .kind = (uint8_t)kind,
                            .size = size,
                            .units =
                                (uint32_t)(round_up(LINE_SIZE + size, BLOCK_SIZE) / BLOCK_SIZE)};
    struct held_chunk *held;
    uint32_t first;
    int err = arena_refill(arena, NO_POOL, header.units, desperate, &held, &first);
    if (err)
        return err;

    struct extent *extent = held_add_extent(held, first, &header);
    extent->reserved[0] = 1;
    held->reservations++;
    *offset = extent->offset + LINE_SIZE;
    return 0;
}

static int reserve(struct heap *heap, enum block_kind kind, uint64_t size, bool desperate,
                   uint64_t *offset)
{
    if (size > LARGE_MAX)
        return huge_reserve(heap, kind, size, desperate, offset);

    /* The table's changes are made one at a time, so more arenas would only spread them out. */
    bool spread = kind == KIND_ANONYMOUS || kind == KIND_TYPED;
    uint32_t index = spread ? thread_arena(heap) : 0;
    struct arena *arena = &heap->arenas[index];
    pthread_mutex_lock(&arena->lock);
    arena->holder = holder_of(heap, index);
    int err = size <= SMALL_MAX ? reserve_small(arena, kind, size, desperate, offset)
                                : reserve_large(arena, kind, size, desperate, offset);
    pthread_mutex_unlock(&arena->lock);
    return err;
}

static int reserve_anywhere(struct heap *heap, enum block_kind kind, uint64_t size,
                            uint64_t *offset)
{
    int err = heap_enter_to_write(heap);
    if (err)
        return err;
    if (size == 0)
        return fail(EINVAL, "a block cannot have a size of 0");
    if (size > HEAP_MAX_SIZE - 2 * CHUNK_SIZE)
        return fail(EFBIG, "a block of %zu bytes is beyond the heap's limit of %zu TiB",
                    (size_t)size, (size_t)(HEAP_MAX_SIZE >> 40));

    size = round_up(size, LINE_SIZE);
    err = reserve(heap, kind, size, false, offset);
    if (err != -ENOSPC && err != -EDQUOT && err != -ENOMEM && err != -EFBIG)
        return err;

    /* Out of space: gather all that is idle or resting, and look everywhere. */
    err = heap_trim(heap);
    if (!err && (err = reserve(heap, kind, size, true, offset)))
        (void)chunks_reclaim(heap); /* what the attempt took */
    return err;
}

int heap_reserve(struct heap *heap, enum block_kind kind, uint64_t size, uint64_t *offset)
{
    int err = reserve_anywhere(heap, kind, size, offset);
    if (!err && heap->watcher)
        view_changes_hands(heap, kind, *offset, size);
    return err;
}

/* ---- Reservations */

bool arena_find(struct heap *heap, uint64_t offset, struct place *place)
{
    uint64_t chunk = offset / CHUNK_SIZE;
    struct arena *arena = arena_lock_holder(heap, chunk);
    if (!arena)
        return chunk < heap->shared->chunk_count &&
               heap->shared->hints[chunk].holder == holder_of(heap, HOLDER_BRIEF) &&
               huge_find(heap, offset, place);

    struct held_chunk *held = heap->held[chunk];
    const struct extent *extent = held_locate(held, offset, place);
    bool found =
        extent &&
        (place->reserved ||
         (!log_applied(heap, extent->pending) &&
          extent->activated[place->slot / RUN_WORD_SLOTS] >> place->slot % RUN_WORD_SLOTS & 1));
    pthread_mutex_unlock(&arena->lock);
    return found;
}

static bool end_reservation(struct heap *heap, uint64_t offset, bool activated, uint64_t position)
{
    struct arena *arena = arena_lock_holder(heap, offset / CHUNK_SIZE);
    if (!arena)
        return huge_end(heap, offset, activated);

    struct held_chunk *held = heap->held[offset / CHUNK_SIZE];
    struct place place;
    struct extent *extent = held_locate(held, offset, &place);
    bool found = extent && place.reserved && place.block.offset == offset;
    if (found) {
        uint32_t word = place.slot / RUN_WORD_SLOTS;
        uint32_t bit = 1U << place.slot % RUN_WORD_SLOTS;
        held_end_reservation(held, extent, place.slot);
        if (activated) {
            if (log_applied(heap, extent->pending))
                memset(extent->activated, 0, sizeof extent->activated);
            extent->activated[word] |= bit;
            extent->pending = larger(position, extent->pending);
            held->pending = larger(position, held->pending);
        } else if (extent->type == HEADER_RUN) {
            extent->available[word] |= bit;
            held_relist(arena, held, extent);
        } else {
            held_mark_blocks(held, extent_first_block(extent), extent->blocks, true);
            held_remove_extent(held, extent);
        }
    }
    pthread_mutex_unlock(&arena->lock);
    return found;
}

void arena_activated(struct heap *heap, uint64_t offset, uint64_t position)
{
    end_reservation(heap, offset, true, position);
}

int heap_cancel(struct heap *heap, uint64_t offset)
{
    int err = heap_enter(heap);
    if (err)
        return err;
    struct place place;
    if (heap->watcher && arena_find(heap, offset, &place) && place.reserved &&
        place.block.offset == offset)
        view_changes_hands(heap, place.block.kind, offset, place.block.size);
    if (!end_reservation(heap, offset, false, 0))
        return fail(EINVAL, "offset %#zx is not a block that this process has reserved",
                    (size_t)offset);
    return holds_table_lock(heap) || heap->shared->resume.failure ? 0 : chunks_reclaim(heap);
}

/* ---- Letting go */

void arena_release_if_empty(struct heap *heap, uint32_t chunk)
{
    struct arena *arena = arena_lock_holder(heap, chunk);
    if (!arena)
        return;
    struct held_chunk *held = heap->held[chunk];
    if (chunk && held != arena->carving && !held->reservations &&
        log_applied(heap, held->pending)) {
        /* Unflagged first, so that a free from now on flags it again. */
        heap->shared->emptied[chunk / 64] &= ~(UINT64_C(1) << chunk % 64);
        if (chunk_is_empty(heap, chunk)) {
            chunk_flag_emptied(heap, chunk);
            held_drop(arena, held);
        }
    }
    pthread_mutex_unlock(&arena->lock);
}

void arenas_release(struct heap *heap, bool all)
{
    for (struct arena *arena = heap->arenas; arena < heap->arenas + heap->arena_count; arena++) {
        pthread_mutex_lock(&arena->lock);
        struct held_chunk *next;
        for (struct held_chunk *held = TAILQ_FIRST(&arena->held); held; held = next) {
            next = TAILQ_NEXT(held, link);
            if (all || (!held->reservations && log_applied(heap, held->pending)))
                held_drop(arena, held);
        }
        pthread_mutex_unlock(&arena->lock);
    }
    while (all && !LIST_EMPTY(&heap->arenas->huge))
        huge_end(heap, LIST_FIRST(&heap->arenas->huge)->first * CHUNK_SIZE + BLOCK_SIZE, false);
}

void arenas_forget(struct heap *heap)
{
    for (struct arena *arena = heap->arenas; arena < heap->arenas + heap->arena_count; arena++) {
        struct held_chunk *next;
        for (struct held_chunk *held = TAILQ_FIRST(&arena->held); held; held = next) {
            next = TAILQ_NEXT(held, link);
            held_forget(arena, held);
        }
        struct huge_reservation *next_huge;
        for (struct huge_reservation *huge = LIST_FIRST(&arena->huge); huge; huge = next_huge) {
            next_huge = LIST_NEXT(huge, link);
            free(huge);
        }
        LIST_INIT(&arena->huge);
    }
}

void arenas_lock(struct heap *heap)
{
    for (uint32_t i = 0; i < heap->arena_count; i++)
        pthread_mutex_lock(&heap->arenas[i].lock);
}

void arenas_unlock(struct heap *heap)
{
    for (uint32_t i = 0; i < heap->arena_count; i++)
        pthread_mutex_unlock(&heap->arenas[i].lock);
}

int arenas_create(struct heap *heap)
{
    long processors = sysconf(_SC_NPROCESSORS_ONLN);
    uint32_t count = 1;
    while (count < processors && count < LOCALS)
        count *= 2;
    heap->arenas = aligned_alloc(LINE_SIZE, count * sizeof *heap->arenas);
    if (!heap->arenas)
        return fail(ENOMEM, "no memory for the heap's arenas");
    memset(heap->arenas, 0, count * sizeof *heap->arenas);
    heap->arena_count = count;
    for (struct arena *arena = heap->arenas; arena < heap->arenas + count; arena++) {
        arena->lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
        arena->heap = heap;
        TAILQ_INIT(&arena->held);
    }
    return 0;
}

void arenas_destroy(struct heap *heap)
{
    arenas_forget(heap);
    free(heap->arenas);
}
