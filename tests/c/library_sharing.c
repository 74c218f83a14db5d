/* The library among several processes and threads, with forks and kills. */
#include <pthread.h>
#include <stdatomic.h>

#include "tests/c/library_support.h"

enum { WORKERS = 4, SLOTS = 16 };

/* Each slot's link leads to a block that says which slot it belongs to. */
static void churn_once(nvh_heap *heap, uint64_t *links, uint64_t worker, uint64_t *random)
{
    uint64_t slot = worker * SLOTS + draw(random, SLOTS);
    void *data;
    if (links[slot]) {
        CHECK_OK(nvh_pointer(heap, links[slot], &data));
        CHECK(filled(data, 64, slot));
        CHECK_OK(nvh_free(heap, data, &links[slot], NULL, NULL, NULL));
    } else {
        CHECK_OK(nvh_reserve(heap, 64 + draw(random, 20000), &data));
        fill(data, 64, slot);
        CHECK_OK(nvh_activate(heap, data, &links[slot], data, NULL, NULL));
    }

    /* The names are everyone's, so each call may lose a race. */
    uint64_t number = draw(random, SLOTS);
    const char *name = numbered("shared/", number);
    size_t size = 100 + number;
    uint64_t choice = draw(random, 3);
    int err = choice == 0   ? nvh_create(heap, name, size, number % 4 ? 0 : NVH_MAPPABLE, &data)
              : choice == 1 ? nvh_lookup(heap, name, &data, &size)
                            : nvh_remove(heap, name);
    CHECK(!err || err == (choice ? -ENOENT : -EEXIST));
    if (!err && choice != 2) {
        CHECK_EQ(size, 100 + number);
        uint64_t mark = atomic_exchange((_Atomic uint64_t *)data, number + 1);
        CHECK(mark == 0 || mark == number + 1);
        CHECK_OK(nvh_release(heap, data));
    }
}

static uint64_t *find_links(nvh_heap *heap)
{
    return look_up(heap, "links", sizeof(uint64_t) * WORKERS * SLOTS);
}

static nvh_heap *start_churn(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    create(heap, "links", sizeof(uint64_t) * WORKERS * SLOTS, 0);
    create(heap, "shared/0", 100, 0);
    CHECK_OK(nvh_remove(heap, "shared/0"));
    return heap;
}

static void check_no_leaks_and_close(nvh_heap *heap)
{
    CHECK_OK(nvh_sync(heap));
    uint64_t *links = find_links(heap);
    uint64_t linked = 0;
    for (size_t slot = 0; slot < (size_t)WORKERS * SLOTS; slot++) {
        linked += links[slot] != 0;
        CHECK(!links[slot] || filled((char *)nvh_base(heap) + links[slot], 64, slot));
    }
    CHECK(linked > 0);
    CHECK_EQ(count_blocks(heap, KIND_ANONYMOUS), linked);

    for (int number = 0; number < SLOTS; number++) {
        int err = nvh_remove(heap, numbered("shared/", number));
        CHECK(!err || err == -ENOENT);
    }
    CHECK_OK(nvh_remove(heap, "shared"));
    CHECK_OK(nvh_remove(heap, "links"));
    CHECK_OK(objtable_sweep(heap->table));
    check_table_empty(heap);
    CHECK_OK(nvh_close(heap));
}

/* With no limit on the steps, it runs until it is killed. */
static pid_t start_worker(const char *path, uint64_t worker, uint64_t seed, int steps)
{
    pid_t child = start_child();
    if (child)
        return child;
    nvh_heap *heap = open_heap(path, 0);
    CHECK_OK(nvh_sync(heap));
    uint64_t *links = find_links(heap);
    for (int step = 0; step != steps; step++)
        churn_once(heap, links, worker, &seed);
    CHECK_OK(nvh_close(heap));
    _exit(0);
}

static void processes_work_together_without_leaks(const char *path)
{
    nvh_heap *heap = start_churn(path);
    pid_t workers[WORKERS];
    for (int i = 0; i < WORKERS; i++)
        workers[i] = start_worker(path, i, i, 200);
    for (int i = 0; i < WORKERS; i++)
        CHECK_OK(child_status(workers[i]));
    check_no_leaks_and_close(heap);
}

