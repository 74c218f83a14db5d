/* The on-media records of safe pointers. docs/format.md describes them byte by byte. */
#ifndef TX_SAFE_FORMAT_H
#define TX_SAFE_FORMAT_H

#include "heap/format.h"

/* ---- Lists. Their heads are words of the root area, each the offset of a typed block or 0. */

#define LISTS_OFFSET (5 * BLOCK_SIZE)
#define TYPE_LISTS 64U
#define ROOT_LISTS 192U
#define WORK_LISTS 16U /* of waiting blocks, and as many of dying ones; each head has a line */

#define ROOT_LISTS_OFFSET (LISTS_OFFSET + TYPE_LISTS * sizeof(uint64_t))
#define WAITING_LISTS_OFFSET (ROOT_LISTS_OFFSET + ROOT_LISTS * sizeof(uint64_t))
#define DYING_LISTS_OFFSET (WAITING_LISTS_OFFSET + WORK_LISTS * LINE_SIZE)
#define LISTS_END (DYING_LISTS_OFFSET + WORK_LISTS * LINE_SIZE)
static_assert(LISTS_END == LISTS_OFFSET + BLOCK_SIZE, "the heads fill one block");

/* ---- The prefix of every block of KIND_TYPED. It is only ever written through the log, and it is
 * erased when the block is freed, so a sound one shows that the block exists. */

enum typed_state {
    TYPED_LIVE = 1, /* counted, and on no list */
    TYPED_WAITING,  /* no pointer is left, but a process held it */
    TYPED_DYING,    /* gone for everyone, with pointers yet to be released */
    TYPED_TYPE,     /* the record of a type */
    TYPED_ROOT,     /* the record of a named root */
};

struct typed_prefix {
    uint32_t checksum;
    uint32_t type;
    uint64_t serial;
    uint8_t size[5];
    uint8_t count[5]; /* its references if it is live; otherwise `previous` / 8 */
    uint8_t next[5];  /* / 8 */
    uint8_t state;
};
static_assert(sizeof(struct typed_prefix) == 32, "on-media size");

#define PREFIX_SIZE sizeof(struct typed_prefix)
#define TYPED_SIZE_MAX ((UINT64_C(1) << 40) - LINE_SIZE)

/* A prefix, unpacked. */
struct typed {
    uint64_t offset; /* of the block */
    enum typed_state state;
    uint32_t type;   /* the hash of its type's name, or of a record's own */
    uint64_t serial; /* tells it from others that had its place; when dying, the pointers passed */
    uint64_t size;   /* of what follows the prefix */
    uint64_t references;
    uint64_t previous, next; /* blocks; the first has its list's head as `previous` */
};

void typed_pack(const struct typed *typed, uint64_t seed, struct typed_prefix *prefix);
bool typed_unpack(const struct typed_prefix *prefix, uint64_t seed, uint64_t offset,
                  struct typed *typed);

static inline uint64_t typed_data(const struct typed *typed)
{
    return typed->offset + PREFIX_SIZE;
}

/* Whether a pointer may lead to it. */
static inline bool typed_is_alive(const struct typed *typed)
{
    return typed->state == TYPED_LIVE || typed->state == TYPED_WAITING;
}

/* A process holds an object by pinning its offset with this bit. */
#define PIN_TYPED (UINT64_C(1) << 59)

/* The head of the list for a record, or of waiting or dying list number `hash`. */
uint64_t list_head(enum typed_state state, uint32_t hash);

/* ---- Records. Each starts with a checksum of the rest, and ends with a name and its NUL. */

#define RECORD_NAME_MAX 255U
#define TYPE_POINTERS_MAX 4096U

struct type_pointer {
    uint32_t offset;
    uint32_t weak;   /* 0 or 1 */
    uint32_t target; /* a type, or 0 for any */
};
static_assert(sizeof(struct type_pointer) == 12, "on-media size");

struct type_record {
    uint64_t checksum;
    uint32_t size;
    uint32_t count;
    struct type_pointer pointers[]; /* by offset */
};
static_assert(sizeof(struct type_record) == 16, "on-media size");

struct root_record {
    uint64_t checksum;
    uint64_t target; /* a strong pointer, never NULL */
    char name[];
};
static_assert(sizeof(struct root_record) == 16, "on-media size");

#define RECORD_SIZE_MAX                                                                            \
    (sizeof(struct type_record) + TYPE_POINTERS_MAX * sizeof(struct type_pointer) +                \
     RECORD_NAME_MAX + 1)
#define ROOT_SIZE_MAX (sizeof(struct root_record) + RECORD_NAME_MAX + 1)

/* Never 0. */
uint32_t name_hash(const char *name);

/* Both take the prefix of a record and the `size` bytes that follow it. */
void typed_record_seal(const struct typed *typed, void *record, uint64_t seed);
bool typed_record_valid(const struct typed *typed, const void *record, uint64_t seed);

/* Whether the pointers are aligned, in order, apart, and within the type. */
bool type_layout_valid(const struct type_record *type);

static inline const char *type_name(const struct type_record *type)
{
    return (const char *)(type->pointers + type->count);
}

/* A strong pointer is the offset of its target's data. A weak one adds the target's serial. */
static inline uint64_t pointer_size(const struct type_pointer *pointer)
{
    return pointer->weak ? 2 * sizeof(uint64_t) : sizeof(uint64_t);
}

/* A block holds an array of its type, through which its pointers are numbered in order. */
static inline uint64_t pointers_in(const struct typed *typed, const struct type_record *type)
{
    return typed->size / type->size * type->count;
}

static inline const struct type_pointer *
pointer_at(const struct typed *typed, const struct type_record *type, uint64_t number, uint64_t *at)
{
    const struct type_pointer *pointer = &type->pointers[number % type->count];
    *at = typed_data(typed) + number / type->count * type->size + pointer->offset;
    return pointer;
}

#endif
