/* Looks up random names among COUNT in one directory, first making them if the heap is new. */
#include <nvheap.h>
#include <unistd.h>

#include "bench/c/names.h"

static uint64_t lookups;

static void look_up(nvh_heap *heap, uint64_t count, uint64_t random)
{
    REQUIRE(count > 0);
    for (unsigned i = 0; i < lookups; i++) {
        random = random * UINT64_C(6364136223846793005) + 1;
        uint64_t number = (random >> 24) % count;
        void *data = NULL;
        REQUIRE(nvh_lookup(heap, name_of(number), &data, NULL) == 0);
        payload_check(data, number);
        REQUIRE(nvh_release(heap, data) == 0);
    }
}

int main(int argc, char **argv)
{
    uint64_t count = bench_count(argc, argv);
    int missing = access(argv[1], F_OK) != 0;
    lookups = bench_option("LOOKUPS", 200000);
    nvh_heap *heap = NULL;
    REQUIRE(nvh_open(argv[1], NVH_CREATE, &heap) == 0);
    if (missing) {
        phase_begin("create");
        names_create(heap, count);
        phase_end(count);
    }

    look_up(heap, count, 1); /* other names than the timed ones, to fill the page tables */
    phase_begin("lookup");
    look_up(heap, count, 2);
    phase_end(lookups);
    REQUIRE(nvh_close(heap) == 0);
    return 0;
}
