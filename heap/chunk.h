/* Whole chunks: who holds them, their disk space, and giving them back. */
#ifndef HEAP_CHUNK_H
#define HEAP_CHUNK_H

#include "heap/state.h"

/* A chunk's holder is a lease and one of its arenas, or HOLDER_BRIEF. 0 is nobody. Only the holder
 * makes or removes runs in a chunk, allocates in it, or changes its disk space. */
#define HOLDER_BRIEF 0xFFU /* for a huge reservation, or while giving the chunk back */

static inline uint32_t holder_of(const struct heap *heap, uint32_t arena)
{
    return (lease_slot(heap->ticket) + 1) << 8 | arena;
}

static inline bool holder_has_lease(uint32_t holder, uint32_t slot)
{
    return holder >> 8 == slot + 1;
}

static inline bool holder_is_here(const struct heap *heap, uint32_t holder)
{
    return holder_has_lease(holder, lease_slot(heap->ticket));
}

static inline uint32_t holder_arena(uint32_t holder)
{
    return holder & 0xFFU;
}

static inline bool chunk_claim(struct heap *heap, uint32_t chunk, uint32_t holder)
{
    uint32_t nobody = 0;
    return atomic_compare_exchange_strong(&heap->shared->hints[chunk].holder, &nobody, holder);
}

/* If a reclaim had to pass the chunk by, another is called for. */
void chunk_unclaim(struct heap *heap, uint32_t chunk);

/* Asks the next reclaim to see whether the chunk can go back. */
void chunk_flag_emptied(struct heap *heap, uint32_t chunk);

/* Claims the lowest `count` free chunks in a row, growing the file if it must. */
int chunks_claim_free(struct heap *heap, uint32_t count, uint32_t holder, bool ignore_wear,
                      uint32_t *first);

/* Lets go of chunks that are still free in the map, and has their disk space given back. */
void chunks_abandon(struct heap *heap, uint32_t first, uint32_t count);

/* The lowest chunk that is free in the map, or the number of chunks. */
uint32_t chunks_first_free(const struct heap *heap);

/* Makes the chunk file at least so long. The caller holds the lease lock, or is recovering. */
int chunks_extend(struct heap *heap, uint32_t count);

/* Disk space is reserved by the segment. The kernel caches a file in pieces of up to this size, and
 * a store through a mapping needs space for the whole piece. */
#define SEGMENT_SIZE (UINT64_C(2) << 20)

static inline uint64_t segment_end(uint64_t offset)
{
    return (offset / SEGMENT_SIZE + 1) * SEGMENT_SIZE;
}

/* Reserves disk space for the segments under a range. */
int chunks_back(struct heap *heap, uint64_t offset, uint64_t length);

/* Zeroes a range that has its space: by stores, or if it is huge by making it unwritten again. */
int chunks_zero(struct heap *heap, uint64_t offset, uint64_t length, bool *punched);

/* ---- spares.c */

/* Notes that an arena has taken a free chunk, or scanned one that may be spare. */
void spares_note_growth(struct heap *heap);
void spares_note_use(struct heap *heap, uint32_t chunk);

/* Whether an empty divided chunk, which the caller holds, is to stay as a spare. */
bool spares_keep(struct heap *heap, uint32_t chunk);

/* Flag the spares for a reclaim: if it is time to, or now and for good. */
void spares_review(struct heap *heap);
void spares_give_up(struct heap *heap);

/* ---- reclaim.c */

/* Frees the flagged chunks that have nothing left in them, and punches them out of the file. */
int chunks_reclaim(struct heap *heap);

static inline void chunks_reclaim_after_commit(struct heap *heap)
{
    if (heap->shared->spares_due)
        spares_review(heap);
    if (heap->shared->any_emptied)
        (void)chunks_reclaim(heap);
}

/* After a crash, with nobody else writing: punches every free chunk. */
int chunks_punch_free(struct heap *heap);

/* For the last to leave: cuts the free chunks off the end of the file. */
int chunks_cut_tail(struct heap *heap);

/* Frees what a dead process held. Its records are all in place. */
void chunks_forget(struct heap *heap, uint32_t slot);

#endif
