/* NVMalloc's workload: random allocations of 10 B to 4 KiB, and frees of a random live block. */
#ifndef BENCH_C_MIX_H
#define BENCH_C_MIX_H

#include "bench/c/store.h"

/* Each allocation has a new link, which also gives its size. */
struct mix {
    uint64_t allocations_per_free;
    void (*allocate)(uint64_t link, size_t size);
    void (*release)(uint64_t link, size_t size);
};

/* A free with nothing live becomes an allocation. */
static inline void mix_run(const struct mix *mix, uint64_t count)
{
    uint64_t *links = bench_shared(count * sizeof *links), live = 0, made = 0;
    for (uint64_t number = 0; number < count; number++) {
        uint64_t random = bench_random(number);
        if (live == 0 || (uint32_t)random % (mix->allocations_per_free + 1) != 0) {
            mix->allocate(made, random_size(made));
            links[live++] = made++;
        } else {
            uint64_t *victim = &links[(random >> 32) % live];
            mix->release(*victim, random_size(*victim));
            *victim = links[--live];
        }
    }
}

#endif
