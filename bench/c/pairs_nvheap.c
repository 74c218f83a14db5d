/* nvheap's tree or map, for pairs.c. PAIRS_PROTECTED protects the tree. */
#include <nvheap.h>
#include <stdlib.h>

#include "bench/c/pairs.h"

static nvh_heap *heap;
static nvh_tree *tree;
static nvh_map *map;
static void (*visitor)(const void *payload);

void store_open(const char *directory, bool hashed)
{
    REQUIRE(nvh_open(directory, NVH_CREATE, &heap) == 0);
    REQUIRE((hashed ? nvh_map_open(heap, "pairs", NVH_CREATE, &map)
                    : nvh_tree_open(heap, "pairs", NVH_CREATE, &tree)) == 0);
    if (getenv("PAIRS_PROTECTED"))
        REQUIRE(nvh_tree_protect(heap, tree) == 0);
}

void store_close(void)
{
    REQUIRE(nvh_close(heap) == 0);
}

static int run_work(nvh_tx *tx, void *work)
{
    (void)tx;
    (*(void (**)(void))work)();
    return 0;
}

void store_write(void (*work)(void))
{
    REQUIRE(nvh_transact(heap, run_work, &work) == 0);
}

void store_read(void (*work)(void))
{
    store_write(work);
}

void store_put(char *key, void *payload)
{
    REQUIRE((map ? nvh_map_put(heap, map, key, KEY_SIZE, payload, PAYLOAD_SIZE, 0)
                 : nvh_tree_put(heap, tree, key, KEY_SIZE, payload, PAYLOAD_SIZE, 0)) == 0);
}

void store_get(char *key, void *payload)
{
    REQUIRE((map ? nvh_map_get(heap, map, key, KEY_SIZE, payload, PAYLOAD_SIZE, NULL)
                 : nvh_tree_get(heap, tree, key, KEY_SIZE, payload, PAYLOAD_SIZE, NULL)) == 0);
}

static int visit_pair(const struct nvh_pair *pair, void *arg)
{
    (void)arg;
    visitor(pair->value);
    return 0;
}

void store_scan(void (*visit)(const void *payload))
{
    visitor = visit;
    REQUIRE((map ? nvh_map_scan(heap, map, visit_pair, NULL)
                 : nvh_tree_scan(heap, tree, NULL, 0, visit_pair, NULL)) == 0);
}
