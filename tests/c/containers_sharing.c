/* A container among threads, processes and kills. CONTAINER says which.
 *
 * Each writer keeps a window of keys of its own. A step adds the next key, deletes the oldest and
 * records its number, in one transaction. The writers' keys interleave, so they meet in every leaf,
 * and leaves split and merge all the time. */
#include <pthread.h>
#include <sys/mman.h>

#include "tests/c/containers_support.h"

#define WRITERS 3
#define WINDOW 900
#define FIXED_KEYS 300 /* never changed; a scan must meet each */

static uint64_t steps_key(unsigned writer)
{
    return UINT64_MAX - writer;
}

static uint64_t window_key(unsigned writer, uint64_t step)
{
    return step * (WRITERS + 1) + writer;
}

struct writer {
    struct store store;
    unsigned number;
    uint64_t limit, steps, runs;
};

static int read_steps(struct store store, unsigned writer, uint64_t *steps)
{
    *steps = 0;
    int err = get_number(store, steps_key(writer), steps);
    return err == -ENOENT ? 0 : err;
}

static int step(nvh_tx *tx, void *argument)
{
    (void)tx;
    struct writer *writer = argument;
    uint64_t steps;
    int err = read_steps(writer->store, writer->number, &steps);
    uint64_t key = window_key(writer->number, steps);
    if (!err)
        err = put_number(writer->store, key, ~key);
    if (!err && steps >= WINDOW)
        err = delete_number(writer->store, window_key(writer->number, steps - WINDOW));
    writer->steps = steps + 1;
    return err ? err : put_number(writer->store, steps_key(writer->number), steps + 1);
}

static void take_step(struct writer *writer)
{
    CHECK_OK(writer->steps % 3 ? nvh_transact_relaxed(writer->store.heap, step, writer, NULL)
                               : nvh_transact(writer->store.heap, step, writer));
}

static void *write_steps(void *argument)
{
    struct writer *writer = argument;
    while (writer->steps < writer->limit)
        take_step(writer);
    return NULL;
}

static struct store make_store(const char *path)
{
    struct store store = open_store(path, NVH_CREATE);
    for (uint64_t i = 0; i < FIXED_KEYS; i++)
        CHECK_OK(put_number(store, window_key(WRITERS, i * 16), ~window_key(WRITERS, i * 16)));
    return store;
}

struct census {
    bool exact, ordered;
    uint64_t steps[WRITERS], keys[WRITERS + 1], last, visits;
};

static int take_pair(const struct nvh_pair *pair, void *argument)
{
    struct census *census = argument;
    uint64_t key = key_number(pair), owner = key % (WRITERS + 1), at = key / (WRITERS + 1);
    CHECK(!census->ordered || !census->visits++ || key > census->last);
    census->last = key;
    if (key > steps_key(WRITERS))
        return 0;
    CHECK(number_at(pair->value) == ~key);
    if (census->exact && owner < WRITERS)
        CHECK(at < census->steps[owner] && at + WINDOW >= census->steps[owner]);
    census->keys[owner]++;
    return 0;
}

/* In a transaction it must see one state, even in a run that goes on to conflict. */
static int audit(nvh_tx *tx, void *argument)
{
    const struct store *store = argument;
    struct census census = {.exact = tx != NULL, .ordered = store->tree != NULL};
    int err = 0;
    for (unsigned i = 0; !err && i < WRITERS; i++)
        err = read_steps(*store, i, &census.steps[i]);
    if (!err)
        err = store_scan(*store, take_pair, &census);
    if (err)
        return err;
    CHECK_EQ(census.keys[WRITERS], FIXED_KEYS);
    for (unsigned i = 0; tx && i < WRITERS; i++)
        CHECK_EQ(census.keys[i], census.steps[i] < WINDOW ? census.steps[i] : WINDOW);
    return 0;
}

static void audit_both_ways(struct store store)
{
    CHECK_OK(audit(NULL, &store));
    CHECK_OK(nvh_transact(store.heap, audit, &store));
}

static void threads_write_while_another_scans(const char *path)
{
    struct store store = make_store(path);
    struct writer writers[WRITERS];
    pthread_t threads[WRITERS];
    for (unsigned i = 0; i < WRITERS; i++) {
        writers[i] = (struct writer){store, i, .limit = 2000};
        CHECK_OK(pthread_create(&threads[i], NULL, write_steps, &writers[i]));
    }
    for (unsigned i = 0; i < WRITERS; i++) {
        do
            audit_both_ways(store);
        while (pthread_tryjoin_np(threads[i], NULL) == EBUSY);
    }
    CHECK_EQ(store_count(store), FIXED_KEYS + WRITERS * (WINDOW + 1));
    audit_both_ways(store);
    destroy_without_a_leak(store);
}

