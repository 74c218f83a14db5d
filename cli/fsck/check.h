/* What the passes share.
 *
 * They work on the image, a private copy of the chunk file with the log replayed, and each mends
 * there what it finds, so that the next can trust it. That is so even when nothing will be written.
 * No pass allocates a block: what needs one waits in memory for mend.c. */
#ifndef CLI_FSCK_CHECK_H
#define CLI_FSCK_CHECK_H

#include <sys/stat.h>

#include "cli/fsck/array.h"
#include "cli/fsck/pages.h"
#include "cli/fsck/problems.h"
#include "cli/fsck/step.h"
#include "objtable/format.h"
#include "tx/safe/format.h"

struct finding {
    enum problem_id problem;
    uint64_t object, offset;
    char *place; /* NULL until the object's path is known */
    uint64_t size;
};

/* What is remembered of every object. A million of these are most of fsck's memory. */
struct object {
    uint64_t id;
    uint64_t entry; /* its offset; if `unplaced`, an index into check.new_entries */
    uint64_t header;
    uint64_t name; /* the offset of one of its name records, or 0 */
    uint32_t header_checksum;
    uint32_t capacity_lines;                                   /* or UINT32_MAX if there are more */
    uint32_t names, children, subdirectories, attribute_bytes; /* as counted */
    uint16_t mode;
    bool unplaced : 1;   /* its entry has no block yet */
    bool has_header : 1; /* a block is known to be its own */
    bool recount : 1;    /* a fix is why its counts are wrong, so that is no finding */
    bool adopted : 1;    /* it is known to need a name in lost+found */
    bool plain : 1;      /* its entry says: one name, no attributes, and no directory */
    bool mappable : 1, sealed : 1, cramped : 1; /* the last: its block may be too small for it */
    bool visiting : 1, reachable : 1;
};

/* Units whose header is lost. */
struct lost_extent {
    uint64_t start, end;
    uint64_t unit;         /* BLOCK_SIZE or CHUNK_SIZE */
    enum unit_state state; /* UNIT_FREE if the map is lost too, so that it may be several or none */
    bool in_use;           /* its first unit at least is known to be */
};

/* An object that needs a block for its header. */
struct new_header {
    uint64_t id;
    void *data; /* a copy of its packed data, or NULL for zeros */
};

struct new_name {
    struct name_record record;
    char text[LINE_SIZE - sizeof(struct name_record)];
};

/* What one round of the passes learns. */
struct survey {
    ARRAY(uint64_t) extents[KIND_COUNT]; /* the offsets of their headers */
    ARRAY(struct lost_extent) lost;
    ARRAY(struct object) objects;   /* by id */
    ARRAY(struct index_item) items; /* what the index should hold, but for the ids */
    ARRAY(struct object_entry) new_entries;
    ARRAY(struct new_header) new_headers;
    ARRAY(struct new_name) new_names;
    ARRAY(uint64_t) new_roots; /* typed blocks that need one */
    uint64_t blocks[KIND_COUNT], bytes;
    uint64_t next_id, next_file, lost_and_found;
    bool counters_read;
    bool index_stale, counters_stale; /* because of a fix, so that is no finding */
};

struct check {
    const struct fsck_options *options;
    struct fsck_result *result;
    struct heap *heap;
    struct heap_usage usage;
    int directory;
    uint64_t seed;
    int error; /* the first; a pass may end early once there is one, and no other begins */

    char *base;            /* of the image */
    uint32_t chunks;       /* in the image */
    uint64_t stored_bytes; /* what lay beyond this has been cut off */
    uint64_t file_bytes;   /* the chunk file's length */
    size_t mapped_bytes;   /* if the image is a mapping of our own */
    struct pages pages;
    uint64_t resident_limit;
    uint8_t *touched; /* for each chunk: it may have pages in memory */
    uint32_t ticks, bit_searches;

    const char *stage;
    bool proving; /* the passes are judging a repair */
    struct survey survey;
    ARRAY(struct finding) findings;
    ARRAY(struct step) steps;                     /* for files other than the chunk file */
    ARRAY(uint64_t) files_created, files_removed; /* by the log */
    uint64_t backing_bytes;
    ARRAY(void *) owned; /* freed at the end */
};