static void killed_processes_block_nobody_and_leak_nothing(const char *path)
{
    nvh_heap *heap = start_churn(path);
    pid_t workers[WORKERS];
    uint64_t random = 7;
    for (int i = 1; i < WORKERS; i++)
        workers[i] = start_worker(path, i, i, -1);
    for (int round = 0; round < 40; round++) {
        for (uint64_t steps = 1 + draw(&random, 10); steps; steps--)
            churn_once(heap, find_links(heap), 0, &random);
        usleep((useconds_t)draw(&random, 8000));
        uint64_t victim = 1 + draw(&random, WORKERS - 1);
        kill_child(workers[victim]);
        workers[victim] = start_worker(path, victim, random, -1);
    }
    for (int i = 1; i < WORKERS; i++)
        kill_child(workers[i]);
    check_no_leaks_and_close(heap);
}

static void readers_come_and_go_beside_a_writer(const char *path)
{
    CHECK_OK(nvh_close(start_churn(path)));
    CHECK_OK(child_status(start_worker(path, 1, 1, 20)));
    pid_t writer = start_worker(path, 0, 1, -1);
    for (int seen = 0, round = 0; seen < 100 || round < 20; round++) {
        nvh_heap *reader = open_heap(path, NVH_RDONLY);
        for (uint64_t number = 0; number < SLOTS; number++) {
            void *data;
            size_t size;
            int err = nvh_lookup(reader, numbered("shared/", number), &data, &size);
            if (err == -ENOENT)
                continue;
            CHECK_OK(err);
            CHECK_EQ(size, 100 + number);
            CHECK(all_zero((char *)data + 8, size - 8));
            seen++;
        }
        CHECK(count_names(reader, "shared") <= SLOTS);
        CHECK_OK(nvh_close(reader));
    }
    kill_child(writer);
    check_no_leaks_and_close(open_heap(path, 0));
}

struct thread {
    pthread_t id;
    nvh_heap *heap;
    uint64_t number;
    const atomic_bool *stop;
};

static void *work_on_own_names(void *argument)
{
    const struct thread *thread = argument;
    nvh_heap *heap = thread->heap;
    uint64_t *links = find_links(heap);
    char name[32];
    for (int step = 0; step < 100 || !*thread->stop; step++) {
        void *block;
        snprintf(name, sizeof name, "shared/%d-%d", (int)thread->number, step);
        fill(create(heap, name, 200, step % 8 ? 0 : NVH_MAPPABLE), 200, step);
        CHECK_OK(nvh_reserve(heap, 64, &block));
        CHECK_OK(nvh_activate(heap, block, &links[thread->number], block, NULL, NULL));
        CHECK(filled(look_up(heap, name, 200), 200, step));
        CHECK_OK(nvh_free(heap, block, &links[thread->number], NULL, NULL, NULL));
        CHECK_OK(nvh_remove(heap, name));
        CHECK_ERROR(nvh_remove(heap, name), ENOENT);
        CHECK_CONTAINS(nvh_errmsg(), name);
        CHECK_OK(nvh_release(heap, find_links(heap)));
    }
    return NULL;
}

static void run_threads(const char *path, int forks)
{
    nvh_heap *heap = start_churn(path);
    struct thread threads[8];
    atomic_bool stop = false;
    for (size_t i = 0; i < COUNT_OF(threads); i++) {
        threads[i] = (struct thread){.heap = heap, .number = i, .stop = &stop};
        CHECK_OK(pthread_create(&threads[i].id, NULL, work_on_own_names, &threads[i]));
    }
    for (int i = 0; i < forks; i++) {
        pid_t child = start_child();
        if (!child) {
            create(heap, "child", 100, 0);
            CHECK_OK(nvh_remove(heap, "child"));
            CHECK_OK(nvh_close(heap));
            _exit(0);
        }
        CHECK_OK(child_status(child));
    }
    stop = true;
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        CHECK_OK(pthread_join(threads[i].id, NULL));
    CHECK_OK(child_status(start_worker(path, 1, 1, 5)));
    check_no_leaks_and_close(heap);
}

