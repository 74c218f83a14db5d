/* Arenas: a process's private allocators, each over the chunks that it holds. arena.c hands out
 * blocks, held.c keeps the view of one chunk, refill.c finds more, and huge.c does whole chunks. */
#ifndef HEAP_ARENA_H
#define HEAP_ARENA_H

#include "heap/chunk.h"

#define SIZE_CLASSES ((uint32_t)(SMALL_MAX / LINE_SIZE))

/* A pool is the runs of one kind and size class. */
#define POOLS (KIND_COUNT * SIZE_CLASSES)

static inline uint32_t pool_of(enum block_kind kind, uint64_t size)
{
    return kind * SIZE_CLASSES + (uint32_t)(size / LINE_SIZE) - 1;
}

/* In the hints, anonymous pools have a bit each, and the other kinds share. */
static inline uint32_t pool_hint_bit(uint32_t pool)
{
    uint32_t kind = pool / SIZE_CLASSES;
    return kind ? SIZE_CLASSES + (pool - kind * 23) % SIZE_CLASSES : pool;
}

/* A run, or a large block that this arena carved, which is one slot. */
struct extent {
    LIST_ENTRY(extent) link; /* in its pool, while a slot is available */
    uint64_t offset;
    uint32_t available[RUN_WORDS], reserved[RUN_WORDS];
    uint32_t activated[RUN_WORDS]; /* slots that are in use in place only from... */
    uint64_t pending;              /* ...this log position on */
    uint32_t size;
    uint16_t blocks, slots;
    uint8_t type; /* enum header_type, or 0 if there is no such extent */
    uint8_t kind;
    bool listed;
    bool ready; /* known to have its disk space */
};

struct held_chunk {
    TAILQ_ENTRY(held_chunk) link;
    uint32_t number;
    uint32_t reservations;
    uint32_t listed;    /* runs */
    uint32_t untouched; /* of a new chunk: a bit for each 32 blocks that have no pages yet */
    uint64_t pending;   /* the log position that puts this arena's changes to it in place */
    uint32_t free_blocks[CHUNK_BLOCKS / 32];
    uint16_t extent_of[CHUNK_BLOCKS];        /* the index below + 1 */
    struct extent extents[CHUNK_BLOCKS / 2]; /* by first block / 2, as none is shorter than 2 */
};

struct huge_reservation {
    LIST_ENTRY(huge_reservation) link;
    uint32_t first, count;
    uint64_t size;
    enum block_kind kind;
};

struct arena {
    _Alignas(LINE_SIZE) pthread_mutex_t lock;
    struct heap *heap;
    uint32_t holder;
    uint32_t cursor; /* where the search for freed slots goes on */
    uint32_t held_count;
    struct held_chunk *carving;         /* the last to give blocks; it is kept even when empty */
    TAILQ_HEAD(, held_chunk) held;      /* oldest first */
    LIST_HEAD(, huge_reservation) huge; /* in the first arena only */
    LIST_HEAD(, extent) pools[POOLS];
};

/* Where a block lies. `header` lacks its `active` words. */
struct place {
    struct block block;
    uint64_t extent;
    struct header header;
    uint32_t slot;
    bool reserved;
};

/* ---- find.c */

/* Completes a place whose extent and header are set. False if `offset` is in no slot of it. */
static inline bool place_locate(struct place *place, uint64_t offset)
{
    const struct header *header = &place->header;
    uint64_t data = place->extent + (header->type == HEADER_HUGE ? BLOCK_SIZE : LINE_SIZE);
    uint64_t slots = header->type == HEADER_RUN ? header->slots : 1;
    if (offset - data >= slots * header->size)
        return false;
    place->slot = slots > 1 ? (uint32_t)(offset - data) / (uint32_t)header->size : 0;
    place->block = (struct block){data + place->slot * header->size, header->size, header->kind};
    place->reserved = false;
    return true;
}

static inline bool takes_links(const struct block *block, uint64_t offset)
{
    return block->kind == KIND_ANONYMOUS ||
           (block->kind == KIND_OBJECT && offset >= block->offset + LINE_SIZE);
}

/* Finds an active block without checking the maps, for a caller that will not change them. If it
 * finds none, the calls below can say why. */
bool place_find_quickly(const struct heap *heap, uint64_t offset, struct place *place);

/* Finds the active block that holds a byte, by the medium alone. EINVAL or EUCLEAN if none. */
int place_find_active(struct heap *heap, uint64_t offset, struct place *place);

/* The same, for a block that may also be reserved here, or not yet in place. */
int place_find(struct heap *heap, uint64_t offset, struct place *place);

/* ---- arena.c */

int arenas_create(struct heap *heap);
void arenas_destroy(struct heap *heap);

/* Holds off, and lets in again, every thread's allocations. */
void arenas_lock(struct heap *heap);
void arenas_unlock(struct heap *heap);

/* Waits out any change of a slot that has no record, and so holds no lane. */
static inline void arenas_await(struct heap *heap)
{
    arenas_lock(heap);
    arenas_unlock(heap);
}

/* For a forked child: forgets the parent's chunks, and touches nothing shared. */
void arenas_forget(struct heap *heap);

