/* The workload of the three sets. Keys are below twice ELEMENTS, and about half are present. */
#include "bench/c/workloads/set.h"

#include <stdlib.h>

#define BATCH 16

static bool *expected;

static uint64_t key_of(uint64_t random)
{
    return random % (2 * elements);
}

static bool starts_present(uint64_t key)
{
    return bench_random(key) & 1;
}

static void load_batch(void *first)
{
    for (uint64_t key = *(uint64_t *)first; key < *(uint64_t *)first + BATCH; key++)
        if (key < 2 * elements && starts_present(key))
            set_toggle(key);
}

void workload_build(void)
{
    set_create();
    for (uint64_t first = 0; first < 2 * elements; first += BATCH)
        atomically(load_batch, &first);
}

static void toggle(void *random)
{
    set_toggle(key_of(*(uint64_t *)random));
}

void workload_operate(uint64_t random)
{
    atomically(toggle, &random);
}

void set_found(uint64_t key)
{
    REQUIRE(key < 2 * elements && expected[key]);
    expected[key] = false;
}

/* Nothing else runs, so this body runs once. */
static void walk(void *unused)
{
    (void)unused;
    set_walk();
}

void workload_check(uint64_t operations)
{
    expected = scratch(2 * elements, sizeof *expected);
    for (uint64_t key = 0; key < 2 * elements; key++)
        expected[key] = starts_present(key);
    for (uint64_t operation = 0; operation < operations; operation++)
        expected[key_of(operation_random(operation))] ^= true;
    atomically(walk, NULL);
    for (uint64_t key = 0; key < 2 * elements; key++)
        REQUIRE(!expected[key]);
    free(expected);
}
