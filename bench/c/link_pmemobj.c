/* The work of link_nvheap with libpmemobj's atomic API, which is its fastest for this. */
#include <libpmemobj.h>

#include "bench/c/bench.h"

static int construct(PMEMobjpool *pool, void *block, void *number)
{
    payload_fill(block, *(uint64_t *)number);
    pmemobj_persist(pool, block, PAYLOAD_SIZE);
    return 0;
}

int main(int argc, char **argv)
{
    uint64_t count = bench_count(argc, argv);
    PMEMobjpool *pool = pmemobj_create(argv[1], "bench", (64U << 20) + count * 256, 0600);
    REQUIRE(pool);
    PMEMoid *links = pmemobj_direct(pmemobj_root(pool, count * sizeof(PMEMoid)));
    REQUIRE(links);

    phase_begin("allocate");
    for (uint64_t i = 0; i < count; i++)
        REQUIRE(pmemobj_alloc(pool, &links[i], PAYLOAD_SIZE, 0, construct, &i) == 0);
    phase_end(count);
    for (uint64_t i = 0; i < count; i++)
        payload_check(pmemobj_direct(links[i]), i);

    phase_begin("free");
    for (uint64_t i = 0; i < count; i++)
        pmemobj_free(&links[i]);
    phase_end(count);
    for (uint64_t i = 0; i < count; i++)
        REQUIRE(OID_IS_NULL(links[i]));
    pmemobj_close(pool);
    return 0;
}
