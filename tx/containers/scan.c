/* Reading a whole container. A scan copies a batch of pairs and then visits it, so a visitor never
 * runs twice for a conflict of the scan's own, and no node is held while it runs. */
#include <stdlib.h>

#include "tx/containers/container.h"

#define BATCH_BYTES (64U << 10)

int batch_fill(const struct container *container, struct batch *batch, const struct pair *pairs,
               unsigned count)
{
    size_t size = 0;
    unsigned taken = 0;
    for (; taken < count; taken++) {
        if (size >= BATCH_BYTES && pairs[taken].key.hash != pairs[taken - 1].key.hash)
            break;
        size += pairs[taken].value_size;
    }
    if (size >= batch->capacity) {
        free(batch->values);
        batch->values = malloc(size + 1);
        batch->capacity = batch->values ? size + 1 : 0;
        if (!batch->values)
            return fail(ENOMEM, "out of memory for %zu bytes of values", size);
    }

    uint8_t *value = batch->values;
    for (unsigned i = 0; i < taken; value += pairs[i++].value_size) {
        const struct pair *pair = &pairs[i];
        batch->pairs[i] =
            (struct nvh_pair){pair->key.bytes, value, pair->key.size, pair->value_size};
        int err = pair->value_size
                      ? tx_read(container->tx, pair_value(pair), value, pair->value_size)
                      : 0;
        if (err)
            return err;
    }
    batch->count = taken;
    return 0;
}

static int fetch(struct container *container, void *argument)
{
    struct scan *scan = argument;
    scan->batch.count = 0;
    scan->batch.last = true;
    return container->root.node ? scan->fetch(container, scan) : 0;
}

int container_scan(nvh_heap *heap, const struct container_type *type, const void *pointer,
                   struct scan *scan, nvh_pair_visitor *visit, void *argument)
{
    if (!visit)
        return container_refuse(heap, fail(EINVAL, "a scan was given a NULL visitor"));
    struct batch *batch = &scan->batch;
    int result;
    do {
        result = container_call(heap, type, pointer, fetch, scan);
        for (unsigned i = 0; !result && i < batch->count; i++)
            result = visit(&batch->pairs[i], argument);
        scan->advance(scan);
    } while (!result && !batch->last);
    free(batch->roster.keys);
    free(batch->values);
    return result;
}

/* ---- Walking the nodes */

/* `leaf` is NULL for an inner node. */
typedef int node_visitor(const struct container *container, uint64_t node, const struct leaf *leaf,
                         void *argument);

static int walk(const struct container *container, struct edge edge, unsigned depth,
                node_visitor *visit, void *argument)
{
    if (!edge.node)
        return 0;
    if (depth > CONTAINER_LEVELS)
        return container_damaged(container, "the node", edge.node);
    struct leaf leaf;
    uint64_t position, previous = 0;
    unsigned count;
    int err = container->type->edges(container, edge, &position, &count);
    if (!err && !count)
        err = leaf_read(container, edge.node, &leaf);
    if (!err)
        err = visit(container, edge.node, count ? NULL : &leaf, argument);

    for (unsigned i = 0; !err && i < count; i++) {
        struct edge child;
        err = edge_read(container, edge.node, position + i * sizeof(uint64_t), &child);
        if (err || child.node == previous)
            continue;
        previous = child.node;
        err = walk(container, child, depth + 1, visit, argument);
    }
    return err;
}

static int count_node(const struct container *container, uint64_t node, const struct leaf *leaf,
                      void *total)
{
    (void)container, (void)node;
    *(uint64_t *)total += leaf ? leaf_count(leaf) : 0;
    return 0;
}

static int count_all(struct container *container, void *total)
{
    *(uint64_t *)total = 0;
    return walk(container, container->root, 0, count_node, total);
}

int container_count(nvh_heap *heap, const struct container_type *type, const void *pointer,
                    uint64_t *count)
{
    if (!count)
        return container_refuse(heap, fail(EINVAL, "the place for a count is NULL"));
    return container_call(heap, type, pointer, count_all, count);
}

static int protect_block(const struct container *container, uint64_t offset, nvh_heap *heap)
{
    struct block block;
    int err = tx_find(container->tx, offset, &block);
    return err ? err : nvh_protect(heap, container->base + offset, block.size);
}

static int protect_node(const struct container *container, uint64_t node, const struct leaf *leaf,
                        void *heap)
{
    int err = protect_block(container, node, heap);
    for (unsigned i = 0; !err && leaf && i < LEAF_SLOTS; i++)
        if (leaf->slots[i])
            err = protect_block(container, slot_record(leaf->slots[i]), heap);
    return err;
}

static int protect_all(struct container *container, void *argument)
{
    nvh_heap *heap = argument;
    int err =
        nvh_protect(heap, container->base + container->offset, sizeof(struct container_header));
    if (err)
        return err;
    heap->protects_containers = true;
    return walk(container, container->root, 0, protect_node, heap);
}

int container_protect(nvh_heap *heap, const struct container_type *type, const void *pointer)
{
    return container_call(heap, type, pointer, protect_all, heap);
}
