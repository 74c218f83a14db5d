/* Walks the index in order, and compares it with what the records call for. */
#include "cli/fsck/check.h"

struct walk {
    size_t items, nodes; /* met so far */
};

/* The keys that belong to a node. */
struct key_range {
    struct index_key low, high;
};

static bool item_expected(struct check *check, struct walk *walk, const struct index_item *item)
{
    if (walk->items == items_wanted(check))
        return false;
    struct index_item wanted = item_wanted(check, walk->items++);
    return memcmp(item, &wanted, sizeof(wanted)) == 0;
}

/* The level falls with every step down, and every leaf uses up an item, so the walk ends. */
static bool node_right(struct check *check, struct walk *walk, uint64_t offset,
                       struct key_range range)
{
    struct index_node node = *(const struct index_node *)image_at(check, offset);
    qsort(node.items, node.count, sizeof(*node.items), compare_items);
    if (!check_progress(check, walk->items, items_wanted(check)))
        return true;

    for (uint32_t i = 0; i < node.count; i++) {
        const struct index_item *item = &node.items[i];
        if (key_below(item->key, range.low) || !key_below(item->key, range.high))
            return false;
        if (!node.level) {
            if (!item_expected(check, walk, item))
                return false;
            continue;
        }

        struct key_range part = {i ? item->key : range.low,
                                 i + 1 < node.count ? item[1].key : range.high};
        struct block child;
        bool active;
        if (!block_find(check, KIND_INDEX, item->value, &child, &active) || !active ||
            !block_sound(check, &child) ||
            ((const struct index_node *)image_at(check, child.offset))->level != node.level - 1 ||
            !node_right(check, walk, child.offset, part))
            return false;
        walk->nodes++;
    }
    return true;
}

static void count_node(struct check *check, const struct block *block, void *argument)
{
    (void)check;
    (void)block;
    ++*(size_t *)argument;
}

void pass_index(struct check *check)
{
    if (table_is_unborn(check) || check->survey.index_stale)
        return;

    struct walk walk = {0};
    struct key_range all = {.high = {UINT64_MAX, UINT64_MAX}};
    size_t nodes = 0;
    blocks_visit(check, KIND_INDEX, count_node, &nodes);
    if (block_sound(check, &(struct block){INDEX_ROOT_OFFSET, BLOCK_SIZE, KIND_INDEX}) &&
        node_right(check, &walk, INDEX_ROOT_OFFSET, all) && walk.items == items_wanted(check) &&
        walk.nodes == nodes)
        return;
    found_at(check, PROBLEM_INDEX, 0, "the index");
    check->survey.index_stale = true;
}
