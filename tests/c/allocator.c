/* The allocator, below the library: classes, reuse, wear, growth and the return of space. */
#include <pthread.h>

#include "tests/c/clock.h"
#include "tests/c/heap_support.h"

static void every_size_gets_a_block_of_its_own(const char *path)
{
    enum { COUNT = 400 };
    static uint64_t offsets[COUNT];
    static uint64_t sizes[COUNT] = {
        1, SMALL_MAX + 1, LARGE_MAX, LARGE_MAX + 1, CHUNK_SIZE - BLOCK_SIZE, CHUNK_SIZE};
    struct heap *heap = open_heap(path);
    for (int i = 0; i < COUNT; i++) {
        sizes[i] = i < 6 ? sizes[i] : (uint64_t)(i - 5) * 32;
        offsets[i] = allocate(heap, sizes[i], i, 0);
        CHECK_EQ(offsets[i] % LINE_SIZE, 0);
    }
    CHECK_OK(heap_close(heap));

    heap = open_heap(path);
    CHECK_EQ(count_blocks(heap), COUNT);
    for (int i = 0; i < COUNT; i++) {
        struct block block;
        CHECK(is_filled(heap_base(heap) + offsets[i], sizes[i], i));
        CHECK_OK(heap_find(heap, offsets[i] + sizes[i] - 1, &block));
        CHECK_EQ(block.offset, offsets[i]);
        CHECK_EQ(block.size, round_up(sizes[i], LINE_SIZE));
        CHECK_OK(free_block(heap, offsets[i], 0));
        CHECK_ERROR(free_block(heap, offsets[i], 0), EINVAL);
    }
    CHECK_EQ(count_blocks(heap), 0);
    CHECK_OK(heap_close(heap));
}

static void freed_space_rests_and_is_then_reused(const char *path)
{
    static const uint64_t sizes[] = {64, 3000, 100 * KIB, 3 * MIB};
    enum { LIMIT = 3000 };
    static uint64_t offsets[LIMIT];
    static uint64_t freed[LIMIT];
    stop_clock();
    struct heap *heap = open_heap(path);
    for (size_t s = 0; s < COUNT_OF(sizes); s++) {
        int reuses = 0;
        for (int i = 0; !reuses; i++) {
            CHECK(i < LIMIT);
            CHECK_OK(heap_reserve(heap, KIND_ANONYMOUS, sizes[s], &offsets[i]));
            for (int j = 0; j < i; j++) {
                if (offsets[i] < offsets[j] + sizes[s] && offsets[j] < offsets[i] + sizes[s]) {
                    CHECK(stopped_at - freed[j] >= 100);
                    reuses++;
                }
            }
            CHECK_OK(activate_block(heap, offsets[i], 0));
            freed[i] = stopped_at;
            CHECK_OK(free_block(heap, offsets[i], 0));
            pass_time(sizes[s] > MIB ? 20 : 1);
        }
    }
    CHECK_OK(heap_close(heap));
}

static void space_goes_back_while_the_heap_is_open(const char *path)
{
    enum { COUNT = 1500 };
    static uint64_t offsets[COUNT];
    struct heap *heap = open_heap(path);
    for (int i = 0; i < COUNT; i++)
        offsets[i] = allocate(heap, i % 500 == 0 ? 9 * MIB : i % 10 == 0 ? 200 * KIB : 8000, 1, 0);
    CHECK(chunk_file_disk_bytes(heap) > 60 * MIB);

    /* Another opener frees them, while the first sits idle. */
    struct heap *other = open_heap(path);
    for (int i = 0; i < COUNT; i++)
        CHECK_OK(free_block(other, offsets[i], 0));
    CHECK(chunk_file_disk_bytes(heap) <= 13 * MIB);
    CHECK_OK(heap_trim(heap));
    CHECK(chunk_file_disk_bytes(heap) <= 5 * MIB);
    CHECK_OK(heap_close(other));
    CHECK_OK(heap_close(heap));
}

