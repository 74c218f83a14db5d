/* nvheap's map, for values.c. */
#include <errno.h>
#include <nvheap.h>

#include "bench/c/values.h"

static nvh_heap *heap;
static nvh_map *map;

void table_create(const char *directory)
{
    REQUIRE(nvh_open(directory, NVH_CREATE, &heap) == 0);
    REQUIRE(nvh_map_open(heap, "values", NVH_CREATE, &map) == 0);
}

void table_close(void)
{
    REQUIRE(nvh_close(heap) == 0);
}

void table_put(uint64_t key, void *value, size_t size)
{
    REQUIRE(nvh_map_put(heap, map, &key, sizeof key, value, size, 0) == 0);
}

void table_delete(uint64_t key)
{
    REQUIRE(nvh_map_delete(heap, map, &key, sizeof key) == 0);
}

bool table_get(uint64_t key, void *value, size_t size)
{
    int err = nvh_map_get(heap, map, &key, sizeof key, value, size, NULL);
    REQUIRE(err == 0 || err == -ENOENT);
    return err == 0;
}
