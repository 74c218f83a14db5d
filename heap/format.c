/* Sealing and checking the heap's on-media records. */
#include "heap/format.h"

#include <string.h>

#ifndef XXH_INLINE_ALL
#define XXH_INLINE_ALL
#endif
#include <xxhash.h>

#define ANCHOR_CHECK_BITS 20
#define ANCHOR_MODE_BITS 4

/* For a hash of a known length: inlined whole, it loses its branches. */
#define FLATTEN __attribute__((flatten))

uint64_t checksum(uint64_t seed, uint64_t position, const void *bytes, size_t length)
{
    /* An odd multiplier gives every position a seed of its own. */
    return XXH3_64bits_withSeed(bytes, length, seed + position * UINT64_C(0x9E3779B97F4A7C15));
}

static uint64_t superblock_checksum(const struct superblock *superblock)
{
    size_t start = offsetof(struct superblock, version);
    return checksum(0, 0, (const char *)superblock + start, sizeof *superblock - start);
}

void superblock_seal(struct superblock *superblock)
{
    memcpy(superblock->magic, SUPERBLOCK_MAGIC, sizeof superblock->magic);
    superblock->checksum = superblock_checksum(superblock);
}

bool superblock_valid(const struct superblock *superblock)
{
    return memcmp(superblock->magic, SUPERBLOCK_MAGIC, sizeof superblock->magic) == 0 &&
           superblock->checksum == superblock_checksum(superblock);
}

/* A hash of one number and its position, short enough to be inlined whole. */
static uint64_t checksum_number(uint64_t seed, uint64_t position, uint64_t number)
{
    uint64_t input[2] = {position, number};
    return XXH3_64bits_withSeed(input, sizeof input, seed);
}

uint64_t word_make(uint64_t seed, uint64_t position, uint32_t bits)
{
    uint64_t check = checksum_number(seed, position, bits) >> 32;
    return (check ? check : 1) << 32 | bits;
}

static uint64_t header_checksum(const struct header *header, uint64_t seed, uint64_t position)
{
    size_t start = offsetof(struct header, type);
    return checksum(seed, position, (const char *)header + start,
                    offsetof(struct header, active) - start);
}

void header_seal(struct header *header, uint64_t seed, uint64_t position)
{
    header->checksum = header_checksum(header, seed, position);
    for (uint32_t word = 0; word < RUN_WORDS; word++)
        header->active[word] = word_make(seed, slot_word_position(position, word), 0);
}

static bool header_fits(const struct header *header, uint64_t position)
{
    uint64_t chunk = position / CHUNK_SIZE;
    uint64_t block = position % CHUNK_SIZE / BLOCK_SIZE;
    uint64_t units = header->units;
    bool in_chunk = block >= first_usable_block((uint32_t)chunk) && block + units <= CHUNK_BLOCKS;

    switch (header->type) {
    case HEADER_CHUNK:
        return block == 0 && units == 1;
    case HEADER_RUN:
        return in_chunk && units >= RUN_MIN_BLOCKS && units <= RUN_MAX_BLOCKS && header->size &&
               header->size <= SMALL_MAX && header->slots && header->slots <= RUN_MAX_SLOTS &&
               LINE_SIZE + header->slots * header->size <= units * BLOCK_SIZE;
    case HEADER_LARGE:
        return in_chunk && header->size && header->size <= LARGE_MAX + BLOCK_SIZE &&
               LINE_SIZE + header->size <= units * BLOCK_SIZE;
    case HEADER_HUGE:
        return block == 0 && chunk && chunk + units <= MAX_CHUNKS && header->size &&
               header->size <= HEAP_MAX_SIZE && BLOCK_SIZE + header->size <= units * CHUNK_SIZE;
    default:
        return false;
    }
}

FLATTEN bool header_valid(const struct header *header, uint64_t seed, uint64_t position)
{
    return header->checksum == header_checksum(header, seed, position) &&
           header->kind < KIND_COUNT && header->size % LINE_SIZE == 0 &&
           position % BLOCK_SIZE == 0 && header_fits(header, position);
}

void chunk_start_make(struct chunk_start *start, uint64_t seed, uint64_t position)
{
    start->header = (struct header){.type = HEADER_CHUNK, .units = 1, .extra = seed};
    header_seal(&start->header, seed, position);
    for (uint32_t word = 0; word < BLOCK_MAP_WORDS; word++)
        start->block_map[word] =
            word_make(seed, position + BLOCK_MAP_OFFSET + word * sizeof(uint64_t), 0);
}

uint64_t anchor_make(uint64_t seed, uint64_t epoch, enum log_mode mode)
{
    uint64_t state = epoch << ANCHOR_MODE_BITS | mode;
    uint64_t check = checksum_number(seed, 0, state) >> (64 - ANCHOR_CHECK_BITS);
    return state << ANCHOR_CHECK_BITS | (check ? check : 1);
}

