/* Reading and changing the chunk map and the block maps. */
#ifndef HEAP_MAP_H
#define HEAP_MAP_H

#include "heap/state.h"

/* Beside the values of enum unit_state. */
#define UNIT_DAMAGED 4U

#define EVERY_UNIT_CONTINUED 0xAAAAAAAAU

/* A place in a map. It remembers the last word read, so it shows no later change to that word. */
struct map {
    const struct heap *heap;
    uint64_t offset;
    uint32_t word, bits;
    bool valid;
};

static inline struct map chunk_map(const struct heap *heap)
{
    return (struct map){.heap = heap, .offset = CHUNK_MAP_OFFSET, .word = UINT32_MAX};
}

static inline struct map block_map(const struct heap *heap, uint32_t chunk)
{
    return (struct map){
        .heap = heap, .offset = chunk * CHUNK_SIZE + BLOCK_MAP_OFFSET, .word = UINT32_MAX};
}

static inline uint64_t word_load(const struct heap *heap, uint64_t position)
{
    return *(const _Atomic uint64_t *)(const void *)(heap->base + position);
}

/* Reads a checked word of the chunk file. False if it is damaged. */
static inline bool word_read(const struct heap *heap, uint64_t position, uint32_t *bits)
{
    uint64_t word = word_load(heap, position);
    *bits = (uint32_t)word;
    return word_valid(heap->seed, position, word);
}

static inline unsigned map_state(struct map *map, uint32_t unit)
{
    uint32_t word = unit / MAP_WORD_UNITS;
    if (word != map->word) {
        map->word = word;
        map->valid = word_read(map->heap, map->offset + word * sizeof(uint64_t), &map->bits);
    }
    return map->valid ? map->bits >> unit % MAP_WORD_UNITS * 2 & 3 : UNIT_DAMAGED;
}

static inline unsigned chunk_state(const struct heap *heap, uint32_t chunk)
{
    struct map map = chunk_map(heap);
    return map_state(&map, chunk);
}

/* Moves `unit` back to the start of its extent, and returns the state there. */
unsigned map_extent_start(struct map *map, uint32_t *unit);

/* The same for the map at `offset`, checking no word. UNIT_FREE if there is no start. */
static inline unsigned map_guess_start(const struct heap *heap, uint64_t offset, uint32_t *unit)
{
    uint32_t word = *unit / MAP_WORD_UNITS;
    uint32_t mask = UINT32_MAX >> (30 - *unit % MAP_WORD_UNITS * 2);
    for (;; word--, mask = UINT32_MAX) {
        uint32_t bits = (uint32_t)word_load(heap, offset + word * sizeof(uint64_t));
        uint32_t starts = (bits ^ EVERY_UNIT_CONTINUED) & mask;
        if (starts) {
            uint32_t last = (31 - (uint32_t)__builtin_clz(starts)) / 2;
            *unit = word * MAP_WORD_UNITS + last;
            return bits >> last * 2 & 3;
        }
        if (!word)
            return UNIT_FREE;
    }
}

/* Makes `count` units one extent, or frees them. Only applying the log does this. */
void map_set(struct heap *heap, uint64_t offset, uint32_t first, uint32_t count,
             enum unit_state state);

/* Copies and checks the header at `position`, without its `active` words. */
static inline bool header_read(const struct heap *heap, uint64_t position, struct header *header)
{
    memcpy(header, heap->base + position, offsetof(struct header, active));
    return header_valid(header, heap->seed, position);
}

/* The slots in use in one word of a run. Damage counts as all. */
static inline uint32_t run_active(const struct heap *heap, uint64_t run, uint32_t word)
{
    uint32_t bits;
    return word_read(heap, slot_word_position(run, word), &bits) ? bits : UINT32_MAX;
}

static inline bool run_is_empty(const struct heap *heap, uint64_t run)
{
    uint64_t any = 0;
    for (uint32_t word = 0; word < RUN_WORDS; word++)
        any |= word_load(heap, slot_word_position(run, word));
    for (uint32_t word = 0; !(uint32_t)any && word < RUN_WORDS; word++)
        any = run_active(heap, run, word); /* which checks it too */
    return !(uint32_t)any;
}

#endif
