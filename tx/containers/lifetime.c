/* Making, finding, emptying and destroying a container of either type.
 *
 * Emptying moves the root to the header's `garbage`, in one step. What hangs there is then freed
 * from the leaves up, a share in each transaction, so at every commit the rest is still linked. */
#include <sys/random.h>

#include "tx/containers/container.h"

/* About how many blocks a transaction of our own frees. */
#define SWEEP_BLOCKS 2048

/* ---- Freeing nodes */

struct sweep {
    uint64_t limit, freed;
    bool own;      /* the transaction is not the caller's */
    bool detached; /* the root has been moved, or is to stay */
    bool detaching, finished, damaged;
};

static struct sweep start_sweep(nvh_heap *heap, bool detached)
{
    bool own = !tx_current(heap);
    return (struct sweep){
        .limit = own ? SWEEP_BLOCKS : UINT64_MAX, .own = own, .detached = detached};
}

/* Damage must not make a container impossible to be rid of. What it hides stays allocated. */
static int pass_damage(const struct container *container, struct sweep *sweep, int err)
{
    if (err != -EUCLEAN || !sweep->own)
        return err;
    err = tx_confirm(container->tx);
    sweep->damaged |= !err;
    return err;
}

static int sweep_leaf(const struct container *container, struct sweep *sweep, uint64_t node)
{
    struct leaf leaf;
    int err = leaf_read(container, node, &leaf);
    for (unsigned i = 0; !err && i < LEAF_SLOTS; i++) {
        if (leaf.slots[i]) {
            err = node_free(container, slot_record(leaf.slots[i]));
            sweep->freed++;
        }
    }
    return err;
}

/* Frees a node and all below it. At the limit it sets `*partial`, and instead of freeing the node
 * it clears the edges to the children that are gone. */
static int sweep_node(const struct container *container, struct sweep *sweep, struct edge edge,
                      unsigned depth, bool *partial)
{
    if (!edge.node)
        return 0;
    if (depth > CONTAINER_LEVELS)
        return container_damaged(container, "the node", edge.node);
    if (sweep->freed >= sweep->limit) {
        *partial = true;
        return 0;
    }
    uint64_t position;
    unsigned count;
    int err = container->type->edges(container, edge, &position, &count);
    if (!err && !count)
        err = sweep_leaf(container, sweep, edge.node);

    uint64_t previous = 0;
    for (unsigned i = 0; !err && i < count; i++) {
        struct edge child;
        err = edge_read(container, edge.node, position + i * sizeof(uint64_t), &child);
        if (!err && child.node != previous) {
            previous = child.node;
            err = sweep_node(container, sweep, child, depth + 1, partial);
        }
        err = pass_damage(container, sweep, err);
        if (!err && *partial)
            return i ? edges_write(container, edge.node, position, i, (struct edge){0}) : 0;
    }
    sweep->freed++;
    return err ? err : node_free(container, edge.node);
}

static uint64_t garbage_position(const struct container *container)
{
    return container->offset + offsetof(struct container_header, garbage);
}

/* One transaction's share. Older garbage goes first, to make way for the root. */
static int sweep_step(struct container *container, void *argument)
{
    struct sweep *sweep = argument;
    struct edge garbage, rest;
    bool partial = false;
    sweep->freed = 0;
    sweep->detaching = false;
    int err = edge_read(container, container->offset, garbage_position(container), &garbage);
    if (!err)
        err = pass_damage(container, sweep, sweep_node(container, sweep, garbage, 0, &partial));
    if (err)
        return err;

    rest = partial ? garbage : (struct edge){0};
    if (!partial && !sweep->detached && container->root.node) {
        struct edge root = container->root;
        sweep->detaching = true;
        err = container_set_root(container, (struct edge){0});
        if (!err)
            err = pass_damage(container, sweep, sweep_node(container, sweep, root, 0, &partial));
        if (partial)
            rest = root;
    }
    sweep->finished = !partial;
    if (err || rest.node == garbage.node)
        return err;
    return edges_write(container, container->offset, garbage_position(container), 1, rest);
}

