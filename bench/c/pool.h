/* A libpmemobj pool, set up for speed as pmemobj_ctl_get(3) advises. */
#ifndef BENCH_C_POOL_H
#define BENCH_C_POOL_H

#include <libpmemobj.h>

#include "bench/c/bench.h"

/* With room for `bytes`. Unless PREFAULT=0, its pages are faulted in and written out beforehand. */
static inline PMEMobjpool *pool_create(const char *path, uint64_t bytes)
{
    int prefault = (int)bench_option("PREFAULT", 1);
    REQUIRE(pmemobj_ctl_set(NULL, "prefault.at_create", &prefault) == 0);
    size_t size = (PMEMOBJ_MIN_POOL + ((size_t)bench_workers() << 20) + bytes) & ~(size_t)4095;
    PMEMobjpool *pool = pmemobj_create(path, "bench", size, 0600);
    REQUIRE(pool);
    if (prefault)
        pmemobj_persist(pool, pool, size);
    return pool;
}

/* The flags that allocate from a class of just this size, aligned and with no header. */
static inline uint64_t pool_class(PMEMobjpool *pool, size_t size)
{
    struct pobj_alloc_class_desc class = {.unit_size = size,
                                          .alignment = 64,
                                          .units_per_block = 1000,
                                          .header_type = POBJ_HEADER_NONE};
    REQUIRE(pmemobj_ctl_set(pool, "heap.alloc_class.new.desc", &class) == 0);
    return POBJ_CLASS_ID(class.class_id);
}

#endif
