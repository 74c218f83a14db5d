/* The B+ tree: finding a leaf, splitting and merging along the way to it, and scanning.
 *
 * A split makes two new nodes and frees the old. Sparse leaves merge, but a branch goes only once
 * it is empty, since merging branches would take space and deleting must not. */
#include <stdlib.h>

#include "tx/containers/branch.h"

static int descend(const struct container *container, const struct key *key, enum aim aim,
                   struct route *route)
{
    struct edge edge = container->root;
    for (route->depth = 0; edge.shape; route->depth++) {
        struct edge child;
        route->steps[route->depth].node = edge.node;
        int err = branch_search(container, edge.node, key, aim, &route->steps[route->depth].index,
                                &child);
        if (err)
            return err;
        if (!child.node || child.shape != edge.shape - 1)
            return container_damaged(container, "the branch", edge.node);
        edge = child;
    }
    route->leaf = edge;
    return 0;
}

static int find(const struct container *container, const struct key *key, struct route *route)
{
    return descend(container, key, AIM_AT, route);
}

/* The separator is the shortest that tells the halves apart. */
static int make_halves(const struct container *container, uint64_t leaf, struct roster *roster,
                       struct successors *halves)
{
    int err = leaf_list(container, leaf, roster);
    if (err)
        return err;
    roster_sort(roster, false);
    unsigned low = roster->count / 2;
    struct key separator = roster->pairs[low].key;
    size_t common = low ? key_common_prefix(roster->pairs[low - 1].key, separator) : separator.size;
    if (common == separator.size)
        return container_damaged(container, "the leaf", leaf);
    separator.size = common + 1;
    key_copy_set(&halves->separator, separator);

    halves->left = halves->right = (struct edge){0};
    err = leaf_create(container, roster->pairs, low, &halves->left.node);
    if (!err)
        err = leaf_create(container, roster->pairs + low, roster->count - low, &halves->right.node);
    return err ? err : node_free(container, leaf);
}

static int split(struct container *container, const struct route *route)
{
    struct roster roster = {0};
    struct successors successors;
    int err = make_halves(container, route->leaf.node, &roster, &successors);
    free(roster.keys);
    for (unsigned depth = route->depth; !err && depth-- && successors.left.node;)
        err = branch_replace(container, route->steps[depth].node, route->steps[depth].index,
                             &successors);
    if (err || !successors.left.node)
        return err;

    struct edge root = successors.left;
    if (successors.right.node)
        err = branch_create_root(container, &successors, &root);
    return err ? err : container_set_root(container, root);
}

/* A root with one child gives way to it. */
static int lower_root(struct container *container)
{
    while (container->root.shape) {
        struct edge root = container->root, child;
        struct branch_index index;
        int err = branch_read(container, root.node, &index);
        if (err || index.count > 1)
            return err;
        err = edge_read(container, root.node, branch_edge(root.node, 0), &child);
        if (!err && child.shape != root.shape - 1)
            err = container_damaged(container, "the branch", root.node);
        if (!err)
            err = node_free(container, root.node);
        if (!err)
            err = container_set_root(container, child);
        if (err)
            return err;
    }
    return 0;
}

/* Gives an entry's keys to its neighbour on one side, if it has one. `leaf` is the entry's child if
 * that has still to be merged, and 0 if the child is gone. */
static int yield(struct container *container, uint64_t node, const struct branch_index *index,
                 unsigned entry, bool after, uint64_t leaf, bool *done)
{
    unsigned other = branch_neighbour(index, entry, after), pairs = 0;
    if (other == BRANCH_ENTRIES)
        return 0;
    struct edge heir;
    int err = edge_read(container, node, branch_edge(node, other), &heir);
    if (!err && leaf)
        err = leaf_merge(container, leaf, heir.node, &pairs);
    if (err || pairs > LEAF_SLOTS)
        return err;

    *done = true;
    err = branch_join(container, node, after ? entry : other, after ? other : entry, heir);
    return err || node != container->root.node ? err : lower_root(container);
}

static int shrink(struct container *container, const struct route *route, unsigned pairs)
{
    uint64_t leaf = pairs ? route->leaf.node : 0;
    int err = pairs ? 0 : node_free(container, route->leaf.node);
    for (unsigned depth = route->depth; !err && depth--;) {
        uint64_t node = route->steps[depth].node;
        unsigned entry = route->steps[depth].index;
        struct branch_index index;
        bool done = false;
        err = branch_read(container, node, &index);
        if (!err)
            err = yield(container, node, &index, entry, false, leaf, &done);
        if (!err && !done)
            err = yield(container, node, &index, entry, true, leaf, &done);
        if (err || done || leaf)
            return err;
        err = node_free(container, node);
    }
    return err || leaf ? err : container_set_root(container, (struct edge){0});
}

