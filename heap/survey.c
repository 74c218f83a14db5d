/* Reads the maps, the headers and the leases, with no lock. */
#include "heap/survey.h"

#include <unistd.h>

#include "heap/map.h"

struct survey {
    const struct heap *heap;
    void (*visit)(const struct extent *extent, void *argument);
    void *argument;
};

uint64_t heap_length(const struct heap *heap)
{
    return chunk_count(heap) * CHUNK_SIZE;
}

/* Returns the first unit after `unit` that is not in that state. */
static uint32_t skip_state(struct map *map, uint32_t unit, uint32_t limit, unsigned state)
{
    while (++unit < limit && map_state(map, unit) == state)
        continue;
    return unit;
}

/* Leaves the extent damaged unless its header agrees with the map. */
static void describe(const struct heap *heap, struct extent *extent, enum header_type type)
{
    struct header header;
    if (!header_read(heap, extent->offset, &header) || header.type != type ||
        header.units * (type == HEADER_HUGE ? CHUNK_SIZE : BLOCK_SIZE) != extent->length)
        return;
    extent->kind = header.kind;
    extent->slot_size = header.size;
    if (type != HEADER_RUN) {
        extent->type = type == HEADER_HUGE ? EXTENT_HUGE : EXTENT_LARGE;
        extent->slots = extent->active = 1;
        return;
    }

    uint32_t active = 0;
    for (uint32_t word = 0; word < RUN_WORDS; word++) {
        uint32_t bits;
        if (!word_read(heap, slot_word_position(extent->offset, word), &bits))
            return;
        active += (uint32_t)__builtin_popcount(bits);
    }
    extent->type = EXTENT_RUN;
    extent->slots = header.slots;
    extent->active = smaller(active, header.slots);
}

static void survey_chunk(const struct survey *survey, uint32_t chunk)
{
    uint32_t block = first_usable_block(chunk);
    struct extent extent = {
        .type = EXTENT_RECORDS, .offset = chunk * CHUNK_SIZE, .length = block * BLOCK_SIZE};
    survey->visit(&extent, survey->argument);

    struct map map = block_map(survey->heap, chunk);
    for (uint32_t end; block < CHUNK_BLOCKS; block = end) {
        unsigned state = map_state(&map, block);
        bool starts = state == UNIT_DIVIDED || state == UNIT_WHOLE;
        end = skip_state(&map, block, CHUNK_BLOCKS, starts ? UNIT_CONTINUED : state);
        extent = (struct extent){.type = state == UNIT_FREE ? EXTENT_FREE_BLOCKS : EXTENT_DAMAGED,
                                 .offset = chunk * CHUNK_SIZE + block * BLOCK_SIZE,
                                 .length = (end - block) * BLOCK_SIZE};
        if (starts)
            describe(survey->heap, &extent, state == UNIT_DIVIDED ? HEADER_RUN : HEADER_LARGE);
        survey->visit(&extent, survey->argument);
    }
}

void heap_survey(const struct heap *heap, uint64_t length,
                 void (*visit)(const struct extent *extent, void *argument), void *argument)
{
    struct survey survey = {heap, visit, argument};
    uint32_t count = (uint32_t)(length / CHUNK_SIZE);
    for (uint32_t chunk = 0, end; chunk < count; chunk = end) {
        struct map map = chunk_map(heap);
        unsigned state = map_state(&map, chunk);
        if (state == UNIT_DIVIDED) {
            survey_chunk(&survey, chunk);
            end = chunk + 1;
            continue;
        }
        end = skip_state(&map, chunk, count, state == UNIT_WHOLE ? UNIT_CONTINUED : state);
        struct extent extent = {.type = state == UNIT_FREE ? EXTENT_FREE_CHUNKS : EXTENT_DAMAGED,
                                .offset = chunk * CHUNK_SIZE,
                                .length = (end - chunk) * CHUNK_SIZE};
        if (state == UNIT_WHOLE)
            describe(heap, &extent, HEADER_HUGE);
        visit(&extent, argument);
    }
}

bool heap_next_used(const struct heap *heap, uint64_t limit, uint64_t *start, uint64_t *end)
{
    for (; *start < limit; *start = *end) {
        uint32_t chunk = (uint32_t)(*start / CHUNK_SIZE);
        uint32_t block = (uint32_t)(*start % CHUNK_SIZE / BLOCK_SIZE);
        unsigned state = chunk_state(heap, chunk);
        bool used = state != UNIT_FREE || !chunk;
        uint32_t after = CHUNK_BLOCKS;
        if (state == UNIT_DIVIDED) {
            struct map map = block_map(heap, chunk);
            used = block < first_usable_block(chunk) || map_state(&map, block) != UNIT_FREE;
            for (after = block + 1; after < CHUNK_BLOCKS; after++)
                if (after >= first_usable_block(chunk) &&
                    (map_state(&map, after) != UNIT_FREE) != used)
                    break;
        }
        *end = chunk * CHUNK_SIZE + after * BLOCK_SIZE;
        if (*end > limit)
            *end = limit;
        if (used)
            return true;
    }
    return false;
}

uint64_t heap_written_bytes(const struct heap *heap, uint64_t start, uint64_t end)
{
    uint64_t bytes = 0;
    while (start < end) {
        off_t data = lseek(heap->chunks, (off_t)start, SEEK_DATA);
        off_t hole = data < 0 || (uint64_t)data >= end ? -1 : lseek(heap->chunks, data, SEEK_HOLE);
        if (hole <= data)
            break;
        start = (uint64_t)hole < end ? (uint64_t)hole : end;
        bytes += start - (uint64_t)data;
    }
    return bytes;
}

bool heap_next_attachment(const struct heap *heap, uint32_t *cursor, struct attachment *attachment)
{
    const struct shared *shared = heap->shared;
    uint32_t here = shared->leases[lease_slot(heap->ticket)].namespace_id;
    while (*cursor < shared->lease_limit && *cursor < HEAP_MAX_PROCESSES) {
        const struct lease *lease = &shared->leases[(*cursor)++];
        uint64_t ticket = lease->ticket;
        if (!ticket || ticket == heap->ticket)
            continue;
        *attachment = (struct attachment){.pid = lease->namespace_id == here ? lease->pid : 0,
                                          .writes = lease->writable,
                                          .mounts = shared->mailbox.watcher == ticket,
                                          .snapshots = shared->tracker == ticket};
        return true;
    }
    return false;
}