bool anchor_read(uint64_t seed, uint64_t anchor, uint64_t *epoch, enum log_mode *mode)
{
    uint64_t state = anchor >> ANCHOR_CHECK_BITS;
    uint64_t number = state % (1U << ANCHOR_MODE_BITS);
    if (number > LOG_PROCESS)
        return false;
    *epoch = state >> ANCHOR_MODE_BITS;
    *mode = (enum log_mode)number;
    return anchor == anchor_make(seed, *epoch, *mode);
}

uint64_t record_checksum(const struct log_record *record, uint64_t seed, uint64_t position)
{
    size_t start = offsetof(struct log_record, sequence);
    return checksum(seed, position, (const char *)record + start, record->length - start);
}

static bool entry_valid(const struct log_entry *entry)
{
    uint64_t target = entry->target;
    uint64_t count = entry->count;
    if (entry->type == ENTRY_FILE_CREATE || entry->type == ENTRY_FILE_REMOVE)
        return true;
    if (target >= HEAP_MAX_SIZE)
        return false;

    bool extent = count && entry->value <= UNIT_WHOLE && entry->value != UNIT_CONTINUED;
    switch (entry->type) {
    case ENTRY_STORE:
    case ENTRY_PUBLISH:
    case ENTRY_FILE_STORE:
        return count && target + count <= HEAP_MAX_SIZE;
    case ENTRY_SPILL:
        return target % LINE_SIZE == 0 && count >= sizeof(struct log_record);
    case ENTRY_SLOT:
        return target % BLOCK_SIZE == 0 && count < RUN_MAX_SLOTS && entry->value <= 1;
    case ENTRY_BLOCKS:
        return extent && target % BLOCK_SIZE == 0 &&
               target % CHUNK_SIZE / BLOCK_SIZE + count <= CHUNK_BLOCKS;
    case ENTRY_CHUNKS:
        return extent && target && target % CHUNK_SIZE == 0 &&
               target / CHUNK_SIZE + count <= MAX_CHUNKS;
    default:
        return false;
    }
}

bool entry_range(const struct log_entry *entry, uint64_t *offset, uint64_t *length)
{
    uint64_t map = CHUNK_MAP_OFFSET;
    uint64_t first = entry->target / CHUNK_SIZE;
    switch (entry->type) {
    case ENTRY_STORE:
    case ENTRY_PUBLISH:
        *offset = entry->target;
        *length = entry->count;
        return true;
    case ENTRY_SLOT:
        *offset = slot_word_position(entry->target, entry->count / RUN_WORD_SLOTS);
        *length = sizeof(uint64_t);
        return true;
    case ENTRY_BLOCKS:
        map = first * CHUNK_SIZE + BLOCK_MAP_OFFSET;
        first = entry->target % CHUNK_SIZE / BLOCK_SIZE;
        break;
    case ENTRY_CHUNKS:
        break;
    default:
        return false;
    }
    uint64_t words = (first + entry->count - 1) / MAP_WORD_UNITS - first / MAP_WORD_UNITS + 1;
    *offset = map + first / MAP_WORD_UNITS * sizeof(uint64_t);
    *length = words * sizeof(uint64_t);
    return true;
}

/* A spilled record may neither spill again nor store over itself. */
static bool fits_in_spill(const struct log_entry *entry, const struct log_entry *spill)
{
    uint64_t offset;
    uint64_t length;
    return entry->type != ENTRY_SPILL &&
           (!entry_range(entry, &offset, &length) || offset + length <= spill->target ||
            offset >= spill->target + spill->count);
}

static bool contents_valid(const struct log_record *record, const struct log_entry *spill,
                           uint64_t seed, uint64_t position)
{
    if (record->length < sizeof *record || record->length % 8 ||
        record->checksum != record_checksum(record, seed, position))
        return false;

    for (uint64_t at = sizeof *record; at < record->length;) {
        const struct log_entry *entry = (const void *)((const char *)record + at);
        uint64_t left = record->length - at;
        if (left < sizeof *entry || left < entry_size(entry) || !entry_valid(entry))
            return false;
        if (spill ? !fits_in_spill(entry, spill)
                  : entry->type == ENTRY_SPILL && record->length != sizeof *record + sizeof *entry)
            return false;
        at += entry_size(entry);
    }
    return true;
}

bool record_valid(const struct log_record *record, uint64_t room, uint64_t seed, uint64_t position)
{
    return room >= sizeof *record && record->length <= room && record->length <= LOG_LANE_SIZE &&
           contents_valid(record, NULL, seed, position);
}

bool spill_valid(const struct log_record *record, const struct log_entry *spill, uint64_t seed)
{
    return record->length == spill->count && contents_valid(record, spill, seed, spill->target);
}
