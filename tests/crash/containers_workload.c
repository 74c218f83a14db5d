/* Power cuts amid transactions that change a map and a tree together. Both must recover to the same
 * commit, no older than the last acknowledged, and own every block that is allocated. */
#include <pthread.h>

#include "tests/c/containers_support.h"
#include "tests/crash/rig.h"

#define KEYS 6000
#define STATES 256

const char *workload_operation = "open";

/* A state is the sum of a hash of each pair. Those from `durable` to `latest` are allowed. Clearing
 * takes the tree and then the map, so each has its own. */
static uint64_t states[STATES][2];
static unsigned durable, latest;
static bool made;

static uint64_t values[KEYS]; /* 0 if the key is absent */
static struct store stores[2];
static const char *const names[] = {"map", "tree"};

static uint64_t pair_hash(uint64_t key, uint64_t value)
{
    return value ? checksum(key, 0, &value, sizeof value) : 0;
}

static size_t value_size(uint64_t value)
{
    return sizeof value + (value % 400 ? value % 3 * 40 : 700);
}

static int add_pair(const struct nvh_pair *pair, void *sum)
{
    uint64_t value = number_at(pair->value);
    if (pair->value_size != value_size(value) ||
        !filled((const char *)pair->value + sizeof value, pair->value_size - sizeof value, value))
        return 1;
    *(uint64_t *)sum += pair_hash(key_number(pair), value);
    return 0;
}

bool workload_heap_is_made(void)
{
    return made;
}

static const char *find_fault(nvh_heap *heap)
{
    uint64_t found[2] = {0};
    for (unsigned i = 0; i < 2; i++) {
        struct store store;
        int err = store_open(heap, i, names[i], 0, &store);
        if (err == -ENOENT)
            continue;
        if (err || (err = store_scan(store, add_pair, &found[i])))
            return err > 0 ? "a value is torn" : nvh_errmsg();
        if (heap_writable(heap->heap) && store_destroy(store, names[i]))
            return nvh_errmsg();
    }
    if (heap_writable(heap->heap) && anonymous_blocks(heap))
        return "blocks have leaked";
    for (unsigned state = durable; state <= latest; state++)
        if (memcmp(states[state], found, sizeof found) == 0)
            return NULL;
    return "the pairs are those of no allowed commit";
}

static void *judge(void *heap)
{
    static char fault[512];
    const char *found = find_fault(heap);
    return found && snprintf(fault, sizeof fault, "%s", found) >= 0 ? fault : NULL;
}

/* The power is cut inside this thread's transaction, so the image needs a thread of its own. */
const char *workload_judge(nvh_heap *heap)
{
    pthread_t thread;
    void *fault;
    CHECK_OK(pthread_create(&thread, NULL, judge, heap));
    CHECK_OK(pthread_join(thread, &fault));
    return fault;
}

struct edit {
    uint64_t first, count;
    uint64_t seed; /* 0 deletes */
};

static uint64_t new_value(const struct edit *edit, uint64_t key)
{
    return edit->seed ? edit->seed + key : 0;
}

static int apply(nvh_tx *tx, void *argument)
{
    (void)tx;
    const struct edit *edit = argument;
    for (uint64_t key = edit->first; key < edit->first + edit->count; key++) {
        uint64_t value[128] = {new_value(edit, key)}, bytes = __builtin_bswap64(key);
        fill(&value[1], value_size(value[0]), value[0]);
        for (unsigned i = 0; i < 2; i++) {
            if (value[0])
                CHECK_OK(ON(stores[i], put, &bytes, sizeof bytes, value, value_size(value[0]), 0));
            else
                CHECK_EQ(delete_number(stores[i], key), values[key] ? 0 : -ENOENT);
        }
    }
    return 0;
}

static uint64_t *next_state(void)
{
    CHECK(++latest < STATES);
    return memcpy(states[latest], states[latest - 1], sizeof states[0]);
}

static void commit(struct edit edit, bool relaxed)
{
    nvh_heap *heap = stores[0].heap;
    uint64_t *state = next_state();
    for (uint64_t key = edit.first; key < edit.first + edit.count; key++)
        for (unsigned i = 0; i < 2; i++)
            state[i] += pair_hash(key, new_value(&edit, key)) - pair_hash(key, values[key]);
    workload_operation = edit.seed ? "put" : "delete";
    CHECK_OK(relaxed ? nvh_transact_relaxed(heap, apply, &edit, NULL)
                     : nvh_transact(heap, apply, &edit));
    for (uint64_t key = edit.first; key < edit.first + edit.count; key++)
        values[key] = new_value(&edit, key);
    if (!relaxed && !heap_pending(heap->heap))
        durable = latest;
}

/* Each is acknowledged by a sync, since clearing what is empty commits nothing. */
static void empty_both(bool destroy)
{
    workload_operation = destroy ? "destroy" : "clear";
    for (unsigned i = 2; i--;) {
        next_state()[i] = 0;
        CHECK_OK(destroy ? store_destroy(stores[i], names[i]) : ON(stores[i], clear));
        CHECK_OK(nvh_sync(stores[i].heap));
        durable = latest;
    }
    memset(values, 0, sizeof values);
}

void workload_run(const char *path, uint64_t seed, unsigned operations)
{
    durable = latest = 0;
    made = false;
    workload_operation = "open";
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    made = true;
    for (unsigned i = 0; i < 2; i++)
        CHECK_OK(store_open(heap, i, names[i], NVH_CREATE, &stores[i]));

    /* The large fill gives the tree a second level of branches, and a clear several steps. */
    for (unsigned i = 0; i < operations / 3; i++) {
        uint64_t dice = draw(&seed, 10), count = 1 + draw(&seed, draw(&seed, 2) ? 120 : 2);
        if (i == 3)
            commit((struct edit){300, 2200, 1}, false);
        else if (i == 6)
            empty_both(false);
        else
            commit((struct edit){draw(&seed, 300), count, dice < 7 ? 1 + draw(&seed, 1000) : 0},
                   dice % 3 == 0);
        rig_crash_point(false);
        rig_pass_time((unsigned)draw(&seed, 150));
    }
    empty_both(true);
    CHECK_OK(nvh_close(heap));
    rig_crash_point(true);
}
