/* Batches of update groups, for the power-cut rig. An image must hold the stores of some first few
 * groups of the batch under way, with their data, and all of every batch before it.
 *
 * The rig follows one thread at a time. So the background writer is held in a callback while a
 * batch is made, and this thread waits while the writer drains it. */
#include <semaphore.h>

#include "lib/handle.h"
#include "tests/c/heap_support.h"
#include "tests/crash/rig.h"

#define OBJECTS 2
#define WORDS 2048U /* of each; only the first half takes deferred stores */
#define UNIT 4U     /* words of a group's data, so that two groups share a line */
#define MAX_GROUPS 12U

static const char *const names[OBJECTS] = {"packed", "mappable"};

const char *workload_operation = "creating";

struct update {
    unsigned data, word; /* cells: an object's number times WORDS, plus an index */
    uint64_t value;
    bool has_data;
};

static nvh_heap *own;
static uint64_t *objects[OBJECTS];
static bool made, populated;
static uint64_t durable[OBJECTS * WORDS], dice;
static struct update updates[MAX_GROUPS];
static unsigned update_count;
static sem_t arrived, released;

bool workload_heap_is_made(void)
{
    return made;
}

static uint64_t *cell(uint64_t *const *homes, unsigned number)
{
    return &homes[number / WORDS][number % WORDS];
}

static bool holds_first(uint64_t *const *found, unsigned count)
{
    static uint64_t expected[OBJECTS * WORDS];
    memcpy(expected, durable, sizeof expected);
    for (unsigned i = 0; i < update_count; i++) {
        const struct update *update = &updates[i];
        if (i < count)
            expected[update->word] = update->value;
        for (unsigned at = update->data; update->has_data && at < update->data + UNIT; at++)
            if (i < count || *cell(found, at) == update->value)
                expected[at] = update->value;
    }
    for (unsigned at = 0; at < OBJECTS * WORDS; at++)
        if (*cell(found, at) != expected[at])
            return false;
    return true;
}

const char *workload_judge(struct nvh_heap *heap)
{
    uint64_t *found[OBJECTS];
    if (!populated)
        return NULL;
    for (unsigned i = 0; i < OBJECTS; i++)
        if (nvh_lookup(heap, names[i], (void **)&found[i], NULL))
            return "an object is lost";
    for (unsigned count = 0; count <= update_count; count++)
        if (holds_first(found, count))
            return NULL;
    return "a store is there out of turn or without its data, or a finished group is not";
}

static unsigned draw(unsigned bound)
{
    return (unsigned)(next_random(&dice) % bound);
}

/* Data and stores take alternate units, and swap at random between batches. Data that lands on
 * earlier stores must be safe from their replay; other data needs a sync of its own. */
static void plan(bool has_data, unsigned first_object)
{
    unsigned parity = draw(2), start = draw(2) ? WORDS / 2 : 0, pairs = 4U << draw(6);
    update_count = 1 + draw(MAX_GROUPS);
    for (unsigned i = 0; i < update_count; i++) {
        unsigned pair = draw(pairs / 4 + 1) * MAX_GROUPS + i;
        updates[i] = (struct update){.data = draw(OBJECTS) * WORDS + start +
                                             (2 * pair + parity) * UNIT % (WORDS / 2),
                                     .word = (first_object + draw(OBJECTS - first_object)) * WORDS +
                                             (2 * draw(pairs) + !parity) * UNIT,
                                     .value = next_random(&dice),
                                     .has_data = has_data};
        for (unsigned earlier = 0; earlier < i; earlier++)
            updates[i].has_data &= updates[earlier].data != updates[i].data;
    }
}

static uint64_t submit_all(void)
{
    uint64_t counter = 0;
    for (const struct update *update = updates; update < updates + update_count; update++) {
        uint64_t *data = cell(objects, update->data);
        CHECK_OK(nvh_sgroup(own, &counter));
        for (unsigned i = 0; update->has_data && i < UNIT; i++)
            data[i] = update->value;
        CHECK_OK(nvh_group_wrote(own, counter, data, update->has_data ? UNIT * sizeof *data : 0));
        CHECK_OK(nvh_group_store(own, counter, cell(objects, update->word), update->value));
        CHECK_OK(nvh_group_end(own, counter));
    }
    return counter;
}

static void stay(nvh_heap *handle, int result, void *unused)
{
    (void)handle, (void)unused;
    CHECK_OK(result);
    CHECK_OK(sem_post(&arrived));
    CHECK_OK(sem_wait(&released));
}

static void drain_in_the_background(void)
{
    uint64_t counter;
    CHECK_OK(nvh_sgroup(own, &counter));
    CHECK_OK(nvh_group_call(own, counter, stay, NULL));
    CHECK_OK(nvh_group_end(own, counter));
    CHECK_OK(sem_wait(&arrived));
    plan(true, 0);
    counter = submit_all();
    CHECK_OK(sem_post(&released));
    CHECK_OK(nvh_swait(own, counter, -1));
}

static void write_through(void)
{
    static uint64_t taken[NVH_COUNTERS];
    for (unsigned i = 0; i < NVH_COUNTERS; i++)
        CHECK_OK(nvh_sgroup(own, &taken[i]));
    plan(true, 0);
    update_count = 1 + update_count % 2;
    CHECK_EQ(submit_all(), 0);
    for (unsigned i = 0; i < NVH_COUNTERS; i++)
        CHECK_OK(nvh_group_end(own, taken[i]));
    CHECK_OK(nvh_swait(own, taken[NVH_COUNTERS - 1], -1));
}

static void store_as_the_mount_does(void)
{
    struct object_info info;
    struct word_store stores[MAX_GROUPS];
    plan(false, 1);
    for (unsigned i = 0; i < update_count; i++)
        stores[i] = (struct word_store){updates[i].word % WORDS * 8, updates[i].value};
    CHECK_OK(objtable_resolve(own->table, names[1], &info));
    CHECK_OK(objtable_store_words(own->table, info.id, stores, update_count));
}

static void acknowledge(void)
{
    for (const struct update *update = updates; update < updates + update_count; update++) {
        durable[update->word] = update->value;
        for (unsigned i = 0; update->has_data && i < UNIT; i++)
            durable[update->data + i] = update->value;
    }
    update_count = 0;
}

void workload_run(const char *path, uint64_t seed, unsigned operations)
{
    dice = seed;
    made = populated = false;
    memset(durable, 0, sizeof durable);
    CHECK(sem_init(&arrived, 0, 0) == 0 && sem_init(&released, 0, 0) == 0);
    workload_operation = "creating";
    CHECK_OK(nvh_open(path, NVH_CREATE, &own));
    made = true;
    for (unsigned i = 0; i < OBJECTS; i++)
        CHECK_OK(nvh_create(own, names[i], WORDS * sizeof(uint64_t), i ? NVH_MAPPABLE : NVH_PACKED,
                            (void **)&objects[i]));
    populated = true;

    for (unsigned i = 0; i < operations; i++) {
        unsigned choice = draw(8);
        workload_operation = choice > 1 ? "batch" : choice ? "write through" : "mount's stores";
        (choice > 1 ? drain_in_the_background : choice ? write_through : store_as_the_mount_does)();
        acknowledge();
        rig_crash_point(false);
    }
    workload_operation = "closing";
    CHECK_OK(nvh_close(own));
    rig_crash_point(true);
}