static int sweep_all(nvh_heap *heap, const struct container_type *type, const void *pointer,
                     struct sweep *sweep)
{
    int err;
    do {
        err = container_call(heap, type, pointer, sweep_step, sweep);
        sweep->detached |= sweep->detaching;
    } while (!err && !sweep->finished);
    return err;
}

static int report_damage(const struct container_type *type, const struct sweep *sweep)
{
    if (!sweep->damaged)
        return 0;
    return fail(EUCLEAN, "the %s was damaged; its pairs are gone, but some of their space is lost",
                type->name);
}

int container_clear(nvh_heap *heap, const struct container_type *type, const void *pointer)
{
    if (!heap)
        return fail(EINVAL, "the heap is NULL");
    struct sweep sweep = start_sweep(heap, false);
    int err = sweep_all(heap, type, pointer, &sweep);
    return err ? err : report_damage(type, &sweep);
}

/* ---- Names and links */

struct home {
    const struct container_type *type;
    const char *name;
    uint64_t *link;
    bool create;
    struct container container;
    struct edge garbage;
    struct sweep sweep;
};

static int write_header(nvh_tx *tx, const struct container_type *type, uint64_t offset)
{
    struct container_header header = {.magic = type->magic};
    while (getrandom(&header.id, sizeof header.id, 0) != sizeof header.id)
        if (errno != EINTR)
            return fail_errno("cannot draw an id for a new %s", type->name);
    header.check = stamp(header.id, offset, header.magic);
    header.root = header.garbage = edge_encode(header.id, offset, (struct edge){0});
    return tx_write(tx, offset, &header, sizeof header);
}

static int reach_by_name(nvh_tx *tx, const struct home *home, uint64_t *offset)
{
    void *data;
    size_t size = sizeof(struct container_header);
    int err = nvh_tx_lookup(tx, home->name, &data, &size);
    bool create = err == -ENOENT && home->create;
    if (create)
        err = nvh_tx_create(tx, home->name, sizeof(struct container_header), NVH_PACKED, &data);
    if (err)
        return err;
    *offset = handle_offset(nvh_tx_heap(tx), data);
    if (create)
        return write_header(tx, home->type, *offset);
    if (size != sizeof(struct container_header))
        return fail(EINVAL, "\"%s\" is not a %s", home->name, home->type->name);
    return 0;
}

static int reach_by_link(nvh_tx *tx, const struct home *home, uint64_t *offset)
{
    int err = nvh_tx_read(tx, offset, home->link, sizeof *offset);
    if (err || *offset)
        return err;
    if (!home->create)
        return fail(ENOENT, "the link to the %s is 0", home->type->name);

    void *bytes;
    err = tx_allocate(tx, KIND_ANONYMOUS, sizeof(struct container_header), true, offset, &bytes);
    if (!err)
        err = write_header(tx, home->type, *offset);
    return err ? err : nvh_tx_write(tx, home->link, offset, sizeof *offset);
}

static int reach(nvh_tx *tx, void *argument)
{
    struct home *home = argument;
    struct container *container = &home->container;
    uint64_t offset;
    int err = home->name ? reach_by_name(tx, home, &offset) : reach_by_link(tx, home, &offset);
    if (!err)
        err = container_enter(container, tx, home->type, offset);
    return err ? err : edge_read(container, offset, garbage_position(container), &home->garbage);
}

static int find_home(nvh_heap *heap, struct home *home, void **pointer)
{
    if (!heap || (!home->name && !home->link))
        return container_refuse(
            heap, fail(EINVAL, "the heap, or the %s's name or link, is NULL", home->type->name));
    int err = container_transact(heap, reach, home);
    if (!err)
        *pointer = heap->base + home->container.offset;
    return err;
}

/* The error that is being returned matters more than one from here. */
static void unpin(nvh_heap *heap, const struct home *home, void *pointer)
{
    if (home->name && !tx_current(heap))
        (void)nvh_release(heap, pointer);
}

