/* What keeps a heap quick and small under churn, where no sync sets the pace. The cases do,
 * with a stopped clock. */
#include "heap/state.h"
#include "tests/c/clock.h"
#include "tests/c/tx_support.h"

static void *make_block(size_t size)
{
    void *block;
    CHECK_OK(nvh_reserve(heap, size, &block));
    CHECK_OK(nvh_activate(heap, block, NULL, NULL, NULL, NULL));
    return block;
}

static void drop_block(void *block)
{
    CHECK_OK(nvh_free(heap, block, NULL, NULL, NULL, NULL));
}

static uint64_t chunks_on_disk(void)
{
    return chunk_file_disk_bytes(heap->heap) / CHUNK_SIZE;
}

static void fill_and_empty_chunks(void)
{
    void *blocks[24];
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        blocks[i] = make_block(MIB);
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        drop_block(blocks[i]);
}

static void churn_until_chunks_are_kept(void)
{
    for (int round = 0; chunks_on_disk() < 6; round++) {
        CHECK(round < 100);
        pass_time(10);
        fill_and_empty_chunks();
    }
}

static void chunks_are_kept_only_while_they_are_missed(const char *path)
{
    open_words(path, NVH_PACKED);
    fill_and_empty_chunks();
    CHECK(chunks_on_disk() <= 2);

    churn_until_chunks_are_kept();
    CHECK_OK(heap_trim(heap->heap));
    CHECK(chunks_on_disk() <= 1);

    churn_until_chunks_are_kept();
    for (int turn = 0; chunks_on_disk() > 3; turn++) {
        CHECK(turn < 100);
        pass_time(100);
        CHECK_OK(nvh_transact(heap, increment, words));
    }
    CHECK_OK(nvh_close(heap));
}

static void a_spare_that_was_passed_over_still_goes_back(const char *path)
{
    CHECK_OK(setenv("NVHEAP_WEAR_DELAY_MS", "100000", 1));
    open_words(path, NVH_PACKED);
    churn_until_chunks_are_kept();
    for (uint32_t chunk = 0; chunk < heap->heap->shared->chunk_count; chunk++)
        heap->heap->shared->hints[chunk].scanned = 1; /* as if a period had passed */
    fill_and_empty_chunks();
    CHECK_OK(heap_trim(heap->heap));
    CHECK(chunks_on_disk() <= 1);
    CHECK_OK(nvh_close(heap));
}

static void the_spares_of_the_dead_go_back(const char *path)
{
    pid_t child = start_child();
    if (!child) {
        open_words(path, NVH_PACKED);
        churn_until_chunks_are_kept();
        raise(SIGKILL);
    }
    await_child(child, SIGKILL);
    open_words(path, NVH_PACKED);
    CHECK_OK(heap_trim(heap->heap));
    CHECK(chunks_on_disk() <= 1);
    CHECK_OK(nvh_close(heap));
}

/* Over more chunks than an arena holds. A chunk is scanned once a period, so the pace matters. */
static void half_filled_runs_are_found_again(const char *path)
{
    enum { OPERATIONS = 450000 };
    static void *blocks[OPERATIONS];
    static uint32_t sizes[OPERATIONS];
    uint64_t dice = 1;
    uint64_t live = 0;
    uint64_t bytes = 0;
    CHECK_OK(setenv("NVHEAP_WEAR_DELAY_MS", "0", 1));
    open_words(path, NVH_PACKED);
    for (int i = 0; i < OPERATIONS; i++) {
        pass_time(i % 250 == 0);
        if (!live || next_random(&dice) % 3) {
            bytes += sizes[live] = 10 + next_random(&dice) % 4087;
            CHECK_OK(nvh_reserve(heap, sizes[live], &blocks[live]));
            CHECK_OK(nvh_activate(heap, blocks[live++], NULL, NULL, NULL, NULL));
            continue;
        }
        uint64_t victim = next_random(&dice) % live--;
        drop_block(blocks[victim]);
        bytes -= sizes[victim];
        blocks[victim] = blocks[live];
        sizes[victim] = sizes[live];
    }
    CHECK(bytes * 100 >= (usage_of(heap->heap).chunks_used - 1) * CHUNK_SIZE * 97);
    CHECK_OK(nvh_close(heap));
}

static uint64_t commits_for_a_block(void)
{
    uint64_t before = usage_of(heap->heap).commits;
    drop_block(make_block(64));
    return usage_of(heap->heap).commits - before;
}

static void an_unlinked_block_needs_no_record_and_outlives_a_kill(const char *path)
{
    pid_t child = start_child();
    if (!child) {
        nvh_heap *other;
        open_words(path, NVH_PACKED);
        void *first = make_block(64);
        bool flushes = usage_of(heap->heap).durability != DURABILITY_PROCESS;
        CHECK_EQ(commits_for_a_block(), flushes ? 2 : 0);
        CHECK_OK(nvh_open(path, 0, &other));
        CHECK_EQ(commits_for_a_block(), 2);
        CHECK_OK(nvh_close(other));
        words[0] = handle_offset(heap, make_block(64));
        drop_block(first);
        raise(SIGKILL);
    }
    await_child(child, SIGKILL);
    open_words(path, NVH_PACKED);
    CHECK_EQ(count_blocks(heap->heap), 1);
    drop_block(heap->base + words[0]);
    CHECK_OK(nvh_close(heap));
}

static const struct test_case cases[] = {
    TEST_CASE(chunks_are_kept_only_while_they_are_missed),
    TEST_CASE(a_spare_that_was_passed_over_still_goes_back),
    TEST_CASE(the_spares_of_the_dead_go_back),
    TEST_CASE(half_filled_runs_are_found_again),
    TEST_CASE(an_unlinked_block_needs_no_record_and_outlives_a_kill),
};

int main(int argc, char **argv)
{
    stop_clock();
    return RUN_CASES(cases, argc, argv);
}
