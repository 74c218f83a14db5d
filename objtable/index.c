/* The index's B+ tree. Every descent lowers the level and narrows the keys that it accepts, so no
 * damage can make it loop or meet a key twice. */
#include "objtable/index.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

/* A node this empty joins a neighbour, if the two leave room to spare. */
#define MERGE_BELOW (INDEX_NODE_ITEMS / 4)
#define MERGED_MAX (INDEX_NODE_ITEMS * 3 / 4)

/* A node as read, with the keys that belong to it: from `low` up to, but without, `high`. */
struct step {
    uint64_t offset;
    struct index_key low, high;
    unsigned chosen; /* the item that the descent took */
    struct index_node node;
};

struct descent {
    struct step steps[INDEX_MAX_LEVELS];
    struct step *leaf;
};

static int damaged(uint64_t offset)
{
    return fail(EUCLEAN, "the index node at offset %" PRIu64 " is damaged; run nvheap-fsck",
                offset);
}

static int compare_items(const void *left, const void *right)
{
    struct index_key first = ((const struct index_item *)left)->key;
    struct index_key second = ((const struct index_item *)right)->key;
    return key_below(second, first) - key_below(first, second);
}

/* Reads the node at step->offset. An inner node's lowest key becomes step->low, so that from here
 * on no item is special. */
static int step_read(struct heap *heap, struct step *step)
{
    struct index_node *node = &step->node;
    if (step->offset % LINE_SIZE || heap_read(heap, step->offset, node, sizeof *node) ||
        !index_node_valid(node, heap_seed(heap), step->offset))
        return damaged(step->offset);

    unsigned lowest = 0;
    for (unsigned i = 0; i < node->count; i++) {
        struct index_key key = node->items[i].key;
        if (key_below(key, step->low) || !key_below(key, step->high))
            return damaged(step->offset);
        if (node->level && key_below(key, node->items[lowest].key))
            lowest = i;
    }
    if (node->level)
        node->items[lowest].key = step->low;
    return 0;
}

/* Reads the child of `parent` that `key` belongs to, and tells which item led there. */
static int step_down(struct heap *heap, const struct step *parent, struct index_key key,
                     struct step *child, unsigned *chosen)
{
    child->low = parent->low;
    child->high = parent->high;
    *chosen = 0;
    for (unsigned i = 0; i < parent->node.count; i++) {
        struct index_key bound = parent->node.items[i].key;
        if (key_below(key, bound)) {
            if (key_below(bound, child->high))
                child->high = bound;
        } else if (!key_below(bound, child->low)) {
            child->low = bound;
            *chosen = i;
        }
    }
    child->offset = parent->node.items[*chosen].value;

    int err = step_read(heap, child);
    if (!err && child->node.level + 1 != parent->node.level)
        return damaged(child->offset);
    return err;
}

/* Ends at the leaf for `key`, whose `chosen` is the key's item, or its count if there is none. */
static int descend(struct heap *heap, struct index_key key, struct descent *descent)
{
    struct step *step = descent->steps;
    step->offset = INDEX_ROOT_OFFSET;
    step->low = (struct index_key){0, 0};
    step->high = (struct index_key){UINT64_MAX, UINT64_MAX};

    int err = step_read(heap, step);
    for (; !err && step->node.level; step++)
        err = step_down(heap, step, key, step + 1, &step->chosen);
    if (err)
        return err;

    step->chosen = 0;
    while (step->chosen < step->node.count &&
           memcmp(&step->node.items[step->chosen].key, &key, sizeof key) != 0)
        step->chosen++;
    descent->leaf = step;
    return 0;
}

static bool has_key(const struct descent *descent)
{
    return descent->leaf->chosen < descent->leaf->node.count;
}

int index_find(struct heap *heap, struct index_key key, uint64_t *value)
{
    struct descent descent;
    int err = descend(heap, key, &descent);
    if (err || !has_key(&descent))
        return err;
    *value = descent.leaf->node.items[descent.leaf->chosen].value;
    return 1;
}

