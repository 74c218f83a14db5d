/* A store on malloc. Nothing in it outlives the process. */
#include <stdlib.h>

#include "bench/c/store.h"

static void **table;

void store_create(const char *path, uint64_t links, uint64_t bytes, size_t size)
{
    (void)path, (void)bytes, (void)size;
    table = bench_shared(links * sizeof *table);
}

void store_close(void)
{
}

void store_allocate(uint64_t link, size_t size, size_t stamped, uint64_t stamp)
{
    void *block = malloc(size);
    REQUIRE(block);
    stamp_fill(block, stamped, stamp);
    table[link] = block;
}

void store_free(uint64_t link)
{
    free(table[link]);
    table[link] = NULL;
}

void *store_block(uint64_t link)
{
    return table[link];
}
