/* The object table's on-media records, and the functions that check them.
 *
 * An object is a header, an entry, and a name record for each link. Header and entry can each be
 * rebuilt from the other, and the index and the counters from the records. Every record is whole
 * lines, starts with a checksum bound to its kind and offset, and has its first line zeroed when it
 * is freed. Unused fields are written as zero and ignored. */
#ifndef OBJTABLE_FORMAT_H
#define OBJTABLE_FORMAT_H

#include "heap/format.h"
#include "objtable/objtable.h"

/* Fixed places, a block each. All three are zero until the first writer makes the root directory.
 * The rest of the root area is unused. */
#define COUNTERS_COPIES 2U
#define COUNTERS_OFFSET(copy) (ROOT_AREA_OFFSET + (copy)*BLOCK_SIZE)
#define INDEX_ROOT_OFFSET (ROOT_AREA_OFFSET + COUNTERS_COPIES * BLOCK_SIZE)

#define OBJECT_ID_LIMIT (UINT64_C(1) << 60) /* ids and file numbers are below it, and not 0 */

/* ---- Counters: two equal copies. */

/* A crash can leave backing files with no record, under this many numbers from next_file on. */
#define STRAY_FILES_MAX 64U

struct table_counters {
    uint64_t checksum;
    uint64_t next_id;
    uint64_t next_file;
    uint64_t objects;        /* entries, with the root and the nameless */
    uint64_t nameless;       /* entries with no links */
    uint64_t first_nameless; /* an id, or 0 */
    /* Hints for placing objects in the window. Any values are safe. */
    uint64_t window_cursor, window_used;
};
static_assert(sizeof(struct table_counters) == LINE_SIZE, "on-media size");

void counters_seal(struct table_counters *counters, uint64_t seed, uint64_t offset);
bool counters_valid(const struct table_counters *counters, uint64_t seed, uint64_t offset);

/* ---- Entries: a KIND_ENTRY block each, which never moves. What changes often is in one line. */

struct object_entry {
    uint64_t checksum;
    /* Of a directory, the number of its names. Under OBJECT_LIVE the backing file's size holds
     * instead; otherwise that file is at least this long, and anything beyond is ignored. */
    uint64_t size;
    int64_t mtime, ctime;
    uint32_t mtime_ns, ctime_ns;
    uint32_t links; /* its names; for a directory, 2 and its subdirectories; 0 if nameless */
    uint16_t mode;
    uint16_t flags;    /* OBJECT_* */
    uint64_t header;   /* the offset of its KIND_OBJECT block */
    uint64_t capacity; /* that block's size less the header; bytes past `size` are arbitrary */

    uint64_t id;
    int64_t atime;
    uint32_t atime_ns;
    uint32_t uid, gid, device;
    uint64_t parent;     /* of a directory; the root is its own */
    uint64_t file;       /* if OBJECT_MAPPABLE */
    uint64_t address;    /* in the window, if OBJECT_MAPPABLE and OBJECT_FIXED */
    uint64_t fixed_size; /* if OBJECT_FIXED */

    uint64_t data_checksum;                    /* of a sealed file or a symbolic link */
    uint64_t next_nameless, previous_nameless; /* ids, or 0 */
    uint32_t attribute_bytes;                  /* its attributes' names, each with a terminator */
    uint32_t unused_after_attributes;
    uint64_t journal;    /* of an atomic object: the file with a commit that is not yet copied in */
    uint64_t journal_of; /* of a nameless object whose file is a journal: the atomic object's id */
    uint64_t unused[2];
};
static_assert(sizeof(struct object_entry) == 3 * LINE_SIZE, "on-media size");

bool file_type_valid(uint32_t mode);

void object_entry_seal(struct object_entry *entry, uint64_t seed, uint64_t offset);

/* Checks the checksum, and that the fields agree with each other. */
bool object_entry_valid(const struct object_entry *entry, uint64_t seed, uint64_t offset);

/* An atomic object that is still live takes plain changes. */
static inline bool takes_only_commits(const struct object_entry *entry)
{
    return (entry->flags & (OBJECT_ATOMIC | OBJECT_LIVE)) == OBJECT_ATOMIC;
}

/* The bytes of the window that a fixed, mappable object takes. */
static inline uint64_t window_span(uint64_t fixed_size)
{
    return round_up(fixed_size ? fixed_size : 1, BLOCK_SIZE);
}

/* A data checksum starts at 0 and takes in the data in pieces of this size, the last one shorter.
 * A call may pass several pieces. */
#define DATA_CHECKSUM_PIECE (UINT64_C(64) << 10)
uint64_t data_checksum_add(uint64_t sum, uint64_t seed, const void *bytes, size_t length);

/* ---- Headers: the first line of a KIND_OBJECT block, with any packed data behind it. The fields
 * are copies of the entry's. Nothing but a repair depends on them. */

struct object_header {
    uint64_t checksum;
    uint64_t id;
    uint64_t size;
    uint64_t file;
    uint64_t address;
    uint64_t fixed_size;
    uint16_t mode, flags;
    uint32_t uid, gid, device;
};
static_assert(sizeof(struct object_header) == LINE_SIZE, "on-media size");

