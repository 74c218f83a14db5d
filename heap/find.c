/* From an offset to its block, through the maps and headers; and walking all blocks of a kind. */
#include "heap/arena.h"
#include "heap/log.h"
#include "heap/map.h"
#include "heap/view.h"

/* The type of header that an extent of the block map calls for. */
static enum header_type type_for(unsigned state)
{
    return state == UNIT_DIVIDED ? HEADER_RUN : HEADER_LARGE;
}

static inline bool read_extent(const struct heap *heap, uint64_t extent, enum header_type type,
                               struct place *place)
{
    place->extent = extent;
    return header_read(heap, extent, &place->header) && place->header.type == type &&
           (type != HEADER_HUGE || extent / CHUNK_SIZE + place->header.units <= chunk_count(heap));
}

/* 0 if the slot of a place in a run is active. */
static inline int check_slot(const struct heap *heap, const struct place *place)
{
    uint32_t bits;
    if (!word_read(heap, slot_word_position(place->extent, place->slot / RUN_WORD_SLOTS), &bits))
        return -EUCLEAN;
    return bits >> place->slot % RUN_WORD_SLOTS & 1 ? 0 : -EINVAL;
}

/* The maps only lead the way here. A header is erased when its extent is freed, so a sound one that
 * covers the offset is proof enough. */
bool place_find_quickly(const struct heap *heap, uint64_t offset, struct place *place)
{
    if (offset < FIXED_AREA_END || !in_chunk_file(heap, offset, 1))
        return false;
    uint32_t chunk = (uint32_t)(offset / CHUNK_SIZE);
    uint32_t block = 0;
    unsigned state = map_guess_start(heap, CHUNK_MAP_OFFSET, &chunk);
    enum header_type type = HEADER_HUGE;
    if (state == UNIT_DIVIDED) {
        block = (uint32_t)(offset % CHUNK_SIZE / BLOCK_SIZE);
        state = map_guess_start(heap, chunk * CHUNK_SIZE + BLOCK_MAP_OFFSET, &block);
        type = type_for(state);
    }
    return state != UNIT_FREE &&
           read_extent(heap, chunk * CHUNK_SIZE + block * BLOCK_SIZE, type, place) &&
           place_locate(place, offset) && (type != HEADER_RUN || !check_slot(heap, place));
}

/* As place_find_active, but sets no message. */
static int find_active(const struct heap *heap, uint64_t offset, struct place *place)
{
    if (offset < FIXED_AREA_END || !heap_contains(heap, offset, 1))
        return -EINVAL;
    uint32_t chunk = (uint32_t)(offset / CHUNK_SIZE);
    struct map map = chunk_map(heap);
    unsigned state = map_extent_start(&map, &chunk);
    uint32_t block = 0;
    enum header_type type = HEADER_HUGE;
    if (state == UNIT_DIVIDED) {
        block = (uint32_t)(offset % CHUNK_SIZE / BLOCK_SIZE);
        map = block_map(heap, chunk);
        state = map_extent_start(&map, &block);
        type = type_for(state);
    }
    if (state == UNIT_FREE)
        return -EINVAL;
    if (state == UNIT_DAMAGED ||
        !read_extent(heap, chunk * CHUNK_SIZE + block * BLOCK_SIZE, type, place))
        return -EUCLEAN;
    if (!place_locate(place, offset))
        return -EINVAL;
    return type == HEADER_RUN ? check_slot(heap, place) : 0;
}

static int explain(const struct heap *heap, uint64_t offset, int err)
{
    if (err == -EUCLEAN)
        return fail(EUCLEAN,
                    "the allocator's record of offset %#zx is damaged; run nvheap-fsck on %s",
                    (size_t)offset, heap->path);
    if (!heap_contains(heap, offset, 1))
        return fail(EINVAL, "the address is outside the heap");
    return fail(EINVAL,
                "offset %#zx is in no allocated block: it is free already, or never was one",
                (size_t)offset);
}

int place_find_active(struct heap *heap, uint64_t offset, struct place *place)
{
    int err = find_active(heap, offset, place);

    /* Another process's activation may not be in place yet. */
    if (err && !log_applied(heap, heap->shared->tail)) {
        err = log_flush(heap);
        if (err)
            return err;
        err = find_active(heap, offset, place);
    }
    return err ? explain(heap, offset, err) : 0;
}

int place_find(struct heap *heap, uint64_t offset, struct place *place)
{
    if (!find_active(heap, offset, place) || arena_find(heap, offset, place))
        return 0;
    return place_find_active(heap, offset, place);
}

