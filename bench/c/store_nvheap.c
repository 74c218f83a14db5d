/* A store on nvheap. With PROTECTION=metadata, the heap's records are write-protected. */
#include <nvheap.h>
#include <stdlib.h>
#include <string.h>

#include "bench/c/store.h"

static nvh_heap *heap;
static char *base;
static uint64_t *table;

void store_create(const char *path, uint64_t links, uint64_t bytes, size_t size)
{
    (void)bytes, (void)size;
    REQUIRE(nvh_open(path, NVH_CREATE, &heap) == 0);
    REQUIRE(nvh_create(heap, "links", links * sizeof *table, NVH_PACKED, (void **)&table) == 0);
    /* The other stores' tables have been written too, and take no page faults. */
    memset(table, 0, links * sizeof *table);
    REQUIRE(nvh_persist(heap, table, links * sizeof *table) == 0);
    base = nvh_base(heap);
    const char *protection = getenv("PROTECTION");
    if (protection && strcmp(protection, "metadata") == 0)
        REQUIRE(nvh_protect_metadata(heap) == 0);
}

void store_close(void)
{
    REQUIRE(nvh_close(heap) == 0);
}

void store_allocate(uint64_t link, size_t size, size_t stamped, uint64_t stamp)
{
    void *block = NULL;
    REQUIRE(nvh_reserve(heap, size, &block) == 0);
    stamp_fill(block, stamped, stamp);
    REQUIRE(nvh_activate(heap, block, &table[link], block, NULL, NULL) == 0);
}

void store_free(uint64_t link)
{
    REQUIRE(nvh_free(heap, base + table[link], &table[link], NULL, NULL, NULL) == 0);
}

void *store_block(uint64_t link)
{
    return table[link] ? base + table[link] : NULL;
}