/* The item with the highest key up to `key`, or else with the lowest. */
static const struct index_item *nearest(const struct index_item *items, unsigned count,
                                        struct index_key key)
{
    const struct index_item *best = items;
    __uint128_t least = ~(__uint128_t)0;
    for (const struct index_item *item = items; item < items + count; item++) {
        __uint128_t distance =
            key_as_integer(key) - key_as_integer(item->key); /* huge if it is higher */
        best = distance < least ? item : best;
        least = distance < least ? distance : least;
    }
    if (key_below(key, best->key))
        for (const struct index_item *item = items; item < items + count; item++)
            best = key_below(item->key, best->key) ? item : best;
    return best;
}

uint64_t index_guess(struct heap *heap, struct index_key key)
{
    uint64_t offset = INDEX_ROOT_OFFSET;
    for (unsigned depth = 0; depth < INDEX_MAX_LEVELS && offset % LINE_SIZE == 0; depth++) {
        struct index_node copy;
        const struct index_node *node = heap_peek(heap, offset, &copy, sizeof copy);
        if (!node)
            break;
        for (size_t line = 0; line < sizeof *node; line += LINE_SIZE)
            __builtin_prefetch((const char *)node + line);

        unsigned count = node->count;
        if (count > INDEX_NODE_ITEMS)
            break;
        if (!node->level) {
            for (const struct index_item *item = node->items; item < node->items + count; item++)
                if (item->key.minor == key.minor && item->key.major == key.major)
                    return item->value;
            break;
        }
        offset = nearest(node->items, count, key)->value;
    }
    return 0;
}

int index_range(struct heap *heap, uint64_t major, uint64_t first, uint64_t last,
                struct index_item items[INDEX_NODE_ITEMS])
{
    struct index_key from = {major, first};
    const struct index_key to = {major, last};
    int count = 0;

    while (!count && major <= KEY_WINDOW && !key_below(to, from)) {
        struct descent descent;
        int err = descend(heap, from, &descent);
        if (err)
            return err;

        const struct index_node *leaf = &descent.leaf->node;
        for (unsigned i = 0; i < leaf->count; i++)
            if (!key_below(leaf->items[i].key, from) && !key_below(to, leaf->items[i].key))
                items[count++] = leaf->items[i];
        from = descent.leaf->high;
    }
    if (count > 1)
        qsort(items, (size_t)count, sizeof *items, compare_items);
    return count;
}

static int node_update(struct change *change, uint64_t offset, struct index_node *node)
{
    index_node_seal(node, heap_seed(change->heap), offset);
    return change_update(change, offset, node, sizeof *node);
}

static int node_create(struct change *change, struct index_node *node, uint64_t *offset)
{
    int err = change_allocate(change, KIND_INDEX, sizeof *node, offset);
    if (err)
        return err;
    index_node_seal(node, heap_seed(change->heap), *offset);
    return change_write(change, *offset, node, sizeof *node);
}

static int node_free(struct change *change, uint64_t offset)
{
    static const char zeros[LINE_SIZE];
    change_write(change, offset, zeros, sizeof zeros);
    return change_free(change, KIND_INDEX, offset);
}

int index_reset(struct change *change)
{
    struct index_node root = {0};
    index_node_seal(&root, heap_seed(change->heap), INDEX_ROOT_OFFSET);
    return change_write(change, INDEX_ROOT_OFFSET, &root, sizeof root);
}

/* Shares a full node's items and one more between it and `right`. Ids only ever rise, so a node of
 * them is cut at the new one, and stays full. */
static void split(struct index_node *node, struct index_item item, struct index_node *right)
{
    struct index_item all[INDEX_NODE_ITEMS + 1];
    memcpy(all, node->items, sizeof node->items);
    all[INDEX_NODE_ITEMS] = item;
    qsort(all, INDEX_NODE_ITEMS + 1, sizeof *all, compare_items);

    unsigned kept = (INDEX_NODE_ITEMS + 1) / 2;
    if (item.key.major == KEY_IDS)
        while (kept < INDEX_NODE_ITEMS && !key_below(item.key, all[kept].key))
            kept++;

    *right = (struct index_node){.level = node->level, .count = INDEX_NODE_ITEMS + 1 - kept};
    memcpy(right->items, all + kept, right->count * sizeof *all);
    memcpy(node->items, all, kept * sizeof *all);
    node->count = (uint16_t)kept;
}