static void empty_runs_serve_other_sizes(const char *path)
{
    enum { COUNT = 400 };
    static uint64_t offsets[COUNT];
    CHECK_OK(setenv("NVHEAP_WEAR_DELAY_MS", "0", 1));
    stop_clock();
    struct heap *heap = open_heap(path);
    for (uint64_t size = 7000; size < 7600; size += 64) {
        for (int i = 0; i < COUNT; i++)
            offsets[i] = allocate(heap, size, 1, 0);
        for (int i = 0; i < COUNT; i++)
            CHECK_OK(free_block(heap, offsets[i], 0));
        pass_time(25);
    }
    CHECK_EQ(usage_of(heap).chunks, 1);
    CHECK_OK(heap_close(heap));
}

static void short_visits_do_not_grow_the_heap(const char *path)
{
    struct heap *heap = open_heap(path);
    for (int i = 0; i < 60; i++) {
        uint64_t offset;
        CHECK_OK(heap_reserve(heap, KIND_ANONYMOUS, 2 * MIB - 3 * BLOCK_SIZE, &offset));
        CHECK_OK(activate_block(heap, offset, 0));
    }
    uint32_t chunks = usage_of(heap).chunks;
    CHECK_OK(heap_close(heap));
    for (int i = 0; i < 10; i++) {
        heap = open_heap(path);
        allocate(heap, 100 * KIB, 1, 0);
        CHECK(usage_of(heap).chunks <= chunks + 1);
        CHECK_OK(heap_close(heap));
    }
}

static void reservations_of_the_dead_come_back(const char *path)
{
    struct heap *heap = open_heap(path);
    pid_t child = start_child();
    if (!child) {
        uint64_t offset;
        for (int i = 0; i < 30; i++)
            CHECK_OK(heap_reserve(heap, KIND_ANONYMOUS, i % 3 ? MIB : 5 * MIB, &offset));
        CHECK_OK(heap_reserve(heap, KIND_ANONYMOUS, 64, &offset));
        raise(SIGKILL);
    }
    await_child(child, SIGKILL);
    CHECK(chunk_file_disk_bytes(heap) > 60 * MIB);
    CHECK_OK(heap_trim(heap));
    CHECK(chunk_file_disk_bytes(heap) <= 5 * MIB);
    CHECK_EQ(usage_of(heap).processes, 1);
    CHECK_EQ(count_blocks(heap), 0);
    CHECK_OK(heap_close(heap));
}

static void recovery_gives_reserved_space_back(const char *path)
{
    pid_t child = start_child();
    if (!child) {
        uint64_t offset;
        CHECK_OK(heap_reserve(open_heap(path), KIND_ANONYMOUS, 100 * MIB, &offset));
        raise(SIGKILL);
    }
    await_child(child, SIGKILL);
    struct heap *heap = open_heap(path);
    CHECK(chunk_file_disk_bytes(heap) <= 5 * MIB);
    CHECK_OK(heap_close(heap));
}

static void a_copy_of_the_heap_inside_it_is_only_data(const char *path)
{
    struct heap *heap = open_heap(path);
    for (int i = 0; i < 50; i++)
        allocate(heap, i % 2 ? 100 : 20000, 1, 0);
    uint64_t copy;
    CHECK_OK(heap_reserve(heap, KIND_ANONYMOUS, 3 * CHUNK_SIZE, &copy));
    memcpy(heap_base(heap) + round_up(copy, CHUNK_SIZE), heap_base(heap), CHUNK_SIZE);
    CHECK_OK(activate_block(heap, copy, 0));

    /* With the chunk map and the copy's header damaged, a walk has only the bytes to go by. */
    *word_at(heap, CHUNK_MAP_OFFSET) ^= 1;
    *word_at(heap, copy - BLOCK_SIZE) ^= 1;
    CHECK_EQ(count_blocks(heap), 50);
    CHECK_ERROR(free_block(heap, copy, 0), EUCLEAN);
    CHECK_OK(heap_close(heap));
}

static void a_damaged_run_is_never_allocated_from(const char *path)
{
    struct heap *heap = open_heap(path);
    uint64_t first = allocate(heap, 64, 7, 0);
    *word_at(heap, slot_word_position(first - LINE_SIZE, 0)) = 0;
    CHECK_OK(heap_close(heap));

    heap = open_heap(path);
    for (int i = 0; i < 300; i++)
        CHECK(allocate(heap, 64, 9, 0) - first >= RUN_WORD_SLOTS * 64);
    CHECK(is_filled(heap_base(heap) + first, 64, 7));
    CHECK_ERROR(free_block(heap, first, 0), EUCLEAN);
    CHECK_OK(heap_close(heap));
}

