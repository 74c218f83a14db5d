/* Array swaps: two random entries change places. */
#include <stdlib.h>

#include "bench/c/workloads/workload.h"

static const struct nvh_type entry_type = {"entry", sizeof(uint64_t), NULL, 0};
static uint64_t *entries;

static void fill(void *array)
{
    for (uint64_t i = 0; i < elements; i++)
        ((uint64_t *)array)[i] = i;
}

void workload_build(void)
{
    entries = make_root(&entry_type, elements, fill);
}

static uint64_t place(uint64_t random, unsigned which)
{
    return (uint32_t)(random >> 32 * which) % elements;
}

static void swap(void *random)
{
    uint64_t *first = &entries[place(*(uint64_t *)random, 0)];
    uint64_t *second = &entries[place(*(uint64_t *)random, 1)];
    uint64_t kept = load(first);
    save(first, load(second));
    save(second, kept);
}

void workload_operate(uint64_t random)
{
    atomically(swap, &random);
}

/* The order of several workers' swaps is unknown, but what they leave is a permutation. */
void workload_check(uint64_t operations)
{
    uint64_t *model = scratch(elements, sizeof *model);
    bool *seen = scratch(elements, sizeof *seen), ordered = bench_workers() == 1;
    fill(model);
    for (uint64_t operation = 0; operation < operations; operation++) {
        uint64_t random = operation_random(operation), kept = model[place(random, 0)];
        model[place(random, 0)] = model[place(random, 1)];
        model[place(random, 1)] = kept;
    }
    for (uint64_t i = 0; i < elements; i++) {
        REQUIRE(entries[i] < elements && !seen[entries[i]] && (!ordered || entries[i] == model[i]));
        seen[entries[i]] = true;
    }
    free(seen);
    free(model);
}
