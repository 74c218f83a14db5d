/* What the map and the tree share. Both keep their pairs in the same leaves, and differ only in the
 * nodes that lead a key to its leaf.
 *
 * Nodes are searched through views, so what is seen may be torn by a commit. Every index is
 * bounded and every descent gets lower. A torn node looks damaged, which tx_fail turns into a
 * conflict. */
#ifndef TX_CONTAINERS_CONTAINER_H
#define TX_CONTAINERS_CONTAINER_H

#include <string.h>

#include "tx/containers/format.h"
#include "tx/tx.h"

/* A field of a view, read once, so that the value that was checked is the value that is used. */
#define ONCE(field) (*(const volatile __typeof__(field) *)&(field))

/* A container, for the length of one call in one transaction. */
struct container {
    nvh_tx *tx;
    const struct container_type *type;
    const char *base;
    uint64_t offset, id;
    struct edge root;
};

struct key {
    const uint8_t *bytes;
    size_t size;
    uint64_t hash;
};

/* The way down to a leaf: each inner node, and the edge taken from it. */
struct route {
    unsigned depth;
    struct {
        uint64_t node;
        unsigned index;
    } steps[CONTAINER_LEVELS];
    struct edge leaf;
};

struct container_type {
    uint64_t magic;
    const char *name;
    unsigned root_shape; /* of a leaf that is the root */

    /* The root is not empty. */
    int (*find)(const struct container *container, const struct key *key, struct route *route);
    /* Replaces a full leaf with two new ones. */
    int (*split)(struct container *container, const struct route *route);
    /* Merges a leaf that is down to `pairs`, if it can. It allocates nothing. */
    int (*shrink)(struct container *container, const struct route *route, unsigned pairs);
    /* Where a node's edges lie, and how many there are: none for a leaf. */
    int (*edges)(const struct container *container, struct edge node, uint64_t *position,
                 unsigned *count);
};

extern const struct container_type map_type, tree_type;

/* ---- container.c */

/* Runs `work` in this thread's transaction on the heap, or else in one of its own. */
typedef int container_work(struct container *container, void *argument);
int container_call(nvh_heap *heap, const struct container_type *type, const void *pointer,
                   container_work *work, void *argument);

/* The same before there is a container. */
int container_transact(nvh_heap *heap, int (*body)(nvh_tx *tx, void *argument), void *argument);

/* Reads and checks the header at `offset`. */
int container_enter(struct container *container, nvh_tx *tx, const struct container_type *type,
                    uint64_t offset);

/* Returns an error that was found outside container_call, and makes it stick as that would. */
int container_refuse(nvh_heap *heap, int err);

/* Names the damaged part, and gives EUCLEAN. */
__attribute__((cold)) void container_describe_damage(const struct container *container,
                                                     const char *part, uint64_t offset);

static inline int container_damaged(const struct container *container, const char *part,
                                    uint64_t offset)
{
    container_describe_damage(container, part, offset);
    return -EUCLEAN;
}

static inline int edge_decode(const struct container *container, uint64_t holder, uint64_t word,
                              struct edge *edge)
{
    edge->node = (word & ((UINT64_C(1) << LINE_NUMBER_BITS) - 1)) * LINE_SIZE;
    edge->shape = word >> LINE_NUMBER_BITS & (CONTAINER_LEVELS - 1);
    if (word != edge_encode(container->id, holder, *edge))
        return container_damaged(container, "an edge of the node", holder);
    return 0;
}

int edge_read(const struct container *container, uint64_t holder, uint64_t position,
              struct edge *edge);

/* Sets `count` edges in a row, at most DIRECTORY_EDGES, to the same node. */
int edges_write(const struct container *container, uint64_t holder, uint64_t position,
                unsigned count, struct edge edge);

int container_set_root(struct container *container, struct edge root);

/* tx_allocate for a node or a record, which is protected if the handle asked for that. */
int node_allocate(const struct container *container, uint64_t size, bool zero, uint64_t *node,
                  void **bytes);

static inline int node_free(const struct container *container, uint64_t node)
{
    return tx_free(container->tx, KIND_ANONYMOUS, node);
}

/* The sum of the words of a leaf, or of a branch's index. */
uint64_t node_sum(const void *node);

uint64_t key_hash(const struct container *container, const void *bytes, size_t size);

static inline int key_compare(struct key left, struct key right)
{
    int order = memcmp(left.bytes, right.bytes, smaller(left.size, right.size));
    return order ? order : (left.size > right.size) - (left.size < right.size);
}

