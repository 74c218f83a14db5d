/* Giving empty chunks back to the file system. */
#include <fcntl.h>

#include "heap/arena.h"
#include "heap/chunk.h"
#include "heap/log.h"
#include "heap/map.h"
#include "heap/record.h"

/* So many chunks share one record and one checkpoint. */
#define BATCH 256U

struct batch {
    uint32_t count;
    uint32_t chunks[BATCH];
};

static int punch(struct heap *heap, uint32_t first, uint32_t count)
{
    if (heap->supply) {
        heap->supply->give_back(first, count);
        return 0;
    }
    int err = media_allocate(&heap->media, MEDIA_CHUNKS, heap->chunks,
                             FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, first * CHUNK_SIZE,
                             count * CHUNK_SIZE);
    /* Without holes the chunks are still free for the heap's own use. */
    return err == -EOPNOTSUPP || err == -ENOSPC ? 0 : err;
}

/* The caller holds the chunk, so no run comes or goes. The search starts where the last one ended,
 * so that emptying a chunk run by run does not take quadratic time. */
bool chunk_is_empty(struct heap *heap, uint32_t chunk)
{
    struct chunk_hint *hint = &heap->shared->hints[chunk];
    struct map map = block_map(heap, chunk);
    uint32_t start = hint->busy;
    for (uint32_t i = 0; i < CHUNK_BLOCKS; i++) {
        uint32_t block = (start + i) % CHUNK_BLOCKS;
        unsigned state = map_state(&map, block);
        if (state == UNIT_FREE || state == UNIT_CONTINUED)
            continue;
        if (state != UNIT_DIVIDED || !run_is_empty(heap, chunk * CHUNK_SIZE + block * BLOCK_SIZE)) {
            hint->busy = (uint16_t)block;
            return false;
        }
    }
    return true;
}

static void unflag(struct heap *heap, uint32_t chunk)
{
    heap->shared->emptied[chunk / 64] &= ~(UINT64_C(1) << chunk % 64);
}

/* Claims a flagged chunk if it can go back. One that is held keeps its flag, for when it is not. */
static bool claim_if_empty(struct heap *heap, uint32_t chunk)
{
    if (!chunk_claim(heap, chunk, holder_of(heap, HOLDER_BRIEF)))
        return false;
    unflag(heap, chunk);
    unsigned state = chunk_state(heap, chunk);
    if (state == UNIT_FREE ? heap->shared->hints[chunk].dirty
                           : state == UNIT_DIVIDED && chunk && chunk_is_empty(heap, chunk) &&
                                 !spares_keep(heap, chunk))
        return true;
    chunk_unclaim(heap, chunk);
    return false;
}

static int free_in_map(struct heap *heap, const struct batch *batch)
{
    struct change change;
    change_begin(&change, heap);
    for (uint32_t i = 0; i < batch->count; i++) {
        uint32_t chunk = batch->chunks[i];
        if (chunk_state(heap, chunk) == UNIT_DIVIDED) {
            record_erase_header(&change, chunk * CHUNK_SIZE);
            record_put(&change,
                       (struct log_entry){.type = ENTRY_CHUNKS,
                                          .value = UNIT_FREE,
                                          .count = 1,
                                          .target = chunk * CHUNK_SIZE},
                       NULL);
        }
    }
    uint64_t position;
    return record_commit(&change, COMMIT_DURABLE, &position);
}

/* A chunk is punched only once it is durably free and no record refers to it: a replay into a hole
 * would need disk space, and one into a reused chunk would do harm. */
static int give_back(struct heap *heap, struct batch *batch)
{
    arenas_await(heap);
    int err = log_await_appliers(heap);
    if (!err)
        err = free_in_map(heap, batch);
    if (!err)
        err = log_checkpoint(heap, heap->shared->epoch);
    err = err < 0 ? err : 0;

    for (uint32_t i = 0, run; !err && i < batch->count; i += run) {
        for (run = 1; i + run < batch->count && batch->chunks[i + run] == batch->chunks[i] + run;)
            run++;
        err = punch(heap, batch->chunks[i], run);
    }
    for (uint32_t i = 0; i < batch->count; i++) {
        struct chunk_hint *hint = &heap->shared->hints[batch->chunks[i]];
        if (!err) {
            hint->dirty = false;
            unflag(heap, batch->chunks[i]);
        } else {
            chunk_flag_emptied(heap, batch->chunks[i]);
        }
        chunk_unclaim(heap, batch->chunks[i]);
    }
    batch->count = 0;
    return err;
}

int chunks_reclaim(struct heap *heap)
{
    struct shared *shared = heap->shared;
    if (!shared->any_emptied || !heap->writable || heap->media.scratch)
        return 0;
    shared->any_emptied = false;

    struct batch batch;
    batch.count = 0;
    int err = 0;
    for (uint32_t word = 0; !err && word * 64 < chunk_count(heap); word++) {
        for (uint64_t bits = shared->emptied[word]; !err && bits; bits &= bits - 1) {
            uint32_t chunk = word * 64 + (uint32_t)__builtin_ctzll(bits);
            arena_release_if_empty(heap, chunk);
            if (claim_if_empty(heap, chunk))
                batch.chunks[batch.count++] = chunk;
            if (batch.count == BATCH)
                err = give_back(heap, &batch);
        }
    }
    return err || !batch.count ? err : give_back(heap, &batch);
}

int chunks_punch_free(struct heap *heap)
{
    struct map map = chunk_map(heap);
    uint32_t end = chunk_count(heap);
    int err = 0;
    for (uint32_t chunk = 1; !err && chunk < end; chunk++) {
        uint32_t first = chunk;
        while (chunk < end && map_state(&map, chunk) == UNIT_FREE)
            chunk++;
        if (chunk > first)
            err = punch(heap, first, chunk - first);
    }
    return err;
}

int chunks_cut_tail(struct heap *heap)
{
    struct map map = chunk_map(heap);
    uint32_t end = chunk_count(heap);
    if (end < MAX_CHUNKS && map_state(&map, end) != UNIT_FREE)
        return 0; /* the file was cut inside a chunk in use, and what is left of that must stay */
    while (end > 1 && map_state(&map, end - 1) == UNIT_FREE)
        end--;
    if (end == chunk_count(heap))
        return 0;
    return media_resize(&heap->media, MEDIA_CHUNKS, heap->chunks, end * CHUNK_SIZE);
}

void chunks_forget(struct heap *heap, uint32_t slot)
{
    for (uint32_t chunk = 0; chunk < heap->shared->chunk_count; chunk++) {
        struct chunk_hint *hint = &heap->shared->hints[chunk];
        if (!holder_has_lease(hint->holder, slot))
            continue;
        hint->current = false;
        hint->scanned = 1;
        if (chunk_state(heap, chunk) == UNIT_FREE)
            hint->dirty = true;
        chunk_flag_emptied(heap, chunk);
        chunk_unclaim(heap, chunk);
    }
    if (heap->shared->mode != LOG_DISK)
        heap->shared->spares_unknown = true;
    heap->shared->any_emptied = true; /* it may have died in a reclaim */
}