static pid_t start_writer(const char *path, unsigned number, _Atomic uint64_t *acknowledged)
{
    pid_t child = start_child();
    if (child)
        return child;
    struct writer writer = {.store = open_store(path, 0), .number = number};
    for (;;) {
        take_step(&writer);
        *acknowledged = writer.steps;
    }
}

static void killed_writers_lose_nothing_and_stop_nobody(const char *path)
{
    struct store store = make_store(path);
    _Atomic uint64_t *acknowledged =
        mmap(NULL, WRITERS * sizeof *acknowledged, PROT_READ | PROT_WRITE,
             MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(acknowledged != MAP_FAILED);
    pid_t children[WRITERS];
    for (unsigned i = 0; i < WRITERS; i++)
        children[i] = start_writer(path, i, &acknowledged[i]);

    uint64_t dice = 1;
    for (unsigned kill = 0; kill < 7 * WRITERS; kill++) {
        unsigned victim = kill % WRITERS;
        uint64_t steps, goal = acknowledged[victim] + 100 + draw(&dice, 100);
        while (acknowledged[victim] < goal) {
            CHECK_EQ(waitpid(children[victim], NULL, WNOHANG), 0);
            usleep((useconds_t)draw(&dice, 2000));
        }
        kill_child(children[victim]);
        CHECK_OK(read_steps(store, victim, &steps));
        CHECK(steps == acknowledged[victim] || steps == acknowledged[victim] + 1);
        acknowledged[victim] = steps;
        audit_both_ways(store);
        if (kill < 6 * WRITERS)
            children[victim] = start_writer(path, victim, &acknowledged[victim]);
    }
    destroy_without_a_leak(store);
}

/* The victim lives longer each time, until the container looks empty. That is long before it is
 * freed. */
static void opening_finishes_a_clear_that_was_killed(const char *path)
{
    struct store store = open_store(path, NVH_CREATE);
    put_numbers(store, 0, 30000);
    for (int steps = 1; store_count(store); steps *= 2) {
        pid_t child = start_child();
        if (!child) {
            die_after(steps);
            _exit(ON(store, clear) ? 1 : 2);
        }
        await_child(child, SIGKILL);
    }
    CHECK(anonymous_blocks(store.heap) > 2);

    uint64_t value;
    CHECK_OK(put_number(store, 1, 2));
    CHECK_OK(store_open(store.heap, store.tree, "store", 0, &store));
    CHECK_OK(get_number(store, 1, &value));
    CHECK_EQ(anonymous_blocks(store.heap), 2);
    destroy_without_a_leak(store);
}

static void *put_elsewhere(void *argument)
{
    const struct writer *writer = argument;
    CHECK_OK(put_number(writer->store, (writer->steps * 7919 + 10000) % 20000 * 2 + 1, 0));
    return NULL;
}

/* Another thread commits an insert in the middle of each first run. */
static int overlap(nvh_tx *tx, void *argument)
{
    (void)tx;
    struct writer *writer = argument;
    int err = put_number(writer->store, writer->steps * 7919 % 20000 * 2 + 1, 0);
    if (writer->runs++ == 0) {
        pthread_t thread;
        CHECK_OK(pthread_create(&thread, NULL, put_elsewhere, writer));
        CHECK_OK(pthread_join(thread, NULL));
    }
    return err;
}

static void overlapping_inserts_of_different_keys_seldom_conflict(const char *path)
{
    struct writer writer = {.store = open_store(path, NVH_CREATE)};
    for (uint64_t i = 0; i < 20000; i++)
        CHECK_OK(put_number(writer.store, i * 7919 % 20000 * 2, 0));
    unsigned conflicts = 0;
    for (; writer.steps < 400; writer.steps++) {
        writer.runs = 0;
        CHECK_OK(nvh_transact(writer.store.heap, overlap, &writer));
        conflicts += writer.runs > 1;
    }
    CHECK(conflicts < 20);
    destroy_without_a_leak(writer.store);
}

static const struct test_case cases[] = {
    TEST_CASE(threads_write_while_another_scans),
    TEST_CASE(killed_writers_lose_nothing_and_stop_nobody),
    TEST_CASE(opening_finishes_a_clear_that_was_killed),
    TEST_CASE(overlapping_inserts_of_different_keys_seldom_conflict),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
