/* The heap's on-media records, and the functions that check them. All fields are little-endian.
 * docs/format.md describes them byte by byte. */
#ifndef HEAP_FORMAT_H
#define HEAP_FORMAT_H

#include <assert.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ && sizeof(void *) == 8,
              "nvheap needs a 64-bit little-endian machine");

#define SUPERBLOCK_FILE "superblock"
#define CHUNKS_FILE "chunks"
#define LOG_FILE "log"
#define SHARED_FILE "shared"
#define PINS_FILE "pins"
#define OBJECTS_DIRECTORY "objects"
#define CREATING_FILE "nvheap.creating"   /* present while the heap is being made */
#define FEATURES_FILE "nvheap.features"   /* made by a later version before it uses a feature */
#define REPAIRING_FILE "nvheap.repairing" /* present while a repair is being written */

#define LINE_SIZE UINT64_C(64)
#define BLOCK_SIZE UINT64_C(4096)
#define CHUNK_SIZE (UINT64_C(4) << 20)
#define CHUNK_BLOCKS 1024U
#define MAX_CHUNKS (1U << 20)
#define HEAP_MAX_SIZE (MAX_CHUNKS * CHUNK_SIZE)

#define SMALL_MAX UINT64_C(8192)
#define LARGE_MAX (UINT64_C(2) << 20)

/* Fixed places in chunk 0. */
#define SUPERBLOCK_COPY_OFFSET BLOCK_SIZE
#define ROOT_AREA_OFFSET (2 * BLOCK_SIZE) /* for the modules above; zero in a new heap */
#define ROOT_AREA_SIZE (6 * BLOCK_SIZE)
#define CHUNK_MAP_OFFSET (ROOT_AREA_OFFSET + ROOT_AREA_SIZE)
#define CHUNK_MAP_SIZE ((uint64_t)MAX_CHUNKS / MAP_WORD_UNITS * 8)
#define FIXED_AREA_END (CHUNK_MAP_OFFSET + CHUNK_MAP_SIZE)

static inline uint64_t round_up(uint64_t value, uint64_t unit)
{
    return (value + unit - 1) / unit * unit;
}

static inline uint64_t smaller(uint64_t left, uint64_t right)
{
    return left < right ? left : right;
}

static inline uint64_t larger(uint64_t left, uint64_t right)
{
    return left > right ? left : right;
}

/* XXH3 of some bytes, bound to one heap and to the place where they lie. */
uint64_t checksum(uint64_t seed, uint64_t position, const void *bytes, size_t length);

/* ---- Superblock: written once. Every version keeps the size and the first three fields. */

#define FORMAT_VERSION 1U
#define SUPERBLOCK_MAGIC "NVHEAP\r\n"

struct superblock {
    char magic[8];
    uint64_t checksum; /* of all that follows, with seed and position 0 */
    uint32_t version;
    uint32_t unused;
    uint64_t compatible;   /* features that anyone may ignore */
    uint64_t read_only;    /* features that a writer must know */
    uint64_t incompatible; /* features that a reader must know */
    uint64_t seed;
    uint64_t created; /* seconds since 1970 */
};
static_assert(sizeof(struct superblock) == LINE_SIZE, "on-media size");

void superblock_seal(struct superblock *superblock);
bool superblock_valid(const struct superblock *superblock);

/* ---- Checked words: 32 bits of state below a 32-bit checksum. One atomic store changes both, so
 * they need no lock and cannot tear. A word of zeros is never valid. */

uint64_t word_make(uint64_t seed, uint64_t position, uint32_t bits);

static inline bool word_valid(uint64_t seed, uint64_t position, uint64_t word)
{
    return word == word_make(seed, position, (uint32_t)word);
}

/* ---- Maps: checked words with two bits a unit. The chunk map's units are chunks. A divided chunk
 * has a block map behind its header, whose units are its blocks. */

enum unit_state {
    UNIT_FREE,
    UNIT_DIVIDED,   /* a chunk of blocks, or the first block of a run */
    UNIT_CONTINUED, /* belongs to the extent before it */
    UNIT_WHOLE,     /* the first unit of a huge or large allocation */
};

#define MAP_WORD_UNITS 16U
#define BLOCK_MAP_OFFSET LINE_SIZE /* within its chunk */
#define BLOCK_MAP_WORDS (CHUNK_BLOCKS / MAP_WORD_UNITS)

/* Blocks before this one hold the chunk's own records, and stay UNIT_FREE in its map. */
static inline uint32_t first_usable_block(uint32_t chunk)
{
    return chunk ? 1 : (uint32_t)(FIXED_AREA_END / BLOCK_SIZE);
}

/* ---- Headers: the first line of every divided chunk, run, large and huge allocation. */

enum header_type { HEADER_CHUNK = 1, HEADER_RUN, HEADER_LARGE, HEADER_HUGE };

/* What an allocation holds. A run holds one kind, so a scan can find every record of a kind
 * without looking at anyone's data. */
enum block_kind {
    KIND_ANONYMOUS, /* a program's own */
    KIND_OBJECT,    /* an object's header, and its data if packed */
    KIND_ENTRY,     /* an object's table entry */
    KIND_NAME,
    KIND_INDEX,
    KIND_ATTRIBUTE,
    KIND_TYPED, /* a program's, behind the prefix that safe pointers keep */
    KIND_COUNT
};

