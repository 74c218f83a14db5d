/* A model of safe pointers, and random transactions that keep it in step with a heap. Strong
 * pointers only lead to older nodes, so there are no cycles. */
#ifndef TESTS_C_SAFE_MODEL_H
#define TESTS_C_SAFE_MODEL_H

#include "tests/c/safe_support.h"

enum { NODES = 40, EDGES = 3, ROOTS = 5, DIFFERS = 78 };

struct node {
    uint64_t birth;
    nvh_weak watched;
    nvh_strong edges[EDGES];
    nvh_strong list;
};

static const struct nvh_field node_fields[] = {NVH_STRONG(struct node, list, "item"),
                                               NVH_STRONG(struct node, edges, "node"),
                                               NVH_WEAK(struct node, watched, NULL)};
static const struct nvh_type node_type = {"node", sizeof(struct node), node_fields, 3};

/* Nodes go by their index, and 0 is none. Each is an array, and its last element is the one used.
 */
struct model {
    struct model_node {
        uint64_t birth; /* 0 if there is no such node */
        uint64_t offset, elements, items;
        unsigned edges[EDGES], watched, holds;
    } nodes[NODES];
    unsigned roots[ROOTS];
    uint64_t births, dice;
};

static struct model committed, next;
static const char *const root_names[ROOTS] = {"a", "b", "c", "a/b", "a somewhat longer name"};

static inline struct node *start_of(nvh_heap *handle, const struct model *model, unsigned index)
{
    return index ? (void *)(handle->base + model->nodes[index].offset) : NULL;
}

static inline uint64_t model_references(const struct model *model, unsigned index)
{
    uint64_t count = 0;
    for (unsigned root = 0; root < ROOTS; root++)
        count += model->roots[root] == index;
    for (unsigned node = 1; node < NODES; node++)
        for (unsigned edge = 0; edge < EDGES; edge++)
            count += model->nodes[node].edges[edge] == index;
    return count;
}

static inline void model_settle(struct model *model)
{
    for (unsigned index = 1; index < NODES; index++) {
        struct model_node *node = &model->nodes[index];
        if (!node->birth || node->holds || model_references(model, index))
            continue;
        *node = (struct model_node){0};
        for (unsigned other = 1; other < NODES; other++)
            if (model->nodes[other].watched == index)
                model->nodes[other].watched = 0;
        index = 0;
    }
}

static inline void model_end_holds(struct model *model)
{
    for (unsigned index = 1; index < NODES; index++)
        model->nodes[index].holds = 0;
    model_settle(model);
}

/* ---- Changing both */

static inline unsigned roll(unsigned sides)
{
    return (unsigned)(next_random(&next.dice) % sides);
}

static inline unsigned some_node(void)
{
    unsigned index = 0;
    for (unsigned tries = 0; tries < 12 && !next.nodes[index].birth; tries++)
        index = roll(NODES);
    return next.nodes[index].birth ? index : 0;
}

static inline int set_edge(nvh_tx *tx, unsigned index, unsigned target)
{
    struct model_node *node = &next.nodes[index];
    unsigned edge = roll(EDGES);
    node->edges[edge] = next.nodes[target].birth < node->birth ? target : 0;
    return nvh_safe_set(tx, &start_of(heap, &next, index)[node->elements - 1].edges[edge],
                        start_of(heap, &next, node->edges[edge]));
}

static inline int set_root(nvh_tx *tx, unsigned root, unsigned target)
{
    next.roots[root] = target;
    return nvh_safe_set_root(tx, root_names[root], start_of(heap, &next, target));
}

static inline int add_node(nvh_tx *tx)
{
    unsigned index = 1 + roll(NODES - 1), root = roll(ROOTS);
    uint64_t elements = roll(8) ? 1 + roll(3) : 1 + roll(1500);
    struct node *node;
    if (next.nodes[index].birth)
        return 0;
    TRY(nvh_safe_new(tx, &node_type, elements, (void **)&node));
    next.nodes[index] = (struct model_node){
        .birth = ++next.births, .offset = handle_offset(heap, node), .elements = elements};
    TRY(put(tx, &node[elements - 1].birth, next.births));
    TRY(set_edge(tx, index, next.roots[root]));
    return roll(6) ? set_root(tx, root, index) : 0;
}