enum { WORKERS = 4, SLOTS = 64 };

struct worker {
    struct heap *heap;
    uint64_t table;
    uint64_t seed;
};

/* Each block is filled with its slot's number, so two that overlap give each other away. */
static void *churn(void *argument)
{
    struct worker *worker = argument;
    struct heap *heap = worker->heap;
    uint64_t state = worker->seed;
    uint64_t sizes[SLOTS] = {0};
    int rounds = usage_of(heap).durability == DURABILITY_DISK ? 600 : 6000;
    for (int round = 0; round < rounds; round++) {
        uint64_t slot = next_random(&state) % SLOTS;
        uint64_t link = worker->table + (worker->seed * SLOTS + slot) * 8;
        int fill = (int)(worker->seed * SLOTS + slot);
        uint64_t block = *word_at(heap, link);
        uint64_t dice = next_random(&state);
        if (block) {
            CHECK(is_filled(heap_base(heap) + block, sizes[slot], fill));
            CHECK_OK(free_block(heap, block, link));
        } else {
            sizes[slot] = 1 + (dice >> 16) % (dice % 512 == 0 ? 5 * MIB
                                              : dice % 8 == 0 ? 100 * KIB
                                                              : 600);
            allocate(heap, sizes[slot], fill, link);
        }
    }
    return NULL;
}

static void check_no_leak(struct heap *heap, uint64_t table)
{
    uint64_t linked = 1;
    for (uint64_t slot = 0; slot < WORKERS * SLOTS; slot++)
        linked += *word_at(heap, table + slot * 8) != 0;
    CHECK(linked > SLOTS);
    CHECK_EQ(count_blocks(heap), linked);
    CHECK_OK(heap_close(heap));
}

static void threads_never_share_a_block(const char *path)
{
    CHECK_OK(setenv("NVHEAP_WEAR_DELAY_MS", "0", 1));
    struct heap *heap = open_heap(path);
    uint64_t table = allocate(heap, WORKERS * SLOTS * 8, 0, 0);
    struct worker workers[WORKERS];
    pthread_t threads[WORKERS];
    for (uint64_t i = 0; i < WORKERS; i++) {
        workers[i] = (struct worker){heap, table, i};
        CHECK_OK(pthread_create(&threads[i], NULL, churn, &workers[i]));
    }
    for (int i = 0; i < WORKERS; i++)
        CHECK_OK(pthread_join(threads[i], NULL));
    check_no_leak(heap, table);
}

static void processes_never_share_a_block(const char *path)
{
    CHECK_OK(setenv("NVHEAP_WEAR_DELAY_MS", "0", 1));
    struct heap *heap = open_heap(path);
    uint64_t table = allocate(heap, WORKERS * SLOTS * 8, 0, 0);
    pid_t children[WORKERS];
    for (uint64_t i = 0; i < WORKERS; i++) {
        children[i] = start_child();
        if (!children[i]) {
            churn(&(struct worker){heap, table, i});
            _exit(heap_close(heap) != 0);
        }
    }
    for (int i = 0; i < WORKERS; i++)
        await_child(children[i], 0);
    check_no_leak(heap, table);
}

static const struct test_case cases[] = {
    TEST_CASE(every_size_gets_a_block_of_its_own),
    TEST_CASE(freed_space_rests_and_is_then_reused),
    TEST_CASE(space_goes_back_while_the_heap_is_open),
    TEST_CASE(empty_runs_serve_other_sizes),
    TEST_CASE(short_visits_do_not_grow_the_heap),
    TEST_CASE(reservations_of_the_dead_come_back),
    TEST_CASE(recovery_gives_reserved_space_back),
    TEST_CASE(a_copy_of_the_heap_inside_it_is_only_data),
    TEST_CASE(a_damaged_run_is_never_allocated_from),
    TEST_CASE(threads_never_share_a_block),
    TEST_CASE(processes_never_share_a_block),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
