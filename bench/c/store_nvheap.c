/* A store on nvheap. With PROTECTION=metadata, the heap's records are write-protected. With
 * LINKS_APART=1, the table of links is in a file of its own and not among the blocks.
 * With RAW_LINKS=1, a link is set by a plain store, as an allocator without links has it. */
#include "bench/c/store_nvheap.h"

#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#include "bench/c/store.h"

nvh_heap *store_heap;
static char *base;
static uint64_t *table;
static bool raw_links;

void store_create(const char *path, uint64_t links, uint64_t bytes, size_t size)
{
    (void)bytes, (void)size;
    REQUIRE(nvh_open(path, NVH_CREATE, &store_heap) == 0);
    unsigned home = bench_option("LINKS_APART", 0) ? NVH_MAPPABLE : NVH_PACKED;
    REQUIRE(nvh_create(store_heap, "links", links * sizeof *table, home, (void **)&table) == 0);
    /* The other stores' tables have been written too, and take no page faults. */
    memset(table, 0, links * sizeof *table);
    REQUIRE(nvh_persist(store_heap, table, links * sizeof *table) == 0);
    base = nvh_base(store_heap);
    raw_links = bench_option("RAW_LINKS", 0);
    const char *protection = getenv("PROTECTION");
    if (protection && strcmp(protection, "metadata") == 0)
        REQUIRE(nvh_protect_metadata(store_heap) == 0);
}

void store_close(void)
{
    REQUIRE(nvh_close(store_heap) == 0);
}

void store_allocate(uint64_t link, size_t size, size_t stamped, uint64_t stamp)
{
    void *block = NULL;
    REQUIRE(nvh_reserve(store_heap, size, &block) == 0);
    stamp_fill(block, stamped, stamp);
    REQUIRE(nvh_activate(store_heap, block, raw_links ? NULL : &table[link], block, NULL, NULL) ==
            0);
    if (raw_links)
        table[link] = (uint64_t)((char *)block - base);
}

void store_free(uint64_t link)
{
    void *block = base + table[link];
    if (raw_links)
        table[link] = 0;
    REQUIRE(nvh_free(store_heap, block, raw_links ? NULL : &table[link], NULL, NULL, NULL) == 0);
}

void *store_block(uint64_t link)
{
    return table[link] ? base + table[link] : NULL;
}