static void threads_share_a_handle(const char *path)
{
    run_threads(path, 0);
}

static void a_fork_amid_busy_threads_gives_a_working_child(const char *path)
{
    run_threads(path, 20);
}

static void eight_creators_make_one_heap_and_one_object(const char *path)
{
    struct gate start = make_gate();
    pid_t children[8];
    for (size_t i = 0; i < COUNT_OF(children); i++) {
        children[i] = start_child();
        if (children[i])
            continue;
        wait_at(start);
        nvh_heap *heap = open_heap(path, NVH_CREATE);
        void *data;
        int err = nvh_create(heap, "counter", MIB, 0, &data);
        CHECK(!err || err == -EEXIST);
        atomic_fetch_add((atomic_int *)look_up(heap, "counter", MIB), err ? 1 : 101);
        CHECK_OK(nvh_close(heap));
        _exit(0);
    }
    for (size_t i = 0; i < COUNT_OF(children); i++)
        open_gate(start);
    for (size_t i = 0; i < COUNT_OF(children); i++)
        CHECK_OK(child_status(children[i]));

    nvh_heap *heap = open_heap(path, 0);
    CHECK_EQ(*(int *)look_up(heap, "counter", MIB), 108);
    CHECK_OK(nvh_remove(heap, "counter"));
    check_table_empty(heap);
    CHECK_OK(nvh_close(heap));
}

static void a_killed_creator_leaves_a_heap_that_opens(const char *path)
{
    for (int round = 0; round < 12; round++) {
        char directory[4096];
        snprintf(directory, sizeof directory, "%s.%d", path, round);
        pid_t child = start_child();
        if (!child) {
            open_heap(directory, NVH_CREATE);
            pause();
        }
        usleep((useconds_t)(round * round * 150));
        kill_child(child);
        nvh_heap *heap = open_heap(directory, NVH_CREATE);
        check_table_empty(heap);
        create(heap, "object", 1, 0);
        CHECK_OK(nvh_close(heap));
    }
    CHECK_OK(nvh_close(open_heap(path, NVH_CREATE)));
}

static void removed_object_stays_mapped(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    for (unsigned home = NVH_MAPPABLE; home <= NVH_PACKED; home *= 2) {
        struct gate pinned = make_gate();
        struct gate removed = make_gate();
        fill(create(heap, "object", MIB, home), MIB, 1);
        pid_t child = start_child();
        if (!child) {
            nvh_heap *own = open_heap(path, 0);
            void *data = look_up(own, "object", MIB);
            open_gate(pinned);
            wait_at(removed);
            CHECK(filled(data, MIB, 1));
            fill(data, MIB, 2);
            CHECK_OK(nvh_persist(own, data, MIB));
            CHECK_OK(nvh_release(own, data));
            _exit(0);
        }
        wait_at(pinned);
        CHECK_OK(nvh_remove(heap, "object"));
        CHECK_EQ(count_blocks(heap, KIND_ENTRY), 2);
        void *successor = create(heap, "object", MIB, home);
        open_gate(removed);
        CHECK_OK(child_status(child));
        CHECK(all_zero(successor, MIB));
        CHECK_OK(nvh_remove(heap, "object"));
        check_table_empty(heap);
    }
    CHECK_OK(nvh_close(heap));
}

static void the_dead_hold_no_space_and_take_no_object_along(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    struct gate pinned = make_gate();
    fill(create(heap, "early", MIB, 0), MIB, 1);
    fill(create(heap, "late", MIB, 0), MIB, 2);
    pid_t child = start_child();
    if (!child) {
        nvh_heap *own = open_heap(path, 0);
        look_up(own, "early", MIB);
        look_up(own, "late", MIB);
        open_gate(pinned);
        pause();
    }
    wait_at(pinned);
    CHECK_OK(nvh_remove(heap, "early"));
    kill_child(child);
    CHECK(filled(look_up(heap, "late", MIB), MIB, 2));
    CHECK_OK(nvh_remove(heap, "late"));
    CHECK_EQ(count_files(heap), 1);

    CHECK_OK(nvh_close(open_heap(path, 0)));
    check_table_empty(heap);
    CHECK_OK(nvh_close(heap));
}

