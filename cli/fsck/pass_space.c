/* Holds each map against the headers, so that every chunk and block is free or in one extent.
 * Chunks and blocks are treated alike. Extents that have lost their header go to pass_salvage. */
#include <inttypes.h>

#include "cli/fsck/check.h"

/* Beside the values of enum unit_state: the map's word is damaged. */
#define UNIT_UNKNOWN 4U

struct map_scan {
    struct check *check;
    uint64_t unit, origin;        /* unit 0 is at offset `origin` */
    uint32_t first, count, limit; /* those that can be used, that exist, and that the map has */
    uint8_t *states;
    bool wrong;
};

/* A damaged word is left saying that its units are free, until their extents are marked. */
static void read_map(struct map_scan *scan)
{
    struct check *check = scan->check;
    uint32_t index;
    uint64_t position = map_word(scan->unit, scan->origin, &index);
    uint64_t *word = image_at(check, position);
    for (uint32_t unit = 0; unit < scan->limit; unit += MAP_WORD_UNITS) {
        bool known = word_valid(check->seed, position, *word);
        scan->wrong |= !known;
        if (!known && unit < scan->count && *word)
            known = word_mendable(check, position);
        if (!known) {
            *word = word_make(check->seed, position, 0);
            memset(&scan->states[unit], UNIT_UNKNOWN, MAP_WORD_UNITS);
        }
        for (uint32_t bits = *word, i = 0; bits; bits >>= 2, i++)
            scan->states[unit + i] = bits & 3;
        word++;
        position += sizeof(*word);
    }
}

static uint64_t offset_of(const struct map_scan *scan, uint32_t unit)
{
    return scan->origin + unit * scan->unit;
}

static void mark(struct map_scan *scan, uint32_t unit, uint32_t end, enum unit_state state)
{
    for (uint32_t i = unit; i < end; i++) {
        if (scan->states[i] != (i == unit || state == UNIT_FREE ? state : UNIT_CONTINUED)) {
            scan->wrong = true;
            map_mark(scan->check, scan->unit, offset_of(scan, unit), offset_of(scan, end), state);
            return;
        }
    }
}

static bool header_sound(struct check *check, uint64_t offset, const void *argument)
{
    const struct header *header = image_at(check, offset);
    const struct map_scan *scan = argument;
    return header_valid(header, check->seed, offset) && extent_unit(header) == scan->unit;
}

static bool starts_extent(unsigned state)
{
    return state == UNIT_DIVIDED || state == UNIT_WHOLE;
}

/* Freeing erases a header, so one that is sound is believed, unless the map and another header
 * agree that an extent starts inside it. */
static bool header_holds(const struct map_scan *scan, uint32_t unit)
{
    uint64_t offset = offset_of(scan, unit);
    const struct header *header = image_at(scan->check, offset);
    if (!header_sound(scan->check, offset, scan))
        return false;
    for (uint32_t i = unit + 1; i < unit + header->units && i < scan->count; i++) {
        if (starts_extent(scan->states[i]) && header_sound(scan->check, offset_of(scan, i), scan))
            return false;
    }
    return true;
}

static void scan_blocks(struct check *check, uint32_t chunk);

static uint32_t take_extent(struct map_scan *scan, uint32_t unit)
{
    struct check *check = scan->check;
    uint64_t offset = offset_of(scan, unit);
    const struct header *header = image_at(check, offset);
    uint32_t end = unit + header->units;
    mark(scan, unit, end, extent_state(header));
    if (header->type == HEADER_CHUNK)
        scan_blocks(check, unit);
    else
        extent_enter(check, offset);
    return end;
}

static bool looks_divided(const struct map_scan *scan, uint32_t unit)
{
    if (scan->unit != CHUNK_SIZE)
        return false;
    if (!unit || scan->states[unit] == UNIT_DIVIDED)
        return true;
    if (scan->states[unit] != UNIT_UNKNOWN)
        return false;
    uint64_t offset = offset_of(scan, unit), block = offset + BLOCK_SIZE;
    for (uint32_t word = 0; word < BLOCK_MAP_WORDS; word++) {
        if (word_sound(scan->check, offset + BLOCK_MAP_OFFSET + word * sizeof(uint64_t)))
            return true;
    }
    return header_valid(image_at(scan->check, block), scan->check->seed, block);
}

static uint32_t rebuild_chunk_header(struct map_scan *scan, uint32_t chunk)
{
    struct check *check = scan->check;
    uint64_t offset = offset_of(scan, chunk);
    struct header *header = image_at(check, offset);
    found_at(check, PROBLEM_CHUNK_HEADER, offset, "chunk %" PRIu32, chunk);
    *header = (struct header){.type = HEADER_CHUNK, .units = 1, .extra = check->seed};
    header_seal(header, check->seed, offset);
    mark(scan, chunk, chunk + 1, UNIT_DIVIDED);
    scan_blocks(check, chunk);
    return chunk + 1;
}

