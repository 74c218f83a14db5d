/* A B-tree. A change takes a node into a volatile draft, edits that, and stores what differs. */
#include <string.h>

#include "bench/c/workloads/set.h"

#define KEYS_MAX 15
#define KEYS_MIN (KEYS_MAX / 2)
#define DEPTH_MAX 32

struct keys {
    uint64_t count, keys[KEYS_MAX];
};

struct node {
    struct keys own;
    nvh_strong children[KEYS_MAX + 1]; /* all NULL in a leaf */
};

/* With room for two nodes and the key between them. */
struct draft {
    uint64_t count, keys[2 * KEYS_MAX + 1];
    struct node *children[2 * KEYS_MAX + 2];
};

static const struct nvh_field fields[] = {NVH_STRONG(struct node, children, "node")};
static const struct nvh_type node_type = {"node", sizeof(struct node), fields, 1};

static struct node *root; /* it never moves */

void set_create(void)
{
    root = make_root(&node_type, 1, NULL);
}

/* Adds a node's keys and children to the end of a draft. */
static void draft_extend(struct draft *draft, const struct node *node)
{
    struct keys own;
    load_bytes(&own, &node->own, sizeof own);
    memcpy(draft->keys + draft->count, own.keys, own.count * sizeof *own.keys);
    for (uint64_t i = 0; i <= own.count; i++)
        if (!(draft->children[draft->count + i] = follow(&node->children[i])))
            break;
    draft->count += own.count;
}

static struct draft draft_of(const struct node *node)
{
    struct draft draft = {0};
    draft_extend(&draft, node);
    return draft;
}

/* Makes a node hold `count` of a draft's keys, from `first`. */
static void store(struct node *node, const struct draft *draft, uint64_t first, uint64_t count)
{
    struct keys own = {.count = count};
    memcpy(own.keys, draft->keys + first, count * sizeof *own.keys);
    save_bytes(&node->own, &own, (1 + count) * sizeof(uint64_t));
    for (uint64_t i = 0; i <= KEYS_MAX; i++) {
        struct node *old = follow(&node->children[i]);
        struct node *new = i <= count ? draft->children[first + i] : NULL;
        if (!old && !new)
            break;
        if (old != new)
            point(&node->children[i], new);
    }
}

/* Both take a key together with the child to its right. */
static void draft_insert(struct draft *draft, uint64_t at, uint64_t key, struct node *right)
{
    for (uint64_t i = draft->count++; i > at; i--) {
        draft->keys[i] = draft->keys[i - 1];
        draft->children[i + 1] = draft->children[i];
    }
    draft->keys[at] = key;
    draft->children[at + 1] = right;
}

static void draft_remove(struct draft *draft, uint64_t at)
{
    for (draft->count--; at < draft->count; at++) {
        draft->keys[at] = draft->keys[at + 1];
        draft->children[at + 1] = draft->children[at + 2];
    }
}

/* Shares a draft between two nodes, and returns the key that goes between them. */
static uint64_t divide(const struct draft *draft, struct node *left, struct node *right)
{
    uint64_t half = draft->count / 2;
    store(left, draft, 0, half);
    store(right, draft, half + 1, draft->count - half - 1);
    return draft->keys[half];
}

/* Joins child `at` of `parent`, whose draft is too small, with a neighbour, or evens them out. */
static void refill(struct draft *parent, uint64_t at, const struct draft *small)
{
    store(parent->children[at], small, 0, small->count);
    at -= at == parent->count;
    struct draft both = draft_of(parent->children[at]);
    both.keys[both.count++] = parent->keys[at];
    draft_extend(&both, parent->children[at + 1]);
    if (both.count > KEYS_MAX) {
        parent->keys[at] = divide(&both, parent->children[at], parent->children[at + 1]);
    } else {
        store(parent->children[at], &both, 0, both.count);
        draft_remove(parent, at);
    }
}

struct step {
    struct node *node;
    uint64_t at;
};

/* Stores the draft of the node at `depth`, mending its ancestors if it is too large or small. */
static void settle(const struct step *path, unsigned depth, struct draft draft)
{
    for (; depth > 0 && (draft.count > KEYS_MAX || draft.count < KEYS_MIN); depth--) {
        struct draft parent = draft_of(path[depth - 1].node);
        if (draft.count > KEYS_MAX) {
            struct node *right = make(&node_type, 1);
            draft_insert(&parent, path[depth - 1].at, divide(&draft, path[depth].node, right),
                         right);
        } else {
            refill(&parent, path[depth - 1].at, &draft);
        }
        draft = parent;
    }
    if (draft.count > KEYS_MAX) {
        struct draft top = {.count = 1, .children = {make(&node_type, 1), make(&node_type, 1)}};
        top.keys[0] = divide(&draft, top.children[0], top.children[1]);
        draft = top;
    } else if (draft.count == 0 && draft.children[0]) {
        draft = draft_of(draft.children[0]);
    }
    store(path[depth].node, &draft, 0, draft.count);
}

/* The way down passes a key that is present on its left, and so ends behind the one before it. */
void set_toggle(uint64_t key)
{
    struct step path[DEPTH_MAX], found = {0};
    unsigned depth = 0;
    for (struct node *node = root;; depth++) {
        struct keys own;
        uint64_t at = 0;
        load_bytes(&own, &node->own, sizeof own);
        while (at < own.count && own.keys[at] < key)
            at++;
        path[depth] = (struct step){node, at};
        if (at < own.count && own.keys[at] == key)
            found = path[depth];
        if (!(node = follow(&node->children[at])))
            break;
    }
    struct draft leaf = draft_of(path[depth].node);
    if (!found.node)
        draft_insert(&leaf, path[depth].at, key, NULL);
    else if (found.node == path[depth].node)
        draft_remove(&leaf, found.at);
    else
        save(&found.node->own.keys[found.at], leaf.keys[--leaf.count]);
    settle(path, depth, leaf);
}

/* Returns the height. Keys lie from `low` up to, but not at, `high`. */
/* NOLINTNEXTLINE(misc-no-recursion) */
static unsigned walk(const struct node *node, uint64_t low, uint64_t high)
{
    if (!node)
        return 0;
    struct draft draft = draft_of(node);
    REQUIRE(draft.count <= KEYS_MAX && (node == root || draft.count >= KEYS_MIN));
    unsigned height = 0;
    for (uint64_t i = 0; i <= draft.count; i++) {
        uint64_t key = i < draft.count ? draft.keys[i] : high;
        unsigned below = walk(draft.children[i], low, key);
        REQUIRE(low <= key && (i == 0 || below == height));
        if (i < draft.count)
            set_found(key);
        height = below;
        low = key + 1;
    }
    return height + 1;
}

void set_walk(void)
{
    walk(root, 0, UINT64_MAX);
}
