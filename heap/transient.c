/* Making a transient heap. */
#include "heap/transient.h"

#include <stdlib.h>
#include <sys/mman.h>

#include "heap/arena.h"
#include "heap/attach.h"
#include "heap/lease.h"
#include "heap/space.h"

/* Chunk 0 holds the chunk map and nothing else: marked as whole, it is never allocated from. The
 * map is written only as far as it can be used, and a word further, where searches end. */
static int make_chunk_map(struct heap *heap)
{
    if (mprotect(heap->base, FIXED_AREA_END, PROT_READ | PROT_WRITE))
        return fail_errno("no memory for the heap's chunk map");
    uint64_t end = CHUNK_MAP_OFFSET + (heap->reach / MAP_WORD_UNITS + 1) * sizeof(uint64_t);
    for (uint64_t at = CHUNK_MAP_OFFSET; at < end && at < FIXED_AREA_END; at += sizeof(uint64_t))
        *(uint64_t *)(void *)(heap->base + at) =
            word_make(heap->seed, at, at == CHUNK_MAP_OFFSET ? UNIT_WHOLE : 0);
    return 0;
}

static int attach_transient(struct heap *heap)
{
    struct shared *shared = heap->shared;
    heap->store_base = heap->base;
    heap->seed = (uintptr_t)heap->base;
    heap->media.failure = &shared->resume.failure;
    heap->media.mode = shared->mode = LOG_PROCESS;
    heap->attached = shared->recovered = true;
    shared->epoch = 1;
    shared->chunk_count = 1;
    shared->wear_delay_ms = (uint32_t)heap->wear_delay_ms;
    int err = make_chunk_map(heap);
    return err ? err : lease_begin(heap);
}

int heap_open_transient(const struct chunk_supply *supply, struct heap **result, uint32_t *reach)
{
    struct heap *heap;
    int err = heap_new(&(struct heap_options){.durability = DURABILITY_PROCESS}, &heap);
    if (err)
        return err;
    static char path[] = "the transient heap";
    heap->path = path;
    heap->supply = supply;

    err = attach_read_settings(heap);
    if (!err)
        err = space_create(heap, 0);
    if (!err)
        err = shared_create_transient(heap);
    if (!err)
        err = attach_transient(heap);
    if (err) {
        arenas_destroy(heap);
        shared_close(heap);
        space_destroy(heap);
        free(heap);
        return err;
    }
    *result = heap;
    *reach = heap->reach;
    return 0;
}
