/* Compares the index with what the records call for. The leaves are read in the order in which they
 * lie, which is much quicker than following the tree, and the walk then only puts them in a row. */
#include "cli/fsck/check.h"

struct node {
    uint64_t offset;
    size_t first; /* a leaf holds the wanted items from this one on */
    uint16_t level, count;
};

struct walk {
    ARRAY(struct node) nodes; /* by offset, with the root first */
    size_t items_met, nodes_met;
    bool wrong;
};

/* The keys that belong to a node. */
struct key_range {
    struct index_key low, high;
};

static struct index_node sorted_node(struct check *check, uint64_t offset)
{
    struct index_node node = *(const struct index_node *)image_at(check, offset);
    qsort(node.items, node.count, sizeof(*node.items), compare_items);
    return node;
}

/* How many wanted items have a lower key. */
static size_t rank_of(const struct check *check, struct index_key key)
{
    size_t low = 0, high = items_wanted(check);
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (key_below(item_wanted(check, middle).key, key))
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static bool leaf_right(struct check *check, struct node *node)
{
    struct index_node leaf = sorted_node(check, node->offset);
    node->first = leaf.count ? rank_of(check, leaf.items[0].key) : 0;
    if (leaf.count > items_wanted(check) - node->first)
        return false;
    for (uint32_t i = 0; i < leaf.count; i++) {
        struct index_item wanted = item_wanted(check, node->first + i);
        leaf.items[i].value = item_offset(leaf.items[i]);
        if (memcmp(&leaf.items[i], &wanted, sizeof(wanted)) != 0)
            return false;
    }
    return true;
}

static void take_node(struct check *check, const struct block *block, void *argument)
{
    struct walk *walk = argument;
    const struct index_node *stored = image_at(check, block->offset);
    if (walk->wrong || !block_sound(check, block)) {
        walk->wrong = true;
        return;
    }
    struct node node = {block->offset, 0, stored->level, stored->count};
    walk->wrong = !node.level && !leaf_right(check, &node);
    (void)PUSH(check, walk->nodes, node);
}

static int compare_nodes(const void *left, const void *right)
{
    return ORDER(((const struct node *)left)->offset, ((const struct node *)right)->offset);
}

static bool within(struct key_range range, struct index_key first, struct index_key last)
{
    return !key_below(first, range.low) && key_below(last, range.high);
}

/* The level falls with every step down, and no leaf can be met twice, so the walk ends. */
static bool tree_right(struct check *check, struct walk *walk, const struct node *node,
                       struct key_range range)
{
    walk->nodes_met++;
    if (!node->level) {
        walk->items_met += node->count;
        return node->count && node->first + node->count == walk->items_met &&
               within(range, item_wanted(check, node->first).key,
                      item_wanted(check, walk->items_met - 1).key);
    }

    struct index_node inner = sorted_node(check, node->offset);
    if (!within(range, inner.items[0].key, inner.items[inner.count - 1].key))
        return false;
    for (uint32_t i = 0; i < inner.count; i++) {
        const struct index_item *item = &inner.items[i];
        struct node key = {.offset = item->value};
        const struct node *child = ARRAY_FIND(walk->nodes, &key, compare_nodes);
        struct key_range part = {i ? item->key : range.low,
                                 i + 1 < inner.count ? item[1].key : range.high};
        if (!child || child->level != node->level - 1 || !tree_right(check, walk, child, part))
            return false;
    }
    return true;
}

void pass_index(struct check *check)
{
    if (table_is_unborn(check) || check->survey.index_stale)
        return;

    struct walk walk = {0};
    struct key_range all = {.high = {UINT64_MAX, UINT64_MAX}};
    take_node(check, &(struct block){INDEX_ROOT_OFFSET, BLOCK_SIZE, KIND_INDEX}, &walk);
    blocks_visit(check, KIND_INDEX, take_node, &walk);
    if (!check->error &&
        (walk.wrong || !tree_right(check, &walk, walk.nodes.items, all) ||
         walk.items_met != items_wanted(check) || walk.nodes_met != walk.nodes.count)) {
        found_at(check, PROBLEM_INDEX, 0, "the index");
        check->survey.index_stale = true;
    }
    free(walk.nodes.items);
}
