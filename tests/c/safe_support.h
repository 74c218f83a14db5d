/* What the tests of safe pointers share: a type, and lists made of it. */
#ifndef TESTS_C_SAFE_SUPPORT_H
#define TESTS_C_SAFE_SUPPORT_H

#include "tests/c/tx_support.h"
#include "tx/safe/format.h"

struct item {
    uint64_t value;
    nvh_strong next;
    nvh_weak other;
};

static const struct nvh_field item_fields[] = {NVH_STRONG(struct item, next, "item"),
                                               NVH_WEAK(struct item, other, "item")};
static const struct nvh_type item_type = {"item", sizeof(struct item), item_fields, 2};

static inline void open_items(const char *path, unsigned flags)
{
    CHECK_OK(nvh_open(path, flags, &heap));
    CHECK_OK(nvh_safe_register(heap, &item_type));
}

struct tally {
    nvh_heap *handle;
    uint64_t states[TYPED_ROOT + 1];
};

static inline int tally_block(const struct block *block, void *argument)
{
    struct tally *tally = argument;
    struct typed typed;
    CHECK(typed_unpack((const void *)(tally->handle->base + block->offset),
                       heap_seed(tally->handle->heap), block->offset, &typed));
    tally->states[typed.state]++;
    return 0;
}

/* The typed blocks that the allocator has, by state. */
static inline struct tally tally_of(nvh_heap *handle)
{
    struct tally tally = {.handle = handle};
    CHECK_OK(heap_walk(handle->heap, KIND_TYPED, tally_block, &tally));
    return tally;
}

static inline uint64_t count_objects(nvh_heap *handle)
{
    struct tally tally = tally_of(handle);
    return tally.states[TYPED_LIVE] + tally.states[TYPED_WAITING] + tally.states[TYPED_DYING];
}

/* Puts `count` items in front of `*first`. Each has the length of the list from it as its value. */
static inline int prepend(nvh_tx *tx, struct item **first, uint64_t count)
{
    uint64_t value = 0;
    if (*first)
        TRY(nvh_tx_read(tx, &value, &(*first)->value, sizeof value));
    while (count--) {
        struct item *item;
        TRY(nvh_safe_new(tx, &item_type, 1, (void **)&item));
        item->value = ++value;
        TRY(nvh_safe_set(tx, &item->next, *first));
        *first = item;
    }
    return 0;
}

struct growth {
    const char *root;
    uint64_t count;
    struct item *first;
};

static inline int grow_body(nvh_tx *tx, void *argument)
{
    struct growth *growth = argument;
    TRY(nvh_safe_get_root(tx, growth->root, &item_type, (void **)&growth->first));
    TRY(prepend(tx, &growth->first, growth->count));
    return nvh_safe_set_root(tx, growth->root, growth->first);
}

static inline struct item *grow(const char *root, uint64_t count)
{
    struct growth growth = {root, count, NULL};
    CHECK_OK(nvh_transact(heap, grow_body, &growth));
    return growth.first;
}

static inline int unroot_body(nvh_tx *tx, void *root)
{
    return nvh_safe_set_root(tx, root, NULL);
}

static inline void unroot(const char *root)
{
    CHECK_OK(nvh_transact(heap, unroot_body, (void *)root));
}

static inline int unroot_one(const char *name, void *target, void *tx)
{
    (void)target;
    return nvh_safe_set_root(tx, name, NULL);
}

static inline int unroot_all(nvh_tx *tx, void *unused)
{
    (void)unused;
    return nvh_safe_list_roots(tx, unroot_one, tx);
}

#endif