int heap_find(struct heap *heap, uint64_t offset, struct block *block)
{
    struct place place;
    int err = heap_enter(heap);
    if (!err && !place_find_quickly(heap, offset, &place))
        err = place_find(heap, offset, &place);
    if (!err)
        *block = place.block;
    return err;
}

/* ---- Whose a byte is */

static bool in_program_data(const struct block *block, uint64_t offset)
{
    return block->kind == KIND_TYPED || takes_links(block, offset);
}

bool view_is_metadata(const struct heap *heap, uint64_t offset)
{
    if (offset < FIXED_AREA_END)
        return true;
    if (!heap_contains(heap, offset, 1))
        return false;
    if (offset % CHUNK_SIZE < BLOCK_SIZE) {
        unsigned state = chunk_state(heap, (uint32_t)(offset / CHUNK_SIZE));
        if (state == UNIT_DIVIDED || state == UNIT_WHOLE)
            return true;
    }
    struct place place = {0};
    int err = find_active(heap, offset, &place);
    if (err == -EUCLEAN || !place.extent)
        return false;
    return !kind_holds_data(place.header.kind) || offset < place.extent + LINE_SIZE ||
           (!err && !in_program_data(&place.block, offset));
}

/* Reservations are looked at first, so that a block on its way to being active is not missed. */
bool view_is_data(struct heap *heap, uint64_t offset)
{
    struct place place;
    int err =
        arena_find(heap, offset, &place) && place.reserved ? 0 : find_active(heap, offset, &place);
    return err ? err == -EUCLEAN : in_program_data(&place.block, offset);
}

/* ---- Walking */

struct walk {
    struct heap *heap;
    enum block_kind kind;
    int (*visit)(const struct block *block, void *argument);
    void *argument;
};

/* Slots under a damaged word are passed over: a freed record must not come back to life. */
static int walk_extent(const struct walk *walk, struct place *place)
{
    const struct header *header = &place->header;
    if (header->kind != walk->kind)
        return 0;
    if (header->type != HEADER_RUN) {
        place_locate(place, place->extent + (header->type == HEADER_HUGE ? BLOCK_SIZE : LINE_SIZE));
        return walk->visit(&place->block, walk->argument);
    }
    int result = 0;
    for (uint32_t word = 0; word < RUN_WORDS; word++) {
        uint32_t bits;
        if (!word_read(walk->heap, slot_word_position(place->extent, word), &bits))
            continue;
        for (; !result && bits; bits &= bits - 1) {
            uint64_t slot = word * RUN_WORD_SLOTS + (uint32_t)__builtin_ctz(bits);
            if (place_locate(place, place->extent + LINE_SIZE + slot * header->size))
                result = walk->visit(&place->block, walk->argument);
        }
    }
    return result;
}

/* Where the map is damaged, every block is tried for a header. */
static int walk_chunk(const struct walk *walk, uint32_t chunk)
{
    struct map map = block_map(walk->heap, chunk);
    int result = 0;
    for (uint32_t block = first_usable_block(chunk); !result && block < CHUNK_BLOCKS; block++) {
        unsigned state = map_state(&map, block);
        struct place place = {.extent = chunk * CHUNK_SIZE + block * BLOCK_SIZE};
        if (state == UNIT_FREE || state == UNIT_CONTINUED ||
            !header_read(walk->heap, place.extent, &place.header))
            continue;
        result = walk_extent(walk, &place);
        block += place.header.units - 1;
    }
    return result;
}

int heap_walk(struct heap *heap, enum block_kind kind,
              int (*visit)(const struct block *block, void *argument), void *argument)
{
    struct walk walk = {heap, kind, visit, argument};
    struct map map = chunk_map(heap);
    int result = heap_enter(heap);
    if (!result)
        result = log_flush(heap);
    for (uint32_t chunk = 0; !result && chunk < chunk_count(heap); chunk++) {
        unsigned state = map_state(&map, chunk);
        struct place place;
        if (state == UNIT_FREE || state == UNIT_CONTINUED)
            continue;
        if (state != UNIT_DIVIDED && read_extent(heap, chunk * CHUNK_SIZE, HEADER_HUGE, &place)) {
            result = walk_extent(&walk, &place);
            chunk += place.header.units - 1;
        } else if (state == UNIT_DIVIDED ||
                   (state == UNIT_DAMAGED &&
                    read_extent(heap, chunk * CHUNK_SIZE, HEADER_CHUNK, &place))) {
            result = walk_chunk(&walk, chunk);
        }
    }
    return result;
}