/* ---- check.c */

void check_out_of_memory(struct check *check);

#define PUSH(check, array, value) (ARRAY_PUSH(array, value) || (check_out_of_memory(check), false))

/* A copy that lasts as long as the check, or NULL. */
void *check_keep(struct check *check, const void *bytes, size_t length);

/* Plans a step, with a copy of its path. */
void check_plan(struct check *check, struct step step);

/* If something of another type is where a file or directory must be, plans to move it aside and
 * returns true. */
bool check_displace(struct check *check, const char *path, mode_t type);

/* False if the pass should stop. */
bool check_progress(struct check *check, uint64_t done, uint64_t total);

/* Looks for the one bit that keeps a record from being `valid`, and sets it right. */
bool check_flip_bit(struct check *check, uint64_t offset, size_t length,
                    bool (*valid)(struct check *check, uint64_t offset, const void *argument),
                    const void *argument);

/* ---- findings.c */

void found_at(struct check *check, enum problem_id problem, uint64_t offset, const char *place, ...)
    __attribute__((format(printf, 4, 5)));
void found_in_block(struct check *check, enum problem_id problem, uint64_t offset, uint64_t size);
void found_in_object(struct check *check, enum problem_id problem, uint64_t id, uint64_t offset);
void found_in_name(struct check *check, enum problem_id problem, uint64_t offset);

/* Gives each finding its place in words, while the image is still there. */
void findings_describe(struct check *check);
void findings_report(struct check *check);

/* ---- image.c */

int image_open(struct check *check);
void image_close(struct check *check);

/* Adds chunks of zeros, up to that many. */
void image_extend(struct check *check, uint32_t chunks);

/* Plans the steps that make the chunk file equal to the image. */
void image_plan(struct check *check);

void image_shed(struct check *check);

/* The way to any byte of the image, which keeps the resident part of it small. */
static inline void *image_at(struct check *check, uint64_t offset)
{
    if (++check->ticks % 256 == 0)
        image_shed(check);
    check->touched[offset / CHUNK_SIZE] = 1;
    return check->base + offset;
}

bool image_is_zero(struct check *check, uint64_t offset, uint64_t length);

/* Whether the file has a sound header there. Unlike a look at the image, this fills in no hole. */
bool image_stores_header(const struct check *check, uint64_t offset);

/* ---- blocks.c: the allocator's records, once pass_space has made them sound */

static inline uint64_t extent_unit(const struct header *header)
{
    return header->type == HEADER_RUN || header->type == HEADER_LARGE ? BLOCK_SIZE : CHUNK_SIZE;
}

static inline enum unit_state extent_state(const struct header *header)
{
    return header->type == HEADER_RUN || header->type == HEADER_CHUNK ? UNIT_DIVIDED : UNIT_WHOLE;
}

/* A large or huge allocation counts as one slot. */
static inline uint32_t extent_slots(const struct header *header)
{
    return header->type == HEADER_RUN ? header->slots : 1;
}

static inline struct block extent_block(const struct header *header, uint64_t offset, uint32_t slot)
{
    offset += header->type == HEADER_HUGE ? BLOCK_SIZE : LINE_SIZE;
    return (struct block){offset + slot * header->size, header->size, header->kind};
}

bool word_sound(struct check *check, uint64_t position);

/* Sets one bit of a checked word right, if that is all it takes. */
bool word_mendable(struct check *check, uint64_t position);

/* Where the map keeps the unit that starts at `offset`, and its number there. */
uint64_t map_word(uint64_t unit, uint64_t offset, uint32_t *index);

/* Records in the map that the units from `start` to `end` are one extent, or are free. */
void map_mark(struct check *check, uint64_t unit, uint64_t start, uint64_t end,
              enum unit_state state);

bool slot_active(const struct header *header, uint32_t slot);
void slot_set(struct check *check, uint64_t run, uint32_t slot, bool active);

/* Whether a block of any kind but KIND_ANONYMOUS starts with a sound record. */
bool block_sound(struct check *check, const struct block *block);