static inline size_t key_common_prefix(struct key left, struct key right)
{
    size_t size = 0;
    while (size < left.size && size < right.size && left.bytes[size] == right.bytes[size])
        size++;
    return size;
}

/* ---- leaf.c */

/* A leaf with at most LEAF_SPARSE pairs merges with a neighbour, if it is empty or if together they
 * have at most LEAF_MERGED. */
#define LEAF_SPARSE 15
#define LEAF_MERGED 47

struct pair {
    uint64_t slot; /* the word, not its index */
    struct key key;
    uint32_t value_size;
};

static inline uint64_t slot_record(uint64_t slot)
{
    return (slot >> FINGERPRINT_BITS) * LINE_SIZE;
}

static inline uint64_t pair_value(const struct pair *pair)
{
    return slot_record(pair->slot) + sizeof(struct pair_header) + pair->key.size;
}

/* Makes a record, and gives the word for its slot. */
int pair_create(const struct container *container, const struct key *key, const void *value,
                size_t value_size, uint64_t *slot);

/* Gives a view of a leaf. Sets `*index` to the key's slot and fills in `pair`, or sets it to
 * LEAF_SLOTS. */
int leaf_search(const struct container *container, uint64_t node, const struct key *key,
                struct leaf *scratch, const struct leaf **leaf, unsigned *index, struct pair *pair);

int leaf_read(const struct container *container, uint64_t node, struct leaf *leaf);
unsigned leaf_count(const struct leaf *leaf);

/* The slot after the last in use, or else the first that a deletion left, or else LEAF_SLOTS. */
unsigned leaf_vacancy(const struct leaf *leaf);

/* Changes one slot, both on the medium and in `leaf`. */
int leaf_set(const struct container *container, uint64_t node, struct leaf *leaf, unsigned index,
             uint64_t slot);

int leaf_create(const struct container *container, const struct pair *pairs, unsigned count,
                uint64_t *node);

/* If the two are small enough, appends the pairs of `from` to `into`, frees `from`, and sets
 * `*pairs` to their total. Otherwise it sets it above LEAF_SLOTS. */
int leaf_merge(const struct container *container, uint64_t from, uint64_t into, unsigned *pairs);

/* The pairs of a leaf with copies of their keys. Start it zeroed, and free `keys` at the end. */
struct roster {
    unsigned count;
    struct pair pairs[LEAF_SLOTS];
    uint8_t *keys;
    size_t capacity;
};

int leaf_list(const struct container *container, uint64_t node, struct roster *roster);

/* ---- sort.c */

void roster_sort(struct roster *roster, bool by_hash);

/* ---- pairs.c, lifetime.c and scan.c: the public calls, for either type */

int container_get(nvh_heap *heap, const struct container_type *type, const void *pointer,
                  const void *key, size_t key_size, void *value, size_t capacity, size_t *size);
int container_put(nvh_heap *heap, const struct container_type *type, const void *pointer,
                  const void *key, size_t key_size, const void *value, size_t value_size,
                  unsigned flags);
int container_delete(nvh_heap *heap, const struct container_type *type, const void *pointer,
                     const void *key, size_t key_size);
int container_count(nvh_heap *heap, const struct container_type *type, const void *pointer,
                    uint64_t *count);

int container_protect(nvh_heap *heap, const struct container_type *type, const void *pointer);

int container_is(nvh_heap *heap, const struct container_type *type, const void *data);

/* One of `name` and `link` is NULL. */
int container_open(nvh_heap *heap, const struct container_type *type, const char *name,
                   uint64_t *link, unsigned flags, void **pointer);
int container_clear(nvh_heap *heap, const struct container_type *type, const void *pointer);
int container_destroy(nvh_heap *heap, const struct container_type *type, const char *name,
                      uint64_t *link);

/* Pairs that a scan has copied out of one leaf. */
struct batch {
    struct roster roster;
    unsigned count;
    struct nvh_pair pairs[LEAF_SLOTS];
    uint8_t *values;
    size_t capacity;
    bool last;
};

/* Copies the values of `count` pairs in a row, or of the first few if they are large. It never
 * stops between two keys with one hash. */
int batch_fill(const struct container *container, struct batch *batch, const struct pair *pairs,
               unsigned count);

/* A type's part in a scan. `fetch` fills the batch, and may run more than once. `advance` then
 * moves the cursor past it. */
struct scan {
    struct batch batch;
    container_work *fetch; /* its argument is the scan */
    void (*advance)(struct scan *scan);
};

int container_scan(nvh_heap *heap, const struct container_type *type, const void *pointer,
                   struct scan *scan, nvh_pair_visitor *visit, void *argument);

#endif