/* Marks space that fsck could not prove free, and that may hold several blocks. */
#define EXTRA_KEPT 1U

#define RUN_WORDS 4U
#define RUN_WORD_SLOTS 32U
#define RUN_MAX_SLOTS (RUN_WORDS * RUN_WORD_SLOTS)
#define RUN_MIN_BLOCKS 2U
#define RUN_MAX_BLOCKS 32U

/* A run's slots and a large allocation's data follow the header. Huge data starts a block in. */
struct header {
    uint64_t checksum; /* of the fields up to `active` */
    uint8_t type;
    uint8_t kind;
    uint16_t slots; /* of a run */
    uint32_t units; /* blocks of a run or large allocation; chunks otherwise */
    uint64_t size;  /* of a slot, or of the data; a multiple of LINE_SIZE */
    uint64_t extra; /* a chunk's: the seed; a large or huge allocation's: 0 or EXTRA_KEPT */
    uint64_t active[RUN_WORDS]; /* checked words, a bit for each slot in use */
};
static_assert(sizeof(struct header) == LINE_SIZE, "on-media size");

static inline uint64_t slot_word_position(uint64_t run, uint32_t word)
{
    return run + offsetof(struct header, active) + word * sizeof(uint64_t);
}

/* Fills in the checksum, and `active` with no slot in use. */
void header_seal(struct header *header, uint64_t seed, uint64_t position);

/* Checks the checksum, and that the fields describe something that fits where it lies.
 * The `active` words are checked apart, with word_valid. */
bool header_valid(const struct header *header, uint64_t seed, uint64_t position);

/* What a divided chunk starts with. */
struct chunk_start {
    struct header header;
    uint64_t block_map[BLOCK_MAP_WORDS];
};

/* Makes one with every block free. */
void chunk_start_make(struct chunk_start *start, uint64_t seed, uint64_t position);

/* ---- Log: two anchors, a block each, then the records of the anchors' epoch. */

#define LOG_ANCHORS 2U
#define LOG_RECORDS_OFFSET (LOG_ANCHORS * BLOCK_SIZE)
#define LOG_LANES 32U
#define LOG_LANE_SIZE (UINT64_C(128) << 10)
#define LOG_SIZE (LOG_RECORDS_OFFSET + LOG_LANES * LOG_LANE_SIZE)

/* How the epoch's records are written. LOG_DISK uses all the space as a single lane. */
enum log_mode { LOG_CLOSED, LOG_DISK, LOG_PMEM, LOG_PMEM_EMULATED, LOG_PROCESS };

/* An anchor is one word: 40 bits of epoch, 4 of mode, 20 of checksum, from the top down. */
uint64_t anchor_make(uint64_t seed, uint64_t epoch, enum log_mode mode);
bool anchor_read(uint64_t seed, uint64_t anchor, uint64_t *epoch, enum log_mode *mode);

/* Starts on a line. Its entries follow. */
struct log_record {
    uint64_t checksum; /* of the rest; the position is epoch << 24 | offset in the file */
    uint64_t sequence; /* orders the records of different lanes */
    uint32_t length;   /* with this header; a multiple of 8 */
    uint32_t durable;  /* bytes of the lane that were on the medium when this was written */
};
static_assert(sizeof(struct log_record) == 24, "on-media size");

enum entry_type {
    ENTRY_STORE = 1,   /* `count` bytes follow, to be stored at `target` */
    ENTRY_PUBLISH,     /* the same, but they are in place already: only a replay stores them */
    ENTRY_SLOT,        /* slot `count` of the run at `target` becomes active if `value` is 1 */
    ENTRY_BLOCKS,      /* `count` blocks from offset `target` become an extent of state `value` */
    ENTRY_CHUNKS,      /* the same for chunks */
    ENTRY_FILE_STORE,  /* a file number and `count` bytes follow, to be stored at `target` in it */
    ENTRY_FILE_CREATE, /* backing file `target` exists */
    ENTRY_FILE_REMOVE, /* backing file `target` does not */
    ENTRY_SPILL,       /* alone in its record: the real one, of `count` bytes, lies at `target` */
};

/* What follows an entry is padded with zeros to a multiple of 8. */
struct log_entry {
    uint8_t type;
    uint8_t value;
    uint16_t rested; /* 1 if what it frees needs no wear delay; a replay ignores it */
    uint32_t count;
    uint64_t target;
};
static_assert(sizeof(struct log_entry) == 16, "on-media size");

/* With what follows it. */
static inline uint64_t entry_size(const struct log_entry *entry)
{
    if (entry->type == ENTRY_STORE || entry->type == ENTRY_PUBLISH)
        return sizeof *entry + round_up(entry->count, 8);
    if (entry->type == ENTRY_FILE_STORE)
        return sizeof *entry + sizeof(uint64_t) + round_up(entry->count, 8);
    return sizeof *entry;
}

uint64_t record_checksum(const struct log_record *record, uint64_t seed, uint64_t position);

/* Checks the checksum and every entry, reading no more than `room` bytes. */
bool record_valid(const struct log_record *record, uint64_t room, uint64_t seed, uint64_t position);

/* The same for the record that a spill entry points to, whose position is its heap offset. */
bool spill_valid(const struct log_record *record, const struct log_entry *spill, uint64_t seed);

/* The bytes of the chunk file that an entry changes. False if it changes none. */
bool entry_range(const struct log_entry *entry, uint64_t *offset, uint64_t *length);

#endif
