/* The containers on the medium. Every node and record is an anonymous block.
 *
 * All but the bytes of values is checked when it is read. Checks are seeded with the container's id
 * and the block's offset, so neither another container's node nor a copy of one passes. */
#ifndef TX_CONTAINERS_FORMAT_H
#define TX_CONTAINERS_FORMAT_H

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "heap/format.h"

#define MAP_MAGIC UINT64_C(0x313050414d48564e)  /* "NVHMAP01" */
#define TREE_MAGIC UINT64_C(0x314545525448564e) /* "NVHTREE1" */

struct container_header {
    uint64_t magic;
    uint64_t id;      /* random; it also seeds the hash of keys */
    uint64_t check;   /* the stamp of the magic */
    uint64_t root;    /* an edge */
    uint64_t garbage; /* an edge to a former root, whose nodes are being freed */
    uint64_t reserved[3];
};

static inline uint64_t stamp(uint64_t id, uint64_t offset, uint64_t value)
{
    const uint64_t words[] = {offset, value};
    return XXH3_64bits_withSeed(words, sizeof words, id);
}

/* ---- An edge leads to a node. From bit 0 it has the node's line number, its shape, and a check of
 * both, stamped with the offset of the node or header that holds the edge. Line 0 is no node. */

#define LINE_NUMBER_BITS 36
#define EDGE_BITS (LINE_NUMBER_BITS + 4)
#define CONTAINER_LEVELS 16

struct edge {
    uint64_t node;
    unsigned shape; /* in a tree, the height above the leaves; in a map, see below */
};

static inline uint64_t edge_encode(uint64_t id, uint64_t holder, struct edge edge)
{
    uint64_t bits = edge.node / LINE_SIZE | (uint64_t)edge.shape << LINE_NUMBER_BITS;
    return bits | stamp(id, holder, bits) << EDGE_BITS;
}

/* ---- A record is one pair: this, the key, and the value. */

struct pair_header {
    uint32_t check; /* the stamp of the key's hash and both sizes */
    uint32_t key_size, value_size;
};

/* ---- A leaf is a bucket of a map, or a leaf of a tree. Its slots are in no order. Each is 0, or a
 * record's line number above the low bits of its key's hash. */

#define LEAF_SLOTS 63
#define FINGERPRINT_BITS (64 - LINE_NUMBER_BITS)

struct leaf {
    uint64_t slots[LEAF_SLOTS];
    uint64_t balance; /* brings the sum of the leaf's words to the stamp of LEAF_SLOTS */
};

/* ---- A directory of a map is an array of edges, indexed by the next bits of the hash from the
 * top. An edge's shape is SHAPE_DIRECTORY, or how many of those bits the keys of its leaf share. So
 * a leaf has a run of equal edges. A leaf at the root has the shape DIRECTORY_BITS. */

#define DIRECTORY_BITS 6
#define DIRECTORY_EDGES (1U << DIRECTORY_BITS)
#define SHAPE_DIRECTORY (DIRECTORY_BITS + 1)

/* ---- A branch of a tree has an entry for each child: a head, an edge and a separator, which is
 * the least key that the child may hold. Entry 0 has the empty separator and the head 0. The first
 * entries are sorted. The rest were appended, and no two of them, nor one of them and a sorted one,
 * have the same head. */

#define BRANCH_ENTRIES 56
#define BRANCH_TAIL 8
#define BRANCH_PREFIX 44

/* A head stands for a key that starts with the branch's prefix. From the top, it has the next seven
 * bytes, padded with zeros, and then 1 more than the number of bytes that follow the prefix, or
 * HEAD_PARTIAL if that is more. Keys whose heads differ are in the order of their heads. */
#define HEAD_PARTIAL 9

struct branch_index {
    uint64_t balance; /* brings the sum of this struct's words to the stamp of BRANCH_ENTRIES */
    uint8_t count, sorted, prefix_size, reserved;
    uint32_t size, used; /* bytes of the block, and those before the room for more separators */
    uint8_t prefix[BRANCH_PREFIX]; /* of every separator but the first */
    uint64_t heads[BRANCH_ENTRIES];
};

struct separator {
    uint32_t position; /* of its bytes in the block */
    uint16_t size;
    uint16_t check; /* the low bits of its hash */
};

struct branch {
    struct branch_index index;
    uint64_t edges[BRANCH_ENTRIES];
    struct separator separators[BRANCH_ENTRIES];
};

_Static_assert(sizeof(struct container_header) == LINE_SIZE, "a header is one line");
_Static_assert(sizeof(struct pair_header) == 12, "a record's header has no padding");
_Static_assert(sizeof(struct leaf) == 512, "a leaf is small enough to travel in a log record");
_Static_assert(sizeof(struct branch_index) == 512, "an index is summed as a leaf is");
_Static_assert(sizeof(struct branch) == 1408, "a branch has no padding");

#endif