/* Makes the sealed header that belongs at entry->header. */
void object_header_from_entry(struct object_header *header, const struct object_entry *entry,
                              uint64_t seed);
bool object_header_valid(const struct object_header *header, uint64_t seed, uint64_t offset);

/* Makes an unsealed entry from the header at the start of `block`. Times, links, parent, data
 * checksum and attribute bytes are left zero, and OBJECT_SEALED is cleared. */
void object_entry_from_header(struct object_entry *entry, const struct object_header *header,
                              const struct block *block);

/* ---- Name records: a link in a directory (KIND_NAME), or an extended attribute (KIND_ATTRIBUTE).
 * The name follows, unterminated, then an attribute's value, then zeros to the end of the line. */

#define ATTRIBUTE_VALUE_MAX 65536U
#define ATTRIBUTE_NAMES_MAX 65536U /* the most that attribute_bytes can be */

struct name_record {
    uint64_t checksum; /* of the rest, to the end of the value */
    uint64_t owner;    /* the directory, or the object that has the attribute */
    uint64_t position; /* name_position(), plus a number that tells colliding names apart */
    uint64_t object;   /* 0 for an attribute */
    uint32_t value_length;
    uint16_t type; /* the object's S_IFMT bits; 0 for an attribute */
    uint8_t name_length;
    uint8_t unused;
};
static_assert(sizeof(struct name_record) == 40, "on-media size");

/* A position is the kind from bit 48 up, 32 bits of the name's hash, and 16 for collisions. */
#define POSITION_KIND_SHIFT 48
#define POSITION_COLLISIONS (UINT64_C(1) << 16)
uint64_t name_position(uint64_t seed, enum block_kind kind, const char *name, size_t length);

static inline const char *name_record_text(const struct name_record *record)
{
    return (const char *)(record + 1);
}

/* The size of the record's block. */
static inline uint64_t name_record_size(const struct name_record *record)
{
    return round_up(sizeof *record + record->name_length + record->value_length, LINE_SIZE);
}

/* For both, the name and value follow `record` in memory. `available` is the bytes that can be read
 * there, at least a line. */
void name_record_seal(struct name_record *record, enum block_kind kind, uint64_t seed,
                      uint64_t offset);
bool name_record_valid(const struct name_record *record, uint64_t available, enum block_kind kind,
                       uint64_t seed, uint64_t offset);

/* ---- The index: one B+ tree of KIND_INDEX blocks, under a root at INDEX_ROOT_OFFSET.
 *
 *     major        minor                   value
 *     KEY_IDS      an object's id          the offset of its entry
 *     an owner     a record's position     the offset of that name record
 *     KEY_WINDOW   an address, negated     the offset of the entry that has the address
 *
 * A node's items are in no order, so that adding one changes few lines. In an inner node the value
 * is a child, which holds the keys from the item's own up to the next higher item's. The lowest
 * item's child also holds any lower keys that belong to the node. Only the root may be empty. */

#define KEY_IDS UINT64_C(0)
#define KEY_WINDOW OBJECT_ID_LIMIT

struct index_key {
    uint64_t major, minor;
};

struct index_item {
    struct index_key key;
    uint64_t value;
};

/* The value of a link's item has 28 bits to spare: those from 42 up, and then the lowest 6. They
 * are a hint, the signed count of lines from the name record to its object's entry, so that the two
 * can be fetched from memory at once. Any hint is safe, and 0 is none. */
#define HINT_SHIFT 42
#define HINT_BITS 28
static_assert(HEAP_MAX_SIZE == UINT64_C(1) << HINT_SHIFT, "no offset reaches a hint");

static inline bool key_is_link(struct index_key key)
{
    return key.major != KEY_IDS && key.major != KEY_WINDOW &&
           key.minor >> POSITION_KIND_SHIFT == KIND_NAME;
}

/* The offset in any item. */
static inline uint64_t item_offset(struct index_item item)
{
    return key_is_link(item.key) ? item.value & (HEAP_MAX_SIZE - LINE_SIZE) : item.value;
}

/* The value of a link's item. */
uint64_t link_value(uint64_t name_offset, uint64_t entry_offset);

/* Where a link's entry may be, or 0. */
uint64_t link_hint(uint64_t value);

#define INDEX_NODE_ITEMS 42U
#define INDEX_MAX_LEVELS 12U

struct index_node {
    uint64_t checksum; /* of the rest, to the end of the items in use */
    uint16_t level;    /* 0 for a leaf */
    uint16_t count;
    uint32_t unused;
    struct index_item items[INDEX_NODE_ITEMS];
};
static_assert(sizeof(struct index_node) == 16 * LINE_SIZE, "on-media size");

static inline __uint128_t key_as_integer(struct index_key key)
{
    return (__uint128_t)key.major << 64 | key.minor;
}

/* One wide comparison, since a branch on unordered items would be a guess. */
static inline bool key_below(struct index_key key, struct index_key other)
{
    return key_as_integer(key) < key_as_integer(other);
}

void index_node_seal(struct index_node *node, uint64_t seed, uint64_t offset);
bool index_node_valid(const struct index_node *node, uint64_t seed, uint64_t offset);

#endif
