/* Reading and changing the chunk map and the block maps. */
#include "heap/map.h"

unsigned map_extent_start(struct map *map, uint32_t *unit)
{
    unsigned state = map_state(map, *unit);
    while (state == UNIT_CONTINUED) {
        if (map->bits == EVERY_UNIT_CONTINUED)
            *unit -= *unit % MAP_WORD_UNITS;
        if (*unit == 0)
            return UNIT_DAMAGED;
        state = map_state(map, --*unit);
    }
    return state;
}

void map_set(struct heap *heap, uint64_t offset, uint32_t first, uint32_t count,
             enum unit_state state)
{
    uint64_t end = (uint64_t)first + count;
    for (uint64_t word = first / MAP_WORD_UNITS; word * MAP_WORD_UNITS < end; word++) {
        uint32_t mask = range_bits(word, 2 * (uint64_t)first, 2 * end);
        uint32_t bits = state == UNIT_FREE ? 0 : mask & EVERY_UNIT_CONTINUED;
        if (word == first / MAP_WORD_UNITS) {
            uint32_t shift = first % MAP_WORD_UNITS * 2;
            bits = (bits & ~(3U << shift)) | (uint32_t)state << shift;
        }
        media_update_word(heap->store_base, heap->seed, offset + word * sizeof(uint64_t), mask,
                          bits);
    }
}