/* The root stays where it is, so its lower half moves to a new child. */
static int grow_root(struct change *change, struct index_node *root, struct index_item right)
{
    if (root->level + 1U == INDEX_MAX_LEVELS)
        return fail(ENOSPC, "the index has reached its limit of %u levels", INDEX_MAX_LEVELS);

    struct index_item left = {{0, 0}, 0};
    int err = node_create(change, root, &left.value);
    if (err)
        return err;
    root->level++;
    root->count = 2;
    root->items[0] = left;
    root->items[1] = right;
    return node_update(change, INDEX_ROOT_OFFSET, root);
}

int index_insert(struct change *change, struct index_key key, uint64_t value)
{
    struct descent descent;
    int err = descend(change->heap, key, &descent);
    if (err)
        return err;
    if (has_key(&descent))
        return damaged(descent.leaf->offset);

    struct index_item item = {key, value};
    struct step *step = descent.leaf;
    for (; step->node.count == INDEX_NODE_ITEMS; step--) {
        struct index_node right;
        split(&step->node, item, &right);
        item.key = right.items[0].key;
        err = node_create(change, &right, &item.value);
        if (err)
            return err;
        if (step == descent.steps)
            return grow_root(change, &step->node, item);
        node_update(change, step->offset, &step->node);
    }
    step->node.items[step->node.count++] = item;
    return node_update(change, step->offset, &step->node);
}

static int descend_to_key(struct heap *heap, struct index_key key, struct descent *descent)
{
    int err = descend(heap, key, descent);
    return err || has_key(descent) ? err : damaged(descent->leaf->offset);
}

int index_replace(struct change *change, struct index_key key, uint64_t value)
{
    struct descent descent;
    int err = descend_to_key(change->heap, key, &descent);
    if (err)
        return err;
    descent.leaf->node.items[descent.leaf->chosen].value = value;
    return node_update(change, descent.leaf->offset, &descent.leaf->node);
}

/* Moves the higher of `step` and a neighbour into the lower, if they fit, and leaves the parent's
 * `chosen` at the item that must go. Returns 1 if it did. */
static int merge(struct change *change, struct step *parent, struct step *step)
{
    bool is_last = !key_below(step->high, parent->high);
    if (parent->node.count == 1 || step->node.count >= MERGE_BELOW)
        return 0;

    struct index_key key = step->high;
    if (is_last) {
        key = step->low;
        key.major -= key.minor == 0;
        key.minor--;
    }
    struct step other;
    unsigned chosen;
    if (step_down(change->heap, parent, key, &other, &chosen) || other.offset == step->offset ||
        step->node.count + other.node.count > MERGED_MAX)
        return 0;

    struct step *lower = is_last ? &other : step;
    const struct step *higher = is_last ? step : &other;
    memcpy(lower->node.items + lower->node.count, higher->node.items,
           higher->node.count * sizeof(struct index_item));
    lower->node.count += higher->node.count;
    if (!is_last)
        parent->chosen = chosen;
    node_update(change, lower->offset, &lower->node);
    int err = node_free(change, higher->offset);
    return err ? err : 1;
}

/* While the root has a single child, it takes that child's place. */
static int shrink_root(struct change *change, struct step *root)
{
    struct step child;
    while (root->node.level && root->node.count == 1 &&
           step_down(change->heap, root, root->low, &child, &root->chosen) == 0) {
        root->node = child.node;
        node_free(change, child.offset);
    }
    if (!root->node.count)
        root->node.level = 0;
    return node_update(change, INDEX_ROOT_OFFSET, &root->node);
}

int index_remove(struct change *change, struct index_key key)
{
    struct descent descent;
    int err = descend_to_key(change->heap, key, &descent);
    if (err)
        return err;

    for (struct step *step = descent.leaf;; step--) {
        step->node.items[step->chosen] = step->node.items[--step->node.count];
        if (step == descent.steps)
            return shrink_root(change, step);

        if (!step->node.count) {
            err = node_free(change, step->offset);
        } else {
            err = merge(change, step - 1, step);
            if (!err)
                return node_update(change, step->offset, &step->node);
        }
        if (err < 0)
            return err;
    }
}
