/* A red-black tree with strong pointers to children and a weak one to the parent. The root is the
 * left child of a black head, so that it needs no case of its own. */
#include "bench/c/workloads/set.h"

struct node {
    nvh_strong children[2];
    nvh_weak parent;
    uint64_t key, red;
};

static const struct nvh_field fields[] = {NVH_STRONG(struct node, children, "node"),
                                          NVH_WEAK(struct node, parent, "node")};
static const struct nvh_type node_type = {"node", sizeof(struct node), fields, 2};

static struct node *head;

void set_create(void)
{
    head = make_root(&node_type, 1, NULL);
}

static struct node *child(const struct node *node, int side)
{
    return follow(&node->children[side]);
}

static struct node *parent_of(const struct node *node)
{
    return follow_weak(&node->parent);
}

static bool is_red(const struct node *node)
{
    return node && load(&node->red);
}

static void paint(struct node *node, bool red)
{
    if (is_red(node) != red)
        save(&node->red, red);
}

static void adopt(struct node *parent, int side, struct node *node)
{
    point(&parent->children[side], node);
    if (node)
        point_weak(&node->parent, parent);
}

/* Moves a node up above its parent. */
static void lift(struct node *node)
{
    struct node *parent = parent_of(node), *above = parent_of(parent);
    int side = child(parent, 1) == node;
    adopt(above, child(above, 1) == parent, node);
    adopt(parent, side, child(node, !side));
    adopt(node, !side, parent);
}

/* The node is red, and its parent may be too. */
static void settle_red(struct node *node)
{
    struct node *parent;
    while (is_red(parent = parent_of(node))) {
        struct node *above = parent_of(parent);
        int side = child(above, 1) == parent;
        struct node *uncle = child(above, !side);
        paint(above, true);
        if (!is_red(uncle)) {
            if (child(parent, side) != node) {
                lift(node);
                parent = node;
            }
            lift(parent);
            paint(parent, false);
            return;
        }
        paint(parent, false);
        paint(uncle, false);
        node = above;
    }
    if (parent == head)
        paint(node, false);
}

/* The paths through one side of `parent` are a black node short. */
static void settle_short(struct node *parent, int side)
{
    while (parent != head && !is_red(child(parent, side))) {
        struct node *sibling = child(parent, !side);
        if (is_red(sibling)) {
            paint(sibling, false);
            paint(parent, true);
            lift(sibling);
            continue;
        }
        struct node *near = child(sibling, side), *far = child(sibling, !side);
        if (is_red(near) || is_red(far)) {
            struct node *top = is_red(far) ? sibling : near;
            if (top == near)
                lift(near);
            lift(top);
            paint(top, is_red(parent));
            paint(parent, false);
            paint(child(top, !side), false);
            return;
        }
        paint(sibling, true);
        struct node *above = parent_of(parent);
        side = child(above, 1) == parent;
        parent = above;
    }
    paint(child(parent, side), false);
}

static void take_out(struct node *node)
{
    if (child(node, 0) && child(node, 1)) {
        struct node *next = child(node, 1);
        for (struct node *left; (left = child(next, 0));)
            next = left;
        save(&node->key, load(&next->key));
        node = next;
    }
    struct node *parent = parent_of(node);
    int side = child(parent, 1) == node;
    adopt(parent, side, child(node, !child(node, 0)));
    if (!is_red(node))
        settle_short(parent, side);
}

void set_toggle(uint64_t key)
{
    struct node *parent = head, *node;
    int side = 0;
    for (; (node = child(parent, side)); parent = node) {
        uint64_t here = load(&node->key);
        if (here == key) {
            take_out(node);
            return;
        }
        side = key > here;
    }
    node = make(&node_type, 1);
    node->key = key;
    node->red = true;
    adopt(parent, side, node);
    settle_red(node);
}

/* Returns the black height. Keys lie from `low` up to, but not at, `high`. */
/* NOLINTNEXTLINE(misc-no-recursion) */
static unsigned walk(const struct node *parent, int side, uint64_t low, uint64_t high)
{
    const struct node *node = child(parent, side);
    if (!node)
        return 0;
    uint64_t key = load(&node->key);
    REQUIRE(low <= key && key < high && parent_of(node) == parent);
    REQUIRE(!is_red(node) || (parent != head && !is_red(parent)));
    set_found(key);
    unsigned height = walk(node, 0, low, key);
    REQUIRE(walk(node, 1, key + 1, high) == height);
    return height + !is_red(node);
}

void set_walk(void)
{
    walk(head, 0, 0, UINT64_MAX);
}
