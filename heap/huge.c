/* Reserving huge blocks, which take whole chunks. */
#include <stdlib.h>

#include "heap/arena.h"
#include "heap/chunk.h"

int huge_reserve(struct heap *heap, enum block_kind kind, uint64_t size, bool desperate,
                 uint64_t *offset)
{
    struct huge_reservation *huge = malloc(sizeof *huge);
    if (!huge)
        return fail(ENOMEM, "no memory to reserve a block");
    *huge = (struct huge_reservation){
        .count = (uint32_t)(round_up(BLOCK_SIZE + size, CHUNK_SIZE) / CHUNK_SIZE),
        .size = size,
        .kind = kind};

    int err = heap->supply ? 0 : media_check_room(&heap->media, heap->chunks, size);
    if (!err)
        err = chunks_claim_free(heap, huge->count, holder_of(heap, HOLDER_BRIEF), desperate,
                                &huge->first);
    if (!err && (err = chunks_back(heap, huge->first * CHUNK_SIZE, BLOCK_SIZE + size)))
        chunks_abandon(heap, huge->first, huge->count);
    if (err) {
        free(huge);
        return err;
    }

    *offset = huge->first * CHUNK_SIZE + BLOCK_SIZE;
    pthread_mutex_lock(&heap->arenas->lock);
    LIST_INSERT_HEAD(&heap->arenas->huge, huge, link);
    pthread_mutex_unlock(&heap->arenas->lock);
    return 0;
}

static struct huge_reservation *find_locked(struct heap *heap, uint64_t offset)
{
    struct huge_reservation *huge;
    LIST_FOREACH (huge, &heap->arenas->huge, link)
        if (offset - (huge->first * CHUNK_SIZE + BLOCK_SIZE) < huge->size)
            break;
    return huge;
}

bool huge_find(struct heap *heap, uint64_t offset, struct place *place)
{
    pthread_mutex_lock(&heap->arenas->lock);
    const struct huge_reservation *huge = find_locked(heap, offset);
    if (huge) {
        place->extent = huge->first * CHUNK_SIZE;
        place->header = (struct header){.type = HEADER_HUGE,
                                        .kind = (uint8_t)huge->kind,
                                        .units = huge->count,
                                        .size = huge->size};
        place->reserved = place_locate(place, offset);
    }
    pthread_mutex_unlock(&heap->arenas->lock);
    return huge != NULL;
}

bool huge_end(struct heap *heap, uint64_t offset, bool activated)
{
    pthread_mutex_lock(&heap->arenas->lock);
    struct huge_reservation *huge = find_locked(heap, offset);
    if (huge && offset != huge->first * CHUNK_SIZE + BLOCK_SIZE)
        huge = NULL;
    if (huge)
        LIST_REMOVE(huge, link);
    pthread_mutex_unlock(&heap->arenas->lock);
    if (!huge)
        return false;

    if (!activated)
        chunks_abandon(heap, huge->first, huge->count);
    for (uint32_t i = 0; activated && i < huge->count; i++)
        chunk_unclaim(heap, huge->first + i);
    free(huge);
    return true;
}
