/* Claiming free chunks, growing the chunk file and reserving its disk space. */
#include "heap/chunk.h"

#include <fcntl.h>
#include <string.h>

#include "heap/log.h"
#include "heap/map.h"
#include "heap/wear.h"

void chunk_flag_emptied(struct heap *heap, uint32_t chunk)
{
    struct shared *shared = heap->shared;
    uint64_t bit = UINT64_C(1) << chunk % 64;
    if (!(shared->emptied[chunk / 64] & bit)) {
        shared->emptied[chunk / 64] |= bit;
        shared->any_emptied = true;
    }
}

void chunk_unclaim(struct heap *heap, uint32_t chunk)
{
    struct shared *shared = heap->shared;
    shared->hints[chunk].holder = 0;
    if (shared->emptied[chunk / 64] >> chunk % 64 & 1)
        shared->any_emptied = true;
}

void chunks_abandon(struct heap *heap, uint32_t first, uint32_t count)
{
    for (uint32_t chunk = first; chunk < first + count; chunk++) {
        heap->shared->hints[chunk].dirty = true;
        chunk_flag_emptied(heap, chunk);
        chunk_unclaim(heap, chunk);
    }
}

int chunks_extend(struct heap *heap, uint32_t count)
{
    if (count <= chunk_count(heap))
        return 0;
    if (count > heap->reach)
        return fail(ENOMEM,
                    "the heap needs %zu MiB of address space, and this process has %zu MiB "
                    "for it",
                    (size_t)(count * CHUNK_SIZE >> 20), (size_t)(heap->reach * CHUNK_SIZE >> 20));
    if (heap->private_view && !heap->alone) {
        heap->private_chunks = count;
        return 0;
    }

    int err = heap->supply ? 0 : shared_grow(heap, count);
    if (!err && !heap->private_view && !heap->supply)
        err = media_resize(&heap->media, MEDIA_CHUNKS, heap->chunks, count * CHUNK_SIZE);
    if (!err)
        heap->shared->chunk_count = count;
    return err;
}

/* Any process may have to apply a record, so the heap stays within the reach of all. */
static int grow(struct heap *heap, uint64_t count)
{
    struct shared *shared = heap->shared;
    if (count > MAX_CHUNKS)
        return fail(EFBIG, "the heap cannot grow past its limit of %zu TiB",
                    (size_t)(HEAP_MAX_SIZE >> 40));
    int err = lock_take(&shared->lease_lock);
    if (err < 0)
        return err;
    err = 0;
    for (uint32_t slot = 0; !err && slot < shared->lease_limit; slot++)
        if (shared->leases[slot].ticket && shared->leases[slot].reach < count)
            err = fail(ENOMEM,
                       "the heap cannot grow to %zu MiB: a process that has it open reserved "
                       "address space for only %zu MiB (see NVHEAP_ADDRESS_SPACE)",
                       (size_t)(count * CHUNK_SIZE >> 20),
                       (size_t)(shared->leases[slot].reach * CHUNK_SIZE >> 20));

    if (!err)
        err = chunks_extend(heap, (uint32_t)count);
    pthread_mutex_unlock(&shared->lease_lock);
    return err;
}

/* A dirty chunk still has log records and old bytes in it. `period` is 0 to ignore wear. */
static bool is_takeable(struct heap *heap, struct map *map, uint32_t chunk, uint32_t period)
{
    return map_state(map, chunk) == UNIT_FREE &&
           (heap->media.scratch || !heap->shared->hints[chunk].dirty) &&
           !(period && wear_chunk_resting(heap, period, chunk));
}

/* The start of the first gap that is long enough, or that goes on to the end of the file. */
static uint32_t find_gap(struct heap *heap, uint32_t count, uint32_t period)
{
    struct map map = chunk_map(heap);
    uint32_t end = chunk_count(heap);
    uint32_t start = 1;
    for (uint32_t chunk = 1; chunk - start < count && chunk < MAX_CHUNKS; chunk++) {
        bool takeable = chunk < end ? is_takeable(heap, &map, chunk, period) &&
                                          !heap->shared->hints[chunk].holder
                                    : map_state(&map, chunk) == UNIT_FREE;
        if (!takeable)
            start = chunk + 1;
    }
    return start;
}

static bool claim_all(struct heap *heap, uint32_t first, uint32_t count, uint32_t holder,
                      uint32_t period)
{
    uint32_t claimed = 0;
    bool good = true;
    while (good && claimed < count && chunk_claim(heap, first + claimed, holder)) {
        struct map map = chunk_map(heap);
        good = is_takeable(heap, &map, first + claimed++, period);
    }
    if (good && claimed == count)
        return true;
    while (claimed)
        chunk_unclaim(heap, first + --claimed);
    return false;
}

int chunks_claim_free(struct heap *heap, uint32_t count, uint32_t holder, bool ignore_wear,
                      uint32_t *first)
{
    for (;;) {
        uint32_t period = ignore_wear ? 0 : wear_period(heap);
        *first = find_gap(heap, count, period);
        uint64_t end = (uint64_t)*first + count;
        int err = end > chunk_count(heap) ? grow(heap, end) : 0;
        if (err)
            return err;
        if (claim_all(heap, *first, count, holder, period))
            return 0;
    }
}

uint32_t chunks_first_free(const struct heap *heap)
{
    struct map map = chunk_map(heap);
    uint32_t end = chunk_count(heap);
    uint32_t chunk = 1;
    while (chunk < end && map_state(&map, chunk) != UNIT_FREE)
        chunk++;
    return chunk;
}

int chunks_back(struct heap *heap, uint64_t offset, uint64_t length)
{
    if (heap->supply) {
        uint64_t first = offset / CHUNK_SIZE;
        return heap->supply->take(first, (offset + length - 1) / CHUNK_SIZE + 1 - first);
    }
    uint64_t start = offset - offset % SEGMENT_SIZE;
    return media_reserve(&heap->media, MEDIA_CHUNKS, heap->chunks, start,
                         round_up(offset + length, SEGMENT_SIZE) - start);
}

int chunks_zero(struct heap *heap, uint64_t offset, uint64_t length, bool *punched)
{
    uint64_t start = round_up(offset, BLOCK_SIZE);
    uint64_t end = (offset + length) / BLOCK_SIZE * BLOCK_SIZE;
    int err = -EOPNOTSUPP;
    if (length > LARGE_MAX)
        err = media_allocate(&heap->media, MEDIA_CHUNKS, heap->chunks,
                             FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, start, end - start);
    *punched = err != -EOPNOTSUPP;
    if (!*punched) {
        memset(heap->store_base + offset, 0, length);
        return 0;
    }

    if (!err)
        err = chunks_back(heap, start, end - start);
    if (err)
        return err;
    memset(heap->store_base + offset, 0, start - offset);
    memset(heap->store_base + end, 0, offset + length - end);
    return 0;
}