/* Lets go of the chunks that have no reservation, or with `all` of every one. */
void arenas_release(struct heap *heap, bool all);

void arena_release_if_empty(struct heap *heap, uint32_t chunk);

/* Locks the arena of this process that holds a chunk, if there is one. */
static inline struct arena *arena_lock_holder(struct heap *heap, uint64_t chunk)
{
    if (chunk >= heap->shared->chunk_count)
        return NULL;
    uint32_t holder = heap->shared->hints[chunk].holder;
    if (!holder_is_here(heap, holder) || holder_arena(holder) >= heap->arena_count)
        return NULL;
    struct arena *arena = &heap->arenas[holder_arena(holder)];
    pthread_mutex_lock(&arena->lock);
    if (heap->shared->hints[chunk].holder == holder && heap->held[chunk])
        return arena;
    pthread_mutex_unlock(&arena->lock);
    return NULL;
}

/* Finds the block that holds a byte, if this process has reserved it, or has activated it by a
 * commit that is not in place yet. */
bool arena_find(struct heap *heap, uint64_t offset, struct place *place);

/* Ends a reservation whose activation is in place at `position`. */
void arena_activated(struct heap *heap, uint64_t offset, uint64_t position);

/* ---- held.c. The arena is locked. */

/* Starts a view of a chunk that the arena has just claimed, with nothing free in it. */
int held_add(struct arena *arena, uint32_t number, struct held_chunk **held);

/* Publishes what is left in the chunk, and lets go of it. */
void held_drop(struct arena *arena, struct held_chunk *held);

/* Frees the view alone. */
void held_forget(struct arena *arena, struct held_chunk *held);

/* Reads the chunk's map and headers anew. Nothing may be pending in it. */
int held_scan(struct arena *arena, struct held_chunk *held, bool ignore_wear);

/* Finds `count` free blocks in a row. */
bool held_find_room(const struct held_chunk *held, uint32_t count, uint32_t *first);

/* Turns empty runs back into blocks, if that gives `count` in a row. */
int held_dissolve_runs(struct arena *arena, struct held_chunk *held, uint32_t count);

/* Makes sure of the disk space under a range of the chunk. */
int held_back(struct arena *arena, struct held_chunk *held, uint64_t offset, uint64_t length);

/* Maps the pages under a run, and those near it, ahead of their first use. */
void held_populate(struct arena *arena, struct held_chunk *held, const struct extent *run);

/* Enters an extent in the view, taking its blocks, or removes it, leaving them taken. */
struct extent *held_add_extent(struct held_chunk *held, uint32_t first,
                               const struct header *header);
void held_remove_extent(struct held_chunk *held, struct extent *extent);
void held_mark_blocks(struct held_chunk *held, uint32_t first, uint32_t count, bool free);

/* Puts a run in its pool or takes it out, as its available slots say. */
void held_relist(struct arena *arena, struct held_chunk *held, struct extent *extent);

static inline struct extent *held_locate(struct held_chunk *held, uint64_t offset,
                                         struct place *place)
{
    uint32_t index = held->extent_of[offset % CHUNK_SIZE / BLOCK_SIZE];
    if (!index)
        return NULL;
    struct extent *extent = &held->extents[index - 1];
    place->extent = extent->offset;
    place->header = (struct header){.type = extent->type,
                                    .kind = extent->kind,
                                    .slots = extent->type == HEADER_RUN ? extent->slots : 0,
                                    .units = extent->blocks,
                                    .size = extent->size};
    if (!place_locate(place, offset))
        return NULL;
    place->reserved =
        extent->reserved[place->slot / RUN_WORD_SLOTS] >> place->slot % RUN_WORD_SLOTS & 1;
    return extent;
}

static inline void held_end_reservation(struct held_chunk *held, struct extent *extent,
                                        uint32_t slot)
{
    extent->reserved[slot / RUN_WORD_SLOTS] &= ~(1U << slot % RUN_WORD_SLOTS);
    held->reservations--;
}

static inline uint32_t extent_first_block(const struct extent *extent)
{
    return (uint32_t)(extent->offset % CHUNK_SIZE / BLOCK_SIZE);
}

static inline uint32_t slots_in_word(const struct extent *extent, uint32_t word)
{
    return extent->slots > word * RUN_WORD_SLOTS ? range_bits(word, 0, extent->slots) : 0;
}

/* ---- refill.c. The arena is locked. */

#define NO_POOL UINT32_MAX

/* Sees to it that the pool has a run, or else finds `blocks` free blocks in a row that have their
 * disk space. `held` is NULL in the first case. `desperate` ignores wear and the cost of looking.
 */
int arena_refill(struct arena *arena, uint32_t pool, uint32_t blocks, bool desperate,
                 struct held_chunk **held, uint32_t *first);

/* ---- huge.c */

int huge_reserve(struct heap *heap, enum block_kind kind, uint64_t size, bool desperate,
                 uint64_t *offset);
bool huge_find(struct heap *heap, uint64_t offset, struct place *place);

/* Ends the reservation that starts at `offset`. False if there is none. */
bool huge_end(struct heap *heap, uint64_t offset, bool activated);

/* ---- reclaim.c */

bool chunk_is_empty(struct heap *heap, uint32_t chunk);

#endif