int container_open(nvh_heap *heap, const struct container_type *type, const char *name,
                   uint64_t *link, unsigned flags, void **pointer)
{
    if (!pointer)
        return container_refuse(heap, fail(EINVAL, "the place for the %s is NULL", type->name));
    if (flags & ~NVH_CREATE)
        return container_refuse(heap,
                                fail(EINVAL, "unknown flags %#x for a %s", flags, type->name));

    struct home home = {.type = type, .name = name, .link = link, .create = flags & NVH_CREATE};
    void *found = NULL;
    int err = find_home(heap, &home, &found);
    if (err)
        return err;
    if (home.garbage.node && heap_writable(heap->heap) && !tx_current(heap)) {
        home.sweep = start_sweep(heap, true);
        err = sweep_all(heap, type, found, &home.sweep);
    }
    if (err)
        unpin(heap, &home, found);
    else
        memcpy(pointer, &found, sizeof found);
    return err;
}

/* Others may have put pairs in since it was cleared. Those few go with it. */
static int demolish(nvh_tx *tx, void *argument)
{
    struct home *home = argument;
    struct container *container = &home->container;
    const uint64_t zero = 0;
    home->sweep.limit = UINT64_MAX;
    home->sweep.detached = false;
    int err = reach(tx, home);
    if (!err)
        err = sweep_step(container, &home->sweep);
    if (!err)
        err = tx_write(tx, container->offset, &zero, sizeof zero);
    if (err)
        return err;
    if (home->name)
        return nvh_tx_remove(tx, home->name);
    err = nvh_tx_write(tx, home->link, &zero, sizeof zero);
    return err ? err : node_free(container, container->offset);
}

static void release_if_committed(nvh_heap *heap, uint64_t offset, bool committed)
{
    if (committed)
        (void)nvh_release(heap, heap->base + offset);
}

/* Drops a pin that finding the container took, where removing its name does not. */
static int unpin_destroyed(nvh_heap *heap, const struct home *home, uint64_t offset)
{
    if (!home->name || !objtable_keeps_attachments(heap->table))
        return 0;
    nvh_tx *tx = tx_current(heap);
    if (tx)
        return tx_at_end(tx, release_if_committed, offset);
    release_if_committed(heap, offset, true);
    return 0;
}

int container_destroy(nvh_heap *heap, const struct container_type *type, const char *name,
                      uint64_t *link)
{
    struct home home = {.type = type, .name = name, .link = link};
    void *pointer = NULL;
    int err = find_home(heap, &home, &pointer);
    if (err)
        return err;
    home.sweep = start_sweep(heap, false);
    if (home.sweep.own)
        err = sweep_all(heap, type, pointer, &home.sweep);
    if (!err)
        err = container_transact(heap, demolish, &home);
    if (err) {
        unpin(heap, &home, pointer);
        return err;
    }
    err = unpin_destroyed(heap, &home, handle_offset(heap, pointer));
    if (!err)
        err = unpin_destroyed(heap, &home, home.container.offset);
    return err ? err : report_damage(type, &home.sweep);
}

/* ---- Telling a container from another object */

struct probe {
    uint64_t offset;
    struct container_header header;
};

static int read_header(nvh_tx *tx, void *argument)
{
    struct probe *probe = argument;
    return tx_read(tx, probe->offset, &probe->header, sizeof probe->header);
}

int container_is(nvh_heap *heap, const struct container_type *type, const void *data)
{
    static_assert(NVH_CONTAINER_SIZE == sizeof(struct container_header), "the public size");
    struct nvh_entry entry;
    int err = nvh_describe(heap, data, &entry);
    if (err || entry.size != NVH_CONTAINER_SIZE || !(entry.flags & NVH_PACKED))
        return err;

    struct probe probe = {.offset = handle_offset(heap, data)};
    const struct container_header *header = &probe.header;
    err = container_transact(heap, read_header, &probe);
    return err ? err
               : header->magic == type->magic &&
                     header->check == stamp(header->id, probe.offset, header->magic);
}
