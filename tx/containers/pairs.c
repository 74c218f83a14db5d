/* Getting, putting and deleting one pair, in a container of either type. */
#include "tx/containers/container.h"

/* A value up to this size is replaced in place by one of the same size. That leaves the leaf alone,
 * and so conflicts with no other key. A larger one is better kept out of the log. */
#define IN_PLACE_MAX 4096

struct request {
    struct key key;
    const void *value;
    size_t value_size;
    unsigned flags;
    void *buffer; /* of `value_size` bytes */
    size_t *size;
};

/* Where a key is, or would go. */
struct place {
    struct route route;
    const struct leaf *view;
    struct leaf leaf; /* a copy, after `hold` */
    unsigned index;
    struct pair pair;
};

static int locate(const struct container *container, struct key *key, struct place *place)
{
    key->hash = key_hash(container, key->bytes, key->size);
    int err = container->type->find(container, key, &place->route);
    return err ? err
               : leaf_search(container, place->route.leaf.node, key, &place->leaf, &place->view,
                             &place->index, &place->pair);
}

static int locate_present(const struct container *container, struct key *key, struct place *place)
{
    if (container->root.node) {
        int err = locate(container, key, place);
        if (err || place->index < LEAF_SLOTS)
            return err;
    }
    return fail(ENOENT, "the %s has no such key", container->type->name);
}

/* Before a change: copies the leaf, and makes sure that no view was torn. */
static int hold(const struct container *container, struct place *place)
{
    if (place->view != &place->leaf)
        place->leaf = *place->view;
    return tx_confirm(container->tx);
}

static int get(struct container *container, void *argument)
{
    struct request *request = argument;
    struct place place;
    int err = locate_present(container, &request->key, &place);
    if (err)
        return err;

    size_t size = place.pair.value_size;
    if (request->size)
        *request->size = size;
    if (!request->buffer || !size)
        return 0;
    if (size > request->value_size)
        return fail(ERANGE, "a value of %zu bytes does not fit a buffer of %zu", size,
                    request->value_size);
    return tx_read(container->tx, pair_value(&place.pair), request->buffer, size);
}

static int store(const struct container *container, const struct request *request,
                 struct place *place)
{
    uint64_t slot;
    int err = pair_create(container, &request->key, request->value, request->value_size, &slot);
    return err ? err
               : leaf_set(container, place->route.leaf.node, &place->leaf, place->index, slot);
}

static int replace(const struct container *container, const struct request *request,
                   struct place *place)
{
    if (request->flags & NVH_PUT_NEW)
        return fail(EEXIST, "the %s has that key already", container->type->name);
    size_t size = request->value_size;
    if (size == place->pair.value_size && size <= IN_PLACE_MAX)
        return size ? tx_write(container->tx, pair_value(&place->pair), request->value, size) : 0;
    int err = store(container, request, place);
    return err ? err : node_free(container, slot_record(place->pair.slot));
}

static int plant_root(struct container *container)
{
    struct edge root = {.shape = container->type->root_shape};
    int err = leaf_create(container, NULL, 0, &root.node);
    return err ? err : container_set_root(container, root);
}

/* A tree has room after one split. A map may need more, and fails when the hash runs out. */
static int put(struct container *container, void *argument)
{
    struct request *request = argument;
    int err = container->root.node ? 0 : plant_root(container);
    while (!err) {
        struct place place;
        err = locate(container, &request->key, &place);
        if (!err)
            err = hold(container, &place);
        if (err)
            return err;
        if (place.index < LEAF_SLOTS)
            return replace(container, request, &place);
        place.index = leaf_vacancy(&place.leaf);
        if (place.index < LEAF_SLOTS)
            return store(container, request, &place);
        err = container->type->split(container, &place.route);
    }
    return err;
}

static int erase(struct container *container, void *argument)
{
    struct request *request = argument;
    struct place place;
    int err = locate_present(container, &request->key, &place);
    if (!err)
        err = hold(container, &place);
    if (!err)
        err = leaf_set(container, place.route.leaf.node, &place.leaf, place.index, 0);
    if (!err)
        err = node_free(container, slot_record(place.pair.slot));
    if (err)
        return err;
    unsigned pairs = leaf_count(&place.leaf);
    return pairs > LEAF_SPARSE ? 0 : container->type->shrink(container, &place.route, pairs);
}

/* ---- Arguments */

static int check_bytes(const char *what, const void *bytes, size_t size, size_t limit)
{
    if (size && !bytes)
        return fail(EINVAL, "a %s of %zu bytes is NULL", what, size);
    if (size > limit)
        return fail(E2BIG, "a %s of %zu bytes is over the limit of %zu", what, size, limit);
    return 0;
}

static int call_with_key(nvh_heap *heap, const struct container_type *type, const void *pointer,
                         const void *key, size_t key_size, container_work *work,
                         struct request *request)
{
    int err = check_bytes("key", key, key_size, NVH_KEY_MAX);
    if (err)
        return container_refuse(heap, err);
    request->key = (struct key){key_size ? key : "", key_size, 0};
    return container_call(heap, type, pointer, work, request);
}

static int check_writable(const nvh_heap *heap)
{
    return heap ? heap_check_writable(heap->heap) : 0;
}

int container_get(nvh_heap *heap, const struct container_type *type, const void *pointer,
                  const void *key, size_t key_size, void *value, size_t capacity, size_t *size)
{
    struct request request = {.buffer = value, .value_size = capacity, .size = size};
    return call_with_key(heap, type, pointer, key, key_size, get, &request);
}

int container_put(nvh_heap *heap, const struct container_type *type, const void *pointer,
                  const void *key, size_t key_size, const void *value, size_t value_size,
                  unsigned flags)
{
    int err = check_writable(heap);
    if (!err)
        err = check_bytes("value", value, value_size, NVH_VALUE_MAX);
    if (!err && flags & ~NVH_PUT_NEW)
        err = fail(EINVAL, "unknown flags %#x for a put", flags);
    if (err)
        return container_refuse(heap, err);
    struct request request = {
        .value = value_size ? value : "", .value_size = value_size, .flags = flags};
    return call_with_key(heap, type, pointer, key, key_size, put, &request);
}

int container_delete(nvh_heap *heap, const struct container_type *type, const void *pointer,
                     const void *key, size_t key_size)
{
    int err = check_writable(heap);
    if (err)
        return container_refuse(heap, err);
    return call_with_key(heap, type, pointer, key, key_size, erase, &(struct request){0});
}