static int edges(const struct container *container, struct edge node, uint64_t *position,
                 unsigned *count)
{
    struct branch_index index = {0};
    int err = node.shape ? branch_read(container, node.node, &index) : 0;
    *position = branch_edge(node.node, 0);
    *count = index.count;
    return err;
}

const struct container_type tree_type = {TREE_MAGIC, "tree", 0, find, split, shrink, edges};

/* ---- Scanning. The range narrows with each batch, and each batch descends from the root. */

struct tree_scan {
    struct scan scan;
    bool reverse, bounded; /* whether there is a `high` */
    struct key_copy low, high;
    struct key_copy next; /* the new `low`, or in reverse the new `high` */
};

static bool in_range(const struct tree_scan *cursor, struct key key)
{
    return key_compare(key, key_of(&cursor->low)) >= 0 &&
           (!cursor->bounded || key_compare(key, key_of(&cursor->high)) < 0);
}

/* Sets `next` to the separator at which the route's leaf ends, in the scan's direction. */
static int pass_leaf(const struct container *container, const struct route *route,
                     struct tree_scan *cursor)
{
    for (unsigned depth = route->depth; depth--;) {
        uint64_t node = route->steps[depth].node;
        unsigned entry = route->steps[depth].index;
        if (!cursor->reverse) {
            struct branch_index index;
            int err = branch_read(container, node, &index);
            if (err)
                return err;
            entry = branch_neighbour(&index, entry, true);
        }
        if (!entry || entry == BRANCH_ENTRIES)
            continue;
        int err = branch_separator(container, node, entry, &cursor->next);
        if (err)
            return err;

        /* The range always narrows, so a scan always ends. */
        struct key next = key_of(&cursor->next);
        cursor->scan.batch.last =
            !in_range(cursor, next) || key_compare(next, key_of(&cursor->low)) == 0;
        return 0;
    }
    return 0;
}

/* Keeps the pairs that are in range, in the scan's order. */
static void arrange(const struct tree_scan *cursor, struct roster *roster)
{
    unsigned count = 0;
    for (unsigned i = 0; i < roster->count; i++)
        if (in_range(cursor, roster->pairs[i].key))
            roster->pairs[count++] = roster->pairs[i];
    roster->count = count;
    roster_sort(roster, false);
    for (unsigned i = 0; cursor->reverse && i < count / 2; i++) {
        struct pair pair = roster->pairs[i];
        roster->pairs[i] = roster->pairs[count - 1 - i];
        roster->pairs[count - 1 - i] = pair;
    }
}

static int fetch(struct container *container, void *argument)
{
    struct tree_scan *cursor = argument;
    struct batch *batch = &cursor->scan.batch;
    struct roster *roster = &batch->roster;
    struct key start = key_of(cursor->reverse ? &cursor->high : &cursor->low);
    enum aim aim = !cursor->reverse ? AIM_AT : cursor->bounded ? AIM_BELOW : AIM_END;
    struct route route;
    int err = descend(container, &start, aim, &route);
    if (!err)
        err = tx_confirm(container->tx);
    if (!err)
        err = leaf_list(container, route.leaf.node, roster);
    if (err)
        return err;
    arrange(cursor, roster);
    err = batch_fill(container, batch, roster->pairs, roster->count);
    if (err || batch->count == roster->count)
        return err ? err : pass_leaf(container, &route, cursor);

    batch->last = false;
    key_copy_set(&cursor->next, roster->pairs[batch->count - 1].key);
    if (!cursor->reverse)
        cursor->next.bytes[cursor->next.size++] = 0;
    return 0;
}

static void advance(struct scan *scan)
{
    struct tree_scan *cursor = (struct tree_scan *)scan;
    key_copy_set(cursor->reverse ? &cursor->high : &cursor->low, key_of(&cursor->next));
    cursor->bounded |= cursor->reverse;
}

/* No key can tell a longer bound from its first NVH_KEY_MAX + 1 bytes. */
static void set_bound(struct key_copy *bound, const void *bytes, size_t size)
{
    if (bytes)
        key_copy_set(bound, (struct key){bytes, smaller(size, sizeof bound->bytes), 0});
}

int nvh_tree_scan(nvh_heap *heap, const nvh_tree *tree, const struct nvh_key_range *range,
                  unsigned flags, nvh_pair_visitor *visit, void *arg)
{
    if (flags & ~NVH_SCAN_REVERSE)
        return container_refuse(heap, fail(EINVAL, "unknown flags %#x for a scan", flags));
    struct tree_scan cursor = {.scan = {.fetch = fetch, .advance = advance},
                               .reverse = flags & NVH_SCAN_REVERSE,
                               .bounded = range && range->high};
    if (range) {
        set_bound(&cursor.low, range->low, range->low_size);
        set_bound(&cursor.high, range->high, range->high_size);
    }
    return container_scan(heap, &tree_type, tree, &cursor.scan, visit, arg);
}
