/* A store on libpmemobj's atomic API, which is its fastest for this. */
#include "bench/c/pool.h"
#include "bench/c/store.h"

static PMEMobjpool *pool;
static PMEMoid *table;
static uint64_t flags;

struct stamping {
    size_t stamped;
    uint64_t stamp;
};

void store_create(const char *path, uint64_t links, uint64_t bytes, size_t size)
{
    pool = pool_create(path, links * sizeof *table + bytes + bytes / 4 + (size ? 0 : 32U << 20));
    table = pmemobj_direct(pmemobj_root(pool, links * sizeof *table));
    REQUIRE(table);
    flags = size ? pool_class(pool, size) : 0;
}

void store_close(void)
{
    pmemobj_close(pool);
}

static int construct(PMEMobjpool *owner, void *block, void *argument)
{
    const struct stamping *stamping = argument;
    stamp_fill(block, stamping->stamped, stamping->stamp);
    pmemobj_persist(owner, block, stamping->stamped);
    return 0;
}

void store_allocate(uint64_t link, size_t size, size_t stamped, uint64_t stamp)
{
    struct stamping stamping = {stamped, stamp};
    REQUIRE(pmemobj_xalloc(pool, &table[link], size, 0, flags, construct, &stamping) == 0);
}

void store_free(uint64_t link)
{
    pmemobj_free(&table[link]);
}

void *store_block(uint64_t link)
{
    return pmemobj_direct(table[link]);
}
