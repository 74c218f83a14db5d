/* What the containers' tests share: one face for both, and pairs of numbers. */
#ifndef TESTS_C_CONTAINERS_SUPPORT_H
#define TESTS_C_CONTAINERS_SUPPORT_H

#include "tests/c/library_support.h"

struct store {
    nvh_heap *heap;
    nvh_tree *tree; /* or else */
    nvh_map *map;
};

/* Calls nvh_tree_CALL or nvh_map_CALL. */
#define ON(store, call, ...)                                                                       \
    ((store).tree ? nvh_tree_##call((store).heap, (store).tree, ##__VA_ARGS__)                     \
                  : nvh_map_##call((store).heap, (store).map, ##__VA_ARGS__))

/* The cases run once for each container. */
static inline bool testing_tree(void)
{
    const char *which = getenv("CONTAINER");
    CHECK(which && (strcmp(which, "tree") == 0 || strcmp(which, "map") == 0));
    return which[0] == 't';
}

static inline int store_open(nvh_heap *heap, bool tree, const char *name, unsigned flags,
                             struct store *store)
{
    *store = (struct store){.heap = heap};
    return tree ? nvh_tree_open(heap, name, flags, &store->tree)
                : nvh_map_open(heap, name, flags, &store->map);
}

static inline struct store open_store(const char *path, unsigned flags)
{
    struct store store;
    CHECK_OK(
        store_open(open_heap(path, flags), testing_tree(), "store", flags & NVH_CREATE, &store));
    return store;
}

static inline int store_destroy(struct store store, const char *name)
{
    return store.tree ? nvh_tree_destroy(store.heap, name) : nvh_map_destroy(store.heap, name);
}

static inline int store_scan(struct store store, nvh_pair_visitor *visit, void *argument)
{
    return store.tree ? nvh_tree_scan(store.heap, store.tree, NULL, 0, visit, argument)
                      : nvh_map_scan(store.heap, store.map, visit, argument);
}

static inline uint64_t store_count(struct store store)
{
    uint64_t count;
    CHECK_OK(ON(store, count, &count));
    return count;
}

static inline uint64_t anonymous_blocks(nvh_heap *heap)
{
    return count_blocks(heap, KIND_ANONYMOUS);
}

static inline void destroy_without_a_leak(struct store store)
{
    CHECK_OK(store_destroy(store, "store"));
    CHECK_EQ(anonymous_blocks(store.heap), 0);
    check_table_empty(store.heap);
    CHECK_OK(nvh_close(store.heap));
}

/* ---- Pairs of numbers. Keys are big-endian, so a tree keeps them in numeric order. */

static inline int put_number(struct store store, uint64_t key, uint64_t value)
{
    key = __builtin_bswap64(key);
    return ON(store, put, &key, sizeof key, &value, sizeof value, 0);
}

static inline int get_number(struct store store, uint64_t key, uint64_t *value)
{
    key = __builtin_bswap64(key);
    return ON(store, get, &key, sizeof key, value, sizeof *value, NULL);
}

static inline int delete_number(struct store store, uint64_t key)
{
    key = __builtin_bswap64(key);
    return ON(store, delete, &key, sizeof key);
}

static inline uint64_t number_at(const void *bytes)
{
    uint64_t number;
    memcpy(&number, bytes, sizeof number);
    return number;
}

static inline uint64_t key_number(const struct nvh_pair *pair)
{
    CHECK_EQ(pair->key_size, sizeof(uint64_t));
    return __builtin_bswap64(number_at(pair->key));
}

struct span {
    struct store store;
    uint64_t first, end;
};

static inline int put_span(nvh_tx *tx, void *argument)
{
    (void)tx;
    const struct span *span = argument;
    int err = 0;
    for (uint64_t key = span->first; !err && key < span->end; key++)
        err = put_number(span->store, key, ~key);
    return err;
}

/* Each key's value is its complement. */
static inline void put_numbers(struct store store, uint64_t first, uint64_t end)
{
    for (; first < end; first += 500)
        CHECK_OK(nvh_transact(store.heap, put_span,
                              &(struct span){store, first, first + 500 < end ? first + 500 : end}));
}

static inline int count_pair(const struct nvh_pair *pair, void *count)
{
    (void)pair;
    ++*(uint64_t *)count;
    return 0;
}

#endif