static inline int change_something(nvh_tx *tx)
{
    unsigned choice = roll(16), index = some_node();
    if (choice < 6 || !index)
        return add_node(tx);
    struct model_node *model = &next.nodes[index];
    struct node *start = start_of(heap, &next, index), *node = start + model->elements - 1;
    if (choice < 9)
        return set_edge(tx, index, some_node());
    if (choice < 11) {
        model->watched = some_node();
        return nvh_safe_set_weak(tx, &node->watched, start_of(heap, &next, model->watched));
    }
    if (choice < 13)
        return set_root(tx, roll(ROOTS), choice == 11 ? 0 : index);
    if (choice == 13) {
        struct item *list = NULL;
        model->items = roll(3) ? roll(4) : roll(900);
        TRY(prepend(tx, &list, model->items));
        return nvh_safe_set(tx, &node->list, list);
    }
    if (model->holds && roll(4)) {
        model->holds--;
        return nvh_safe_release(heap, start);
    }
    model->holds++;
    return nvh_safe_hold(tx, start);
}

/* Until it is over, the heap may be as `committed` says or as `next` does. */
static inline int random_body(nvh_tx *tx, void *aborts)
{
    next = committed;
    for (unsigned changes = 1 + roll(5); changes; changes--)
        TRY(change_something(tx));
    model_settle(&next);
    if (!aborts)
        return 0;
    committed.dice = next.dice;
    next = committed;
    return ABORTED;
}

static inline void random_transaction(bool relaxed)
{
    void *aborts = next_random(&committed.dice) % 8 ? NULL : &committed;
    CHECK_EQ(relaxed ? nvh_transact_relaxed(heap, random_body, aborts, NULL)
                     : nvh_transact(heap, random_body, aborts),
             aborts ? ABORTED : 0);
    committed = next;
}

/* ---- Comparing them. A read-only heap may still have what a writer would have destroyed. */

#define SAME(actual, expected) TRY((actual) == (expected) ? 0 : DIFFERS)

static inline int compare_node(nvh_tx *tx, const struct model *model, unsigned index)
{
    nvh_heap *handle = nvh_tx_heap(tx);
    bool exact = heap_writable(handle->heap);
    const struct model_node *wanted = &model->nodes[index];
    struct node *start = start_of(handle, model, index), *node = start + wanted->elements - 1;
    struct nvh_safe_info info;
    uint64_t number = 0;
    void *target;
    TRY(nvh_safe_describe(tx, start, &info));
    SAME(info.count, wanted->elements);
    SAME(!exact || info.references == model_references(model, index), true);
    TRY(nvh_tx_read(tx, &number, &node->birth, sizeof number));
    SAME(number, wanted->birth);
    for (unsigned edge = 0; edge < EDGES; edge++) {
        TRY(nvh_safe_get(tx, &node->edges[edge], &target));
        SAME(target, start_of(handle, model, wanted->edges[edge]));
    }
    TRY(nvh_safe_get_weak(tx, &node->watched, &target));
    SAME(target == start_of(handle, model, wanted->watched) || (!exact && !wanted->watched), true);
    TRY(nvh_safe_get(tx, &node->list, &target));
    number = 0;
    if (target)
        TRY(nvh_tx_read(tx, &number, target, sizeof number));
    SAME(number, wanted->items);
    return 0;
}

static inline int compare_body(nvh_tx *tx, void *argument)
{
    const struct model *model = argument;
    for (unsigned root = 0; root < ROOTS; root++) {
        void *target;
        TRY(nvh_safe_get_root(tx, root_names[root], NULL, &target));
        SAME(target, start_of(nvh_tx_heap(tx), model, model->roots[root]));
    }
    for (unsigned index = 1; index < NODES; index++)
        if (model->nodes[index].birth)
            TRY(compare_node(tx, model, index));
    return 0;
}

static inline bool model_matches(nvh_heap *handle, struct model *model)
{
    uint64_t objects = 0;
    for (unsigned index = 1; index < NODES; index++)
        objects += (model->nodes[index].birth != 0) + model->nodes[index].items;
    return nvh_transact(handle, compare_body, model) == 0 &&
           (!heap_writable(handle->heap) || count_objects(handle) == objects);
}

static inline void open_nodes(const char *path)
{
    open_items(path, NVH_CREATE);
    CHECK_OK(nvh_safe_register(heap, &node_type));
}

#endif
