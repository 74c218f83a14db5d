/* Running a call on a container in a transaction, and the header and edges that every call reads.
 */
#include "tx/containers/container.h"

#include <inttypes.h>

void container_describe_damage(const struct container *container, const char *part, uint64_t offset)
{
    error_set("the %s at offset %" PRIu64 " of %s is damaged: %s at offset %" PRIu64
              " fails its check",
              container->type->name, container->offset, heap_path(nvh_tx_heap(container->tx)->heap),
              part, offset);
}

uint64_t key_hash(const struct container *container, const void *bytes, size_t size)
{
    return XXH3_64bits_withSeed(bytes, size, container->id);
}

uint64_t node_sum(const void *node)
{
    typedef uint64_t words __attribute__((vector_size(16), aligned(8), may_alias));
    const words *vectors = node;
    words even = {0}, odd = {0};
#pragma GCC unroll 16
    for (size_t i = 0; i < sizeof(struct leaf) / sizeof even; i += 2) {
        even += vectors[i];
        odd += vectors[i + 1];
    }
    even += odd;
    return even[0] + even[1];
}

/* The block is protected while it is still ours, so the request cannot hit a later owner. */
int node_allocate(const struct container *container, uint64_t size, bool zero, uint64_t *node,
                  void **bytes)
{
    nvh_heap *heap = nvh_tx_heap(container->tx);
    bool protect = heap->protects_containers;
    int err = tx_allocate(container->tx, KIND_ANONYMOUS, size, zero, node, bytes);
    return err || !protect ? err : nvh_protect(heap, container->base + *node, size);
}

int edge_read(const struct container *container, uint64_t holder, uint64_t position,
              struct edge *edge)
{
    uint64_t word;
    int err = tx_read(container->tx, position, &word, sizeof word);
    return err ? err : edge_decode(container, holder, word, edge);
}

int edges_write(const struct container *container, uint64_t holder, uint64_t position,
                unsigned count, struct edge edge)
{
    uint64_t words[DIRECTORY_EDGES];
    uint64_t word = edge_encode(container->id, holder, edge);
    for (unsigned i = 0; i < count; i++)
        words[i] = word;
    return tx_write(container->tx, position, words, count * sizeof word);
}

int container_set_root(struct container *container, struct edge root)
{
    container->root = root;
    return edges_write(container, container->offset,
                       container->offset + offsetof(struct container_header, root), 1, root);
}

int container_enter(struct container *container, nvh_tx *tx, const struct container_type *type,
                    uint64_t offset)
{
    struct container_header header;
    nvh_heap *heap = nvh_tx_heap(tx);
    int err = tx_read(tx, offset, &header, sizeof header);
    if (err)
        return err;
    if (header.magic != type->magic)
        return fail(EINVAL, "there is no %s at offset %" PRId64 " of %s", type->name,
                    (int64_t)offset, heap_path(heap->heap));

    *container = (struct container){tx, type, heap->base, offset, header.id, {0}};
    if (header.check != stamp(header.id, offset, header.magic))
        return container_damaged(container, "the header", offset);
    return edge_decode(container, offset, header.root, &container->root);
}

int container_refuse(nvh_heap *heap, int err)
{
    nvh_tx *tx = heap ? tx_current(heap) : NULL;
    return tx ? tx_fail(tx, err) : err;
}

/* An answer rests on what was read as much as a success does. */
static int conclude(nvh_tx *tx, int result)
{
    if (result && result != -ENOENT && result != -EEXIST && result != -ERANGE)
        return tx_fail(tx, result);
    int err = tx_confirm(tx);
    return err ? err : result;
}

struct body {
    int (*run)(nvh_tx *tx, void *argument);
    void *argument;
};

static int run_body(nvh_tx *tx, void *argument)
{
    const struct body *body = argument;
    return conclude(tx, body->run(tx, body->argument));
}

/* A nested nvh_transact would not do, since there an answer would abort the caller's too. */
int container_transact(nvh_heap *heap, int (*body)(nvh_tx *tx, void *argument), void *argument)
{
    nvh_tx *tx = tx_current(heap);
    return tx ? conclude(tx, body(tx, argument))
              : nvh_transact(heap, run_body, &(struct body){body, argument});
}

struct call {
    const struct container_type *type;
    uint64_t offset;
    container_work *work;
    void *argument;
};

static int run_call(nvh_tx *tx, void *argument)
{
    const struct call *call = argument;
    struct container container;
    int err = container_enter(&container, tx, call->type, call->offset);
    return err ? err : call->work(&container, call->argument);
}

int container_call(nvh_heap *heap, const struct container_type *type, const void *pointer,
                   container_work *work, void *argument)
{
    if (!heap || !pointer)
        return container_refuse(heap, fail(EINVAL, "the heap or the %s is NULL", type->name));
    struct call call = {type, handle_offset(heap, pointer), work, argument};
    return container_transact(heap, run_call, &call);
}
