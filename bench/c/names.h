/* Small named objects in one directory, each holding the payload of its number. */
#ifndef BENCH_C_NAMES_H
#define BENCH_C_NAMES_H

#include <inttypes.h>
#include <nvheap.h>
#include <stdio.h>

#include "bench/c/bench.h"

static inline const char *name_of(uint64_t number)
{
    static char name[32];
    snprintf(name, sizeof(name), "object-%09" PRIu64, number);
    return name;
}

static inline void names_create(nvh_heap *heap, uint64_t count)
{
    for (uint64_t number = 0; number < count; number++) {
        void *data = NULL;
        REQUIRE(nvh_create(heap, name_of(number), PAYLOAD_SIZE, NVH_PACKED, &data) == 0);
        payload_fill(data, number);
        REQUIRE(nvh_release(heap, data) == 0);
    }
}

#endif