static uint32_t take_headless(struct map_scan *scan, uint32_t unit)
{
    bool bounded = starts_extent(scan->states[unit]);
    uint32_t end = unit + 1;
    for (; end < scan->count; end++) {
        unsigned state = scan->states[end];
        if ((state != UNIT_CONTINUED && state != UNIT_UNKNOWN) ||
            header_sound(scan->check, offset_of(scan, end), scan) || looks_divided(scan, end))
            break;
        bounded &= state == UNIT_CONTINUED;
    }
    scan->wrong |= !starts_extent(scan->states[unit]);
    struct lost_extent lost = {offset_of(scan, unit), offset_of(scan, end), scan->unit,
                               bounded ? scan->states[unit] : UNIT_FREE,
                               starts_extent(scan->states[unit])};
    (void)PUSH(scan->check, scan->check->survey.lost, lost);
    return end;
}

/* Returns the unit after the extent, or the free unit, that starts at `unit`. A map can be sound
 * and yet old, if a write to it was lost, so free units are tried for a header too. */
static uint32_t take_unit(struct map_scan *scan, uint32_t unit)
{
    struct check *check = scan->check;
    uint64_t offset = offset_of(scan, unit);
    unsigned state = scan->states[unit];
    if (state == UNIT_FREE && offset && !image_stores_header(check, offset))
        return unit + 1;
    if (header_holds(scan, unit))
        return take_extent(scan, unit);
    if (header_sound(check, offset, scan)) { /* overruled, so never to be believed */
        memset(image_at(check, offset), 0, offsetof(struct header, active));
        scan->wrong = true;
    }
    if (looks_divided(scan, unit))
        return rebuild_chunk_header(scan, unit);
    if (state == UNIT_FREE)
        return unit + 1;

    if (starts_extent(state) &&
        check_flip_bit(check, offset, offsetof(struct header, active), header_sound, scan)) {
        found_in_block(check, PROBLEM_FLIPPED_BIT, offset, LINE_SIZE);
        if (header_holds(scan, unit))
            return take_extent(scan, unit);
    }
    return take_headless(scan, unit);
}

/* Returns the unit after the last one that exists or that an extent reaches. */
static uint32_t scan_map(struct map_scan *scan)
{
    read_map(scan);
    mark(scan, 0, scan->first, UNIT_FREE);
    uint32_t unit = scan->first;
    while (unit < scan->count && !scan->check->error) {
        if (scan->unit == CHUNK_SIZE)
            check_progress(scan->check, unit, scan->count);
        unit = take_unit(scan, unit);
    }
    return unit;
}

static void scan_blocks(struct check *check, uint32_t chunk)
{
    uint8_t states[CHUNK_BLOCKS] = {0};
    struct map_scan scan = {check,
                            BLOCK_SIZE,
                            chunk * CHUNK_SIZE,
                            first_usable_block(chunk),
                            CHUNK_BLOCKS,
                            CHUNK_BLOCKS,
                            states,
                            false};
    scan_map(&scan);
    if (scan.wrong)
        found_at(check, PROBLEM_BLOCK_MAP, scan.origin + BLOCK_MAP_OFFSET, "chunk %" PRIu32, chunk);
}

/* Chunks that lie wholly past the end of the file are given up. */
static bool free_chunks_past_end(struct map_scan *scan, uint32_t end)
{
    static const uint8_t all_free[BLOCK_SIZE];
    bool any = false;
    for (uint32_t chunk = end; chunk < MAX_CHUNKS; chunk++) {
        if (chunk % sizeof(all_free) == 0 &&
            memcmp(&scan->states[chunk], all_free, sizeof(all_free)) == 0) {
            chunk += sizeof(all_free) - 1;
        } else if (scan->states[chunk] != UNIT_FREE && scan->states[chunk] != UNIT_UNKNOWN) {
            map_mark(scan->check, CHUNK_SIZE, offset_of(scan, chunk), offset_of(scan, chunk + 1),
                     UNIT_FREE);
            any = true;
        }
    }
    return any;
}

void pass_space(struct check *check)
{
    uint8_t *states = calloc(MAX_CHUNKS, 1);
    if (!states) {
        check_out_of_memory(check);
        return;
    }
    struct map_scan scan = {check, CHUNK_SIZE, 0, 0, check->chunks, MAX_CHUNKS, states, false};
    uint32_t end = scan_map(&scan);
    bool cut = end > check->chunks;
    cut |= check->stored_bytes < end * CHUNK_SIZE && (end == 1 || states[end - 1] != UNIT_FREE);
    cut |= free_chunks_past_end(&scan, end);
    image_extend(check, end);
    if (cut)
        found_at(check, PROBLEM_CHUNKS_SHORT, 0, "the chunk file");
    if (scan.wrong)
        found_at(check, PROBLEM_CHUNK_MAP, CHUNK_MAP_OFFSET, "the chunk map");
    free(states);
}
