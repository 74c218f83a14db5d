/* Counters. Each version is one update group, with scattered ranges in a packed and a mappable
 * object, deferred stores of its number to both, and a callback. */
#include "tests/workload/subject.h"

enum { OBJECTS = 2, RANGES = 100, STRIDE = 32, SIZE = (RANGES + 1) * STRIDE * 8 };

static const char *const names[OBJECTS] = {"packed", "mappable"};
static uint64_t *objects[OBJECTS];

static int open_state(nvh_heap *handle)
{
    heap = handle;
    for (int i = 0; i < OBJECTS; i++)
        TRY(find_or_create(names[i], SIZE, i ? NVH_MAPPABLE : NVH_PACKED, &objects[i]));
    return 0;
}

static uint64_t *datum(uint64_t range, uint64_t version)
{
    return &objects[range % OBJECTS][(range + 1) * STRIDE + version];
}

static int read_state(uint64_t *version)
{
    *version = *objects[0];
    for (uint64_t range = 0; range < RANGES; range++)
        CHECK(*datum(range, *version) == *version && *datum(range, 0) == *version);
    return 0;
}

static void note_result(nvh_heap *handle, int result, void *noted)
{
    (void)handle;
    *(int *)noted = result;
}

/* A group that could not be completed is left open, and so has no effect. */
static int advance(uint64_t version)
{
    static int result;
    uint64_t counter;
    TRY(nvh_sgroup(heap, &counter));
    for (uint64_t range = 0; range < RANGES; range++) {
        *datum(range, version) = version;
        TRY(nvh_group_wrote(heap, counter, datum(range, version), sizeof version));
        TRY(nvh_group_store(heap, counter, datum(range, 0), version));
    }
    TRY(nvh_group_store(heap, counter, objects[0], version));
    result = 1;
    TRY(nvh_group_call(heap, counter, note_result, &result));
    TRY(nvh_group_end(heap, counter));
    int err = nvh_swait(heap, counter, -1);
    CHECK_EQ(result, err);
    return err;
}

static bool groups_have_failed(void)
{
    uint64_t counter;
    return nvh_sgroup(heap, &counter) != 0;
}

static int clear(void)
{
    for (int i = 0; i < OBJECTS; i++)
        TRY(gone(nvh_remove(heap, names[i])));
    return 0;
}

const struct subject counters_subject = {.name = "counters",
                                         .open = open_state,
                                         .read = read_state,
                                         .advance = advance,
                                         .clear = clear,
                                         .is_spent = groups_have_failed};
