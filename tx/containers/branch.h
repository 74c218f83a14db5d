/* The inner nodes of a tree. A branch is made sorted, and then takes a few entries at its end. When
 * it can take no more, one or two new branches replace it. */
#ifndef TX_CONTAINERS_BRANCH_H
#define TX_CONTAINERS_BRANCH_H

#include "tx/containers/container.h"

/* Which child a search is for: that of a key, that of what comes just before it, or the last. */
enum aim { AIM_AT, AIM_BELOW, AIM_END };

int branch_search(const struct container *container, uint64_t node, const struct key *key,
                  enum aim aim, unsigned *entry, struct edge *child);

int branch_read(const struct container *container, uint64_t node, struct branch_index *index);

/* The entry just after or just before one in the order of keys, or BRANCH_ENTRIES. */
unsigned branch_neighbour(const struct branch_index *index, unsigned entry, bool after);

static inline uint64_t branch_edge(uint64_t node, unsigned entry)
{
    return node + offsetof(struct branch, edges) + entry * sizeof(uint64_t);
}

/* A key that has its own bytes. The one byte more lets it follow the longest key directly. */
struct key_copy {
    size_t size;
    uint8_t bytes[NVH_KEY_MAX + 1];
};

static inline struct key key_of(const struct key_copy *copy)
{
    return (struct key){copy->bytes, copy->size, 0};
}

static inline void key_copy_set(struct key_copy *copy, struct key key)
{
    memmove(copy->bytes, key.bytes, key.size);
    copy->size = key.size;
}

int branch_separator(const struct container *container, uint64_t node, unsigned entry,
                     struct key_copy *separator);

/* What takes the place of a node: `left` alone, or two nodes and the separator of the second. */
struct successors {
    struct edge left, right;
    struct key_copy separator;
};

/* Makes a branch over two successors. */
int branch_create_root(const struct container *container, const struct successors *children,
                       struct edge *root);

/* Puts successors in the place of an entry's child. They are then set to the branch's own, or to no
 * node if the branch stays. */
int branch_replace(const struct container *container, uint64_t node, unsigned entry,
                   struct successors *successors);

/* Makes two neighbouring entries into one that leads to `child`. It allocates nothing. */
int branch_join(const struct container *container, uint64_t node, unsigned first, unsigned second,
                struct edge child);

#endif
