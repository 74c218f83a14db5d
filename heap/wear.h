/* The wear queue: space that was freed in this period or the last is still resting. A period is a
 * little longer than the wear delay, so space rests for between one delay and two. */
#ifndef HEAP_WEAR_H
#define HEAP_WEAR_H

#include "heap/state.h"

#define WEAR_DEFAULT_DELAY_MS 100U

/* The coarse clock is behind by up to a tick. */
#define WEAR_CLOCK_SLACK_MS 10U

/* Never below 2, so a stamp of 0 is always long ago. */
static inline uint32_t wear_period(const struct heap *heap)
{
    return (uint32_t)(clock_milliseconds() / (heap->shared->wear_delay_ms + WEAR_CLOCK_SLACK_MS)) +
           2;
}

/* Keys name 32 slots of a run, or 32 blocks. */
static inline uint64_t wear_slots_key(uint64_t run, uint32_t word)
{
    return slot_word_position(run, word);
}

static inline uint64_t wear_blocks_key(uint32_t chunk, uint32_t word)
{
    return chunk * CHUNK_SIZE + word * sizeof(uint64_t) + 1;
}

static inline void wear_push(struct heap *heap, uint32_t period, uint64_t key, uint32_t bits)
{
    if (heap->shared->wear_delay_ms)
        filter_add(&heap->shared->resting[period % 2], scatter(key, FILTER_ORDER), period, bits);
}

/* It also looks a period ahead, since the caller's clock reading may just have gone stale. */
static inline uint32_t wear_resting(const struct heap *heap, uint32_t period, uint64_t key)
{
    uint64_t index = scatter(key, FILTER_ORDER);
    const struct filter *other = &heap->shared->resting[(period + 1) % 2];
    return filter_get(&heap->shared->resting[period % 2], index, period) |
           filter_get(other, index, period - 1) | filter_get(other, index, period + 1);
}

/* Whether anything in the chunk may be resting. */
static inline bool wear_chunk_resting(const struct heap *heap, uint32_t period, uint32_t chunk)
{
    return heap->shared->wear_delay_ms && heap->shared->hints[chunk].freed - (period - 1) <= 2;
}

#endif
