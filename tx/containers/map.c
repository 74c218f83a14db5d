/* The hash map: extendible hashing, with a trie of small directories in place of one that doubles.
 * A full leaf splits by the next bit of the hash, and sparse twins merge again, so no step of
 * growing or shrinking depends on the map's size. */
#include <stdlib.h>

#include "tx/containers/container.h"

#define MAP_LEVELS (64 / DIRECTORY_BITS)

/* How many edges in a row lead to a leaf of this shape. */
static unsigned run_length(unsigned shape)
{
    return DIRECTORY_EDGES >> shape;
}

/* How many of the hash's top bits the keys of the route's leaf share. */
static unsigned shared_bits(const struct route *route)
{
    return route->depth * DIRECTORY_BITS + route->leaf.shape - DIRECTORY_BITS;
}

static int find(const struct container *container, const struct key *key, struct route *route)
{
    struct edge edge = container->root;
    uint64_t hash = key->hash, holder = container->offset;
    for (route->depth = 0; edge.shape == SHAPE_DIRECTORY; route->depth++, hash <<= DIRECTORY_BITS) {
        if (route->depth == MAP_LEVELS || !edge.node)
            return container_damaged(container, "the directory", holder);
        unsigned index = (unsigned)(hash >> (64 - DIRECTORY_BITS));
        holder = route->steps[route->depth].node = edge.node;
        route->steps[route->depth].index = index;
        int err = edge_read(container, holder, holder + index * sizeof(uint64_t), &edge);
        if (err)
            return err;
    }
    route->leaf = edge;
    if (!edge.node || edge.shape > DIRECTORY_BITS || (!route->depth && edge.shape < DIRECTORY_BITS))
        return container_damaged(container, "the directory", holder);
    return 0;
}

/* Points a run of a directory, the one around `index`, at a node. */
static int set_run(const struct container *container, uint64_t directory, unsigned index,
                   struct edge edge)
{
    unsigned length = edge.shape == SHAPE_DIRECTORY ? 1 : run_length(edge.shape);
    uint64_t position = directory + (index & ~(length - 1)) * sizeof(uint64_t);
    return edges_write(container, directory, position, length, edge);
}

/* Changes where a route leads after `depth` directories. */
static int redirect(struct container *container, const struct route *route, unsigned depth,
                    struct edge edge)
{
    if (!depth)
        return container_set_root(container, edge);
    return set_run(container, route->steps[depth - 1].node, route->steps[depth - 1].index, edge);
}

static int make_halves(const struct container *container, const struct route *route,
                       uint64_t halves[2])
{
    struct roster roster = {0};
    int err = leaf_list(container, route->leaf.node, &roster);
    if (!err) {
        roster_sort(&roster, true);
        unsigned low = 0;
        while (low < roster.count && !(roster.pairs[low].key.hash << shared_bits(route) >> 63))
            low++;
        err = leaf_create(container, roster.pairs, low, &halves[0]);
        if (!err)
            err = leaf_create(container, roster.pairs + low, roster.count - low, &halves[1]);
    }
    free(roster.keys);
    return err ? err : node_free(container, route->leaf.node);
}

static int split(struct container *container, const struct route *route)
{
    if (shared_bits(route) == MAP_LEVELS * DIRECTORY_BITS)
        return fail(EOVERFLOW, "%u keys of the map have the same hash", LEAF_SLOTS + 1);
    uint64_t halves[2], directory;
    int err = make_halves(container, route, halves);
    if (err)
        return err;

    unsigned shape = route->leaf.shape + 1;
    if (shape <= DIRECTORY_BITS) {
        unsigned index = route->steps[route->depth - 1].index, bit = run_length(shape);
        directory = route->steps[route->depth - 1].node;
        err = set_run(container, directory, index & ~bit, (struct edge){halves[0], shape});
        return err ? err
                   : set_run(container, directory, index | bit, (struct edge){halves[1], shape});
    }

    void *bytes;
    err = node_allocate(container, DIRECTORY_EDGES * sizeof(uint64_t), false, &directory, &bytes);
    if (err)
        return err;
    for (unsigned i = 0; i < DIRECTORY_EDGES; i++)
        ((uint64_t *)bytes)[i] =
            edge_encode(container->id, directory, (struct edge){halves[i / run_length(1)], 1});
    return redirect(container, route, route->depth, (struct edge){directory, SHAPE_DIRECTORY});
}

static int shrink(struct container *container, const struct route *route, unsigned pairs)
{
    struct edge leaf = route->leaf;
    unsigned depth = route->depth;
    while (depth && leaf.shape && pairs <= LEAF_SPARSE) {
        uint64_t directory = route->steps[depth - 1].node;
        unsigned index = route->steps[depth - 1].index ^ run_length(leaf.shape);
        struct edge twin;
        int err = edge_read(container, directory, directory + index * sizeof(uint64_t), &twin);
        if (err || twin.shape != leaf.shape)
            return err;
        err = leaf_merge(container, leaf.node, twin.node, &pairs);
        if (err || pairs > LEAF_SLOTS)
            return err;

        leaf = (struct edge){twin.node, twin.shape - 1};
        if (!leaf.shape) {
            leaf.shape = DIRECTORY_BITS;
            depth--;
            err = node_free(container, directory);
        }
        if (!err)
            err = redirect(container, route, depth, leaf);
        if (err)
            return err;
    }
    if (depth || pairs)
        return 0;
    int err = node_free(container, leaf.node);
    return err ? err : container_set_root(container, (struct edge){0});
}

static int edges(const struct container *container, struct edge node, uint64_t *position,
                 unsigned *count)
{
    (void)container;
    *position = node.node;
    *count = node.shape == SHAPE_DIRECTORY ? DIRECTORY_EDGES : 0;
    return 0;
}

const struct container_type map_type = {MAP_MAGIC, "map",  DIRECTORY_BITS, find,
                                        split,     shrink, edges};

/* ---- Scanning, in the order of hashes, which no split or merge disturbs */

struct map_scan {
    struct scan scan;
    uint64_t hash, next_hash; /* the least that is still to come, before and after the batch */
};

static int fetch(struct container *container, void *argument)
{
    struct map_scan *cursor = argument;
    struct batch *batch = &cursor->scan.batch;
    struct roster *roster = &batch->roster;
    struct route route;
    int err = find(container, &(struct key){.hash = cursor->hash}, &route);
    if (!err)
        err = leaf_list(container, route.leaf.node, roster);
    if (err)
        return err;
    roster_sort(roster, true);
    unsigned first = 0;
    while (first < roster->count && roster->pairs[first].key.hash < cursor->hash)
        first++;
    err = batch_fill(container, batch, roster->pairs + first, roster->count - first);

    unsigned end = first + batch->count;
    cursor->next_hash = end < roster->count
                            ? roster->pairs[end].key.hash
                            : (cursor->hash | UINT64_MAX >> shared_bits(&route)) + 1;
    batch->last = !cursor->next_hash;
    return err;
}

static void advance(struct scan *scan)
{
    struct map_scan *cursor = (struct map_scan *)scan;
    cursor->hash = cursor->next_hash;
}

int nvh_map_scan(nvh_heap *heap, const nvh_map *map, nvh_pair_visitor *visit, void *arg)
{
    struct map_scan cursor = {.scan = {.fetch = fetch, .advance = advance}};
    return container_scan(heap, &map_type, map, &cursor.scan, visit, arg);
}
