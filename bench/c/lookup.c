/* Looks up random names among COUNT in one directory, first making them if the heap is new. */
#include <inttypes.h>
#include <nvheap.h>
#include <stdio.h>
#include <unistd.h>

#include "bench/c/bench.h"

#define LOOKUPS 200000

static const char *name_of(uint64_t number)
{
    static char name[32];
    snprintf(name, sizeof(name), "object-%09" PRIu64, number);
    return name;
}

static void look_up(nvh_heap *heap, uint64_t count, uint64_t random)
{
    REQUIRE(count > 0);
    for (unsigned i = 0; i < LOOKUPS; i++) {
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
    uint64_t missing = access(argv[1], F_OK) == 0 ? 0 : count;
    nvh_heap *heap = NULL;
    REQUIRE(nvh_open(argv[1], NVH_CREATE, &heap) == 0);
    for (uint64_t number = 0; number < missing; number++) {
        void *data = NULL;
        REQUIRE(nvh_create(heap, name_of(number), PAYLOAD_SIZE, NVH_PACKED, &data) == 0);
        payload_fill(data, number);
        REQUIRE(nvh_release(heap, data) == 0);
    }

    look_up(heap, count, 1); /* other names than the timed ones, to fill the page tables */
    phase_begin("lookup");
    look_up(heap, count, 2);
    phase_end(LOOKUPS);
    REQUIRE(nvh_close(heap) == 0);
    return 0;
}