/* The same, after setting one bit right if that is all it takes. */
bool block_mendable(struct check *check, const struct block *block);

typedef void block_visitor(struct check *check, const struct block *block, void *argument);
void blocks_visit(struct check *check, enum block_kind kind, block_visitor *visit, void *argument);

/* Finds the block of that kind, active or not, that starts at `offset`. */
bool block_find(struct check *check, enum block_kind kind, uint64_t offset, struct block *block,
                bool *active);
void block_activate(struct check *check, const struct block *block);
void block_free(struct check *check, enum block_kind kind, uint64_t offset);

/* slots.c: checks the slots of an extent whose header is sound, counts them, and lists it. */
void extent_enter(struct check *check, uint64_t offset);

/* Sorts the lists of extents by offset. */
void extents_sort(struct check *check);

/* ---- objects.c. Adding an object moves the others, and the entries that are unplaced. */

void objects_sort(struct check *check);
struct object *object_find(struct check *check, uint64_t id);
struct object_entry *object_entry(struct check *check, const struct object *object);

/* Remembers the object whose entry is at `offset`, or with 0 has no block yet. Unless its id is the
 * highest, objects_sort must come before the next object_find. */
struct object *object_add(struct check *check, const struct object_entry *entry, uint64_t offset);

/* Adds an object that only the heap's owner can use, with a new id if it has none. */
struct object *object_invent(struct check *check, struct object_entry entry);

/* Seals a changed entry, and writes the header from it. */
void object_seal(struct check *check, const struct object *object);

/* Visits the chosen objects in the order of their entries on the medium, since reading a million at
 * random takes many times longer. No object may be added meanwhile. */
typedef void object_visitor(struct check *check, struct object *object, struct object_entry *entry,
                            void *argument);
void objects_visit(struct check *check, bool (*chosen)(const struct object *object),
                   object_visitor *visit, void *argument);

static inline bool object_is_mappable(const struct object *object)
{
    return object->mappable;
}

/* The bytes of data behind its header. */
static inline uint64_t packed_size(const struct object_entry *entry)
{
    return S_ISDIR(entry->mode) || entry->flags & OBJECT_MAPPABLE ? 0 : entry->size;
}

/* A heap has no table at all until its first writer makes the root. */
bool table_is_unborn(struct check *check);

/* Orders index items by key, for qsort. */
int compare_items(const void *left, const void *right);
void items_sort(struct check *check);

/* All that the index should hold, in order, once the items are sorted. */
size_t items_wanted(const struct check *check);
struct index_item item_wanted(const struct check *check, size_t number);

/* Counts a name record for its directory and its object, or with -1 takes that back. */
void name_count(struct check *check, const struct name_record *record, int step);

/* Frees a name or attribute record. items_prune must follow before the items are used. */
void name_discard(struct check *check, uint64_t offset);
void items_prune(struct check *check);

static inline enum block_kind name_kind(const struct name_record *record)
{
    return (enum block_kind)(record->position >> POSITION_KIND_SHIFT);
}

/* ---- The passes, in order, and what follows them in a repair */

void pass_superblock(struct check *check);
void pass_log(struct check *check);
void pass_space(struct check *check);
void pass_salvage(struct check *check);
void pass_objects(struct check *check);
void pass_files(struct check *check);
void pass_window(struct check *check);
void pass_names(struct check *check);
void pass_tree(struct check *check);
void pass_counts(struct check *check);
void pass_index(struct check *check);
void pass_typed(struct check *check);
void pass_data(struct check *check);

/* Gives blocks to the records that wait for one, and builds a new index if it is stale. */
void mend(struct check *check);

/* ---- pass_superblock.c and pass_log.c */

/* If neither superblock is sound, tries to make one from what else there is. */
bool superblock_recover(const char *directory, struct superblock *superblock);

/* Whether the replay, which touched no backing file, would have made or removed this one. */
bool log_creates(const struct check *check, uint64_t file);
bool log_removes(const struct check *check, uint64_t file);

/* Plans a closed log, and returns its anchor. */
uint64_t log_plan(struct check *check);
bool log_has_anchor(int directory, uint64_t anchor);

#endif