static void a_child_keeps_inherited_pins_but_no_reservations(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    struct gate called = make_gate();
    struct gate closed = make_gate();
    void *packed = create(heap, "packed", 100, 0);
    void *mapped = create(heap, "mapped", MIB, 0);
    void *block;
    fill(packed, 100, 1);
    CHECK_OK(nvh_reserve(heap, 64, &block));

    pid_t child = start_child();
    if (!child) {
        CHECK_ERROR(nvh_activate(heap, block, NULL, NULL, NULL, NULL), EINVAL);
        open_gate(called);
        wait_at(closed);
        CHECK_EQ(count_blocks(heap, KIND_ENTRY), 3);
        CHECK(filled(packed, 100, 1));
        CHECK_OK(nvh_persist(heap, mapped, MIB));
        CHECK_OK(nvh_release(heap, packed));
        CHECK_OK(nvh_release(heap, mapped));
        check_table_empty(heap);
        CHECK_OK(nvh_close(heap));
        _exit(0);
    }
    wait_at(called);
    CHECK_OK(nvh_activate(heap, block, NULL, NULL, NULL, NULL));
    CHECK_OK(nvh_remove(heap, "packed"));
    CHECK_OK(nvh_remove(heap, "mapped"));
    CHECK_OK(nvh_close(heap));
    open_gate(closed);
    CHECK_OK(child_status(child));
}

static void a_child_that_closes_leaves_the_parents_pins(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    nvh_heap *remover = open_heap(path, 0);
    void *data = create(heap, "object", 100, 0);
    fill(data, 100, 1);
    pid_t child = start_child();
    if (!child) {
        CHECK_OK(nvh_close(heap));
        _exit(0);
    }
    CHECK_OK(child_status(child));
    CHECK_OK(nvh_remove(remover, "object"));
    CHECK_EQ(count_blocks(heap, KIND_ENTRY), 2);
    CHECK(filled(data, 100, 1));
    CHECK_OK(nvh_release(heap, data));
    check_table_empty(heap);
    CHECK_OK(nvh_close(remover));
    CHECK_OK(nvh_close(heap));
}

static void a_child_outlives_an_object_that_it_inherited(const char *path)
{
    skip_syncs();
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    struct gate replaced = make_gate();
    void *old = create(heap, "old", 128 * MIB, 0);
    pid_t child = start_child();
    if (!child) {
        wait_at(replaced);
        CHECK(filled(look_up(heap, "new", 128 * MIB), 100, 1));
        CHECK_OK(nvh_close(heap));
        _exit(0);
    }
    CHECK_OK(nvh_remove(heap, "old"));
    CHECK(create(heap, "new", 128 * MIB, 0) == old);
    fill(old, 100, 1);
    open_gate(replaced);
    CHECK_OK(child_status(child));
    CHECK_OK(nvh_close(heap));
}

static const struct test_case cases[] = {
    TEST_CASE(processes_work_together_without_leaks),
    TEST_CASE(killed_processes_block_nobody_and_leak_nothing),
    TEST_CASE(readers_come_and_go_beside_a_writer),
    TEST_CASE(threads_share_a_handle),
    TEST_CASE(a_fork_amid_busy_threads_gives_a_working_child),
    TEST_CASE(eight_creators_make_one_heap_and_one_object),
    TEST_CASE(a_killed_creator_leaves_a_heap_that_opens),
    TEST_CASE(removed_object_stays_mapped),
    TEST_CASE(the_dead_hold_no_space_and_take_no_object_along),
    TEST_CASE(a_child_keeps_inherited_pins_but_no_reservations),
    TEST_CASE(a_child_that_closes_leaves_the_parents_pins),
    TEST_CASE(a_child_outlives_an_object_that_it_inherited),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
