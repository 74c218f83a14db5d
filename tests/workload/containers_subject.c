/* The map and the tree. Each holds a range of numbered pairs. An odd version adds one by itself,
 * and an even one adds and deletes many in a transaction, so that nodes split and merge. */
#include "tests/workload/subject.h"

enum { ADDED = 500, DELETED = 300, LONG_KEY = 900, LONG_VALUE = 70000 };

static nvh_map *map;
static nvh_tree *tree; /* or else */

#define ON_CONTAINER(call, ...)                                                                    \
    (tree ? nvh_tree_##call(heap, tree, ##__VA_ARGS__) : nvh_map_##call(heap, map, ##__VA_ARGS__))

static uint64_t first_at(uint64_t version)
{
    return version / 2 * DELETED;
}

static uint64_t end_at(uint64_t version)
{
    return version / 2 * ADDED + (version + 1) / 2;
}

/* It lasts until the next call. A few keys and values are too long for a node. */
static struct nvh_pair pair_of(uint64_t number)
{
    static char key[LONG_KEY + 1], value[LONG_VALUE];
    size_t size = number % 250 ? number % 90 : LONG_VALUE;
    int length =
        snprintf(key, sizeof key, "%06u%*s", (unsigned)number, number % 70 ? 0 : LONG_KEY - 6, "");
    return (struct nvh_pair){key, memset(value, (int)number, size), (size_t)length, size};
}

static int open_map(nvh_heap *handle)
{
    heap = handle;
    return nvh_map_open(heap, "store", NVH_CREATE, &map);
}

static int open_tree(nvh_heap *handle)
{
    heap = handle;
    return nvh_tree_open(heap, "store", NVH_CREATE, &tree);
}

struct census {
    uint64_t version, pairs;
};

static int check_pair(const struct nvh_pair *pair, void *argument)
{
    struct census *census = argument;
    char digits[7] = "";
    CHECK(pair->key_size >= 6);
    uint64_t number = strtoull(memcpy(digits, pair->key, 6), NULL, 10);
    struct nvh_pair expected = pair_of(number);
    CHECK(number >= first_at(census->version) && number < end_at(census->version));
    CHECK(pair->key_size == expected.key_size && pair->value_size == expected.value_size);
    CHECK(is_filled(pair->value, pair->value_size, (int)number));
    census->pairs++;
    return 0;
}

static int read_state(uint64_t *version)
{
    uint64_t count;
    struct census census = {0};
    TRY(ON_CONTAINER(count, &count));
    while (end_at(census.version) - first_at(census.version) < count)
        census.version++;
    TRY(tree ? nvh_tree_scan(heap, tree, NULL, 0, check_pair, &census)
             : nvh_map_scan(heap, map, check_pair, &census));
    CHECK_EQ(census.pairs, end_at(census.version) - first_at(census.version));
    *version = census.version;
    if (!count)
        return 0;

    size_t size;
    struct nvh_pair last = pair_of(end_at(census.version) - 1);
    TRY(ON_CONTAINER(get, last.key, last.key_size, NULL, 0, &size));
    CHECK_EQ(size, last.value_size);
    return 0;
}

static int change(nvh_tx *tx, void *argument)
{
    (void)tx;
    uint64_t version = *(uint64_t *)argument;
    for (uint64_t number = end_at(version - 1); number < end_at(version); number++) {
        struct nvh_pair pair = pair_of(number);
        TRY(ON_CONTAINER(put, pair.key, pair.key_size, pair.value, pair.value_size, NVH_PUT_NEW));
    }
    for (uint64_t number = first_at(version - 1); number < first_at(version); number++) {
        struct nvh_pair pair = pair_of(number);
        TRY(ON_CONTAINER(delete, pair.key, pair.key_size));
    }
    return 0;
}

static int advance(uint64_t version)
{
    return version % 2 ? change(NULL, &version) : nvh_transact(heap, change, &version);
}

static int protect_once(uint64_t version)
{
    return version == 6 ? ON_CONTAINER(protect) : 0;
}

static int clear(void)
{
    return gone(tree ? nvh_tree_destroy(heap, "store") : nvh_map_destroy(heap, "store"));
}

const struct subject map_subject = {.name = "map",
                                    .open = open_map,
                                    .read = read_state,
                                    .advance = advance,
                                    .finish = protect_once,
                                    .clear = clear};

const struct subject tree_subject = {.name = "tree",
                                     .open = open_tree,
                                     .read = read_state,
                                     .advance = advance,
                                     .finish = protect_once,
                                     .clear = clear};
