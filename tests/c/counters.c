/* Cache line counters, from the library. */
#include <pthread.h>

#include "clc/clc.h"
#include "heap/change.h"
#include "heap/media.h"
#include "tests/c/library_support.h"

#define FOREVER (-1)
#define WORDS (MIB / sizeof(uint64_t))

static uint64_t open_group(nvh_heap *heap)
{
    uint64_t counter;
    CHECK_OK(nvh_sgroup(heap, &counter));
    return counter;
}

/* Sets `*data` and, once that is durable, `*word`. */
static uint64_t publish(nvh_heap *heap, uint64_t *data, uint64_t *word, uint64_t value)
{
    uint64_t counter = open_group(heap);
    *data = value;
    CHECK_OK(nvh_group_wrote(heap, counter, data, sizeof *data));
    CHECK_OK(nvh_group_store(heap, counter, word, value));
    CHECK_OK(nvh_group_end(heap, counter));
    return counter;
}

static uint64_t defer_call(nvh_heap *heap, void (*callback)(nvh_heap *, int, void *), void *arg)
{
    uint64_t counter = open_group(heap);
    CHECK_OK(nvh_group_call(heap, counter, callback, arg));
    CHECK_OK(nvh_group_end(heap, counter));
    return counter;
}

static uint64_t *make_block(nvh_heap *heap)
{
    void *block;
    CHECK_OK(nvh_reserve(heap, LINE_SIZE, &block));
    memset(block, 0, LINE_SIZE);
    CHECK_OK(nvh_activate(heap, block, NULL, NULL, NULL, NULL));
    return block;
}

static bool mode_is(nvh_heap *heap, enum durability durability)
{
    return usage_of(heap).durability == durability;
}

/* ---- Holding the writer in a callback, so that what ends meanwhile is one batch */

static struct gate arrived, released;

static void stay(nvh_heap *heap, int result, void *unused)
{
    (void)heap;
    (void)result;
    (void)unused;
    open_gate(arrived);
    wait_at(released);
}

static void hold_writer(nvh_heap *heap)
{
    arrived = make_gate();
    released = make_gate();
    defer_call(heap, stay, NULL);
    wait_at(arrived);
}

static void *release_soon(void *unused)
{
    usleep(20000);
    open_gate(released);
    return unused;
}

static pthread_t release_writer_soon(void)
{
    pthread_t thread;
    CHECK_OK(pthread_create(&thread, NULL, release_soon, NULL));
    return thread;
}

/* ---- Cases */

static void a_counter_counts_lines_and_actions_down_to_zero(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t *words = create(heap, "words", 4 * KIB, NVH_PACKED);
    hold_writer(heap);
    uint64_t counter = open_group(heap);
    CHECK_EQ(nvh_scheck(heap, counter), 1);
    CHECK_OK(nvh_group_wrote(heap, counter, words + 15, 2 * LINE_SIZE));
    CHECK_EQ(nvh_scheck(heap, counter), 3);
    CHECK_OK(nvh_group_wrote(heap, counter, words + 31, 16));
    CHECK_OK(nvh_group_wrote(heap, counter, words + 16, 8));
    CHECK_OK(nvh_group_wrote(heap, counter, words + 200, 0));
    CHECK_OK(nvh_group_wrote(heap, counter, words + 100, 1));
    CHECK_OK(nvh_group_store(heap, counter, words, 7));
    CHECK_EQ(nvh_scheck(heap, counter), 6);
    CHECK_ERROR(nvh_swait(heap, counter, FOREVER), EBUSY);

    CHECK_OK(nvh_group_end(heap, counter));
    CHECK_ERROR(nvh_swait(heap, counter, 0), ETIMEDOUT);
    CHECK_ERROR(nvh_swait(heap, counter, 5), ETIMEDOUT);
    CHECK_EQ(words[0], 0);
    open_gate(released);
    CHECK_OK(nvh_swait(heap, counter, FOREVER));
    CHECK_EQ(words[0], 7);

    CHECK(open_group(heap) != counter);
    CHECK_EQ(nvh_scheck(heap, counter), 0);
    CHECK_OK(nvh_close(heap));
}

static void a_batch_costs_a_sync_for_its_data_and_one_for_its_stores(const char *path)
{
    enum { GROUPS = 2048 }; /* the stores that one record takes */
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    for (unsigned flags = NVH_MAPPABLE; flags <= NVH_PACKED; flags *= 2) {
        uint64_t *words = create(heap, numbered("words", flags), MIB, flags);
        CHECK_OK(heap_sync_all(heap->heap));
        hold_writer(heap);
        uint64_t last = 0;
        for (uint64_t i = 1; i <= GROUPS; i++)
            last = publish(heap, &words[WORDS - 9 * i], &words[i], i);
        uint64_t before = usage_of(heap).syncs;
        open_gate(released);
        CHECK_OK(nvh_swait(heap, last, FOREVER));
        CHECK_EQ(usage_of(heap).syncs - before, mode_is(heap, DURABILITY_DISK) ? 2 : 0);
        for (uint64_t i = 1; i <= GROUPS; i++)
            CHECK_EQ(words[i], i);
    }
    CHECK_OK(nvh_close(heap));
}

static void a_batch_over_many_files_syncs_them_at_once(const char *path)
{
    enum { FILES = 40 };
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t *objects[FILES];
    for (uint64_t i = 0; i < FILES; i++)
        objects[i] = create(heap, numbered("file", i), 4 * KIB, NVH_MAPPABLE);
    uint64_t counter = open_group(heap);
    for (uint64_t i = 0; i < FILES; i++)
        CHECK_OK(nvh_group_wrote(heap, counter, objects[i], 8));
    uint64_t before = usage_of(heap).syncs;
    CHECK_OK(nvh_group_end(heap, counter));
    CHECK_OK(nvh_swait(heap, counter, FOREVER));
    CHECK_EQ(usage_of(heap).syncs - before, mode_is(heap, DURABILITY_DISK));
    CHECK_OK(nvh_close(heap));
}

static void check_turn(nvh_heap *heap, int result, void *turn)
{
    static uintptr_t next;
    CHECK_OK(result);
    CHECK_EQ((uintptr_t)turn, next++);
    CHECK(*(uint64_t *)look_up(heap, "words", 4 * KIB) >= next);
}

static void actions_run_in_the_order_in_which_groups_end(const char *path)
{
    enum { GROUPS = 50 };
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t *words = create(heap, "words", 4 * KIB, NVH_PACKED);
    uint64_t counters[GROUPS];
    for (size_t i = GROUPS; i--;) {
        counters[i] = open_group(heap);
        CHECK_OK(nvh_group_store(heap, counters[i], &words[1], 0));
        CHECK_OK(nvh_group_store(heap, counters[i], &words[0], i + 1));
        CHECK_OK(nvh_group_store(heap, counters[i], &words[1], i + 1));
        CHECK_OK(nvh_group_call(heap, counters[i], check_turn, (void *)i));
    }
    for (size_t i = 0; i < GROUPS; i++)
        CHECK_OK(nvh_group_end(heap, counters[i]));
    CHECK_OK(nvh_swait(heap, counters[GROUPS - 1], FOREVER));
    CHECK(words[0] == GROUPS && words[1] == GROUPS);
    CHECK_OK(nvh_close(heap));
}

static void groups_that_share_a_line_finish_apart(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t *line = make_block(heap);
    uint64_t slow = open_group(heap);
    line[0] = 1;
    CHECK_OK(nvh_group_wrote(heap, slow, line, 8));
    CHECK_OK(nvh_group_store(heap, slow, &line[1], 1));
    CHECK_OK(nvh_swait(heap, publish(heap, &line[2], &line[3], 2), FOREVER));
    CHECK(nvh_scheck(heap, slow) == 2 && line[1] == 0);
    CHECK_OK(nvh_group_end(heap, slow));
    CHECK_OK(nvh_swait(heap, slow, FOREVER));
    CHECK(line[0] == 1 && line[1] == 1 && line[2] == 2 && line[3] == 2);
    CHECK_OK(nvh_close(heap));
}

static void note_result(nvh_heap *heap, int result, void *noted)
{
    (void)heap;
    *(int *)noted = result;
}

static void without_a_counter_a_group_writes_through_in_its_turn(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t *words = create(heap, "words", MIB, NVH_MAPPABLE);
    hold_writer(heap);
    uint64_t last = 0;
    for (uint64_t i = 1; i < NVH_COUNTERS; i++)
        CHECK((last = publish(heap, &words[8 + i], words, i)));
    CHECK_EQ(open_group(heap), 0);
    CHECK(nvh_scheck(heap, 0) == 0 && nvh_swait(heap, 0, 0) == 0);

    struct heap_usage before = usage_of(heap);
    CHECK_OK(nvh_group_wrote(heap, 0, &words[8], 8));
    struct heap_usage after = usage_of(heap);
    CHECK_EQ(after.syncs + after.fences - before.syncs - before.fences,
             !mode_is(heap, DURABILITY_PROCESS));

    pthread_t thread = release_writer_soon();
    CHECK_OK(nvh_group_store(heap, 0, words, NVH_COUNTERS));
    CHECK(nvh_scheck(heap, last) == 0 && words[0] == NVH_COUNTERS);
    int result = 1;
    CHECK_OK(nvh_group_call(heap, 0, note_result, &result));
    CHECK_OK(result);
    CHECK_OK(nvh_group_end(heap, 0));
    CHECK(open_group(heap));
    CHECK_OK(pthread_join(thread, NULL));
    CHECK_OK(nvh_close(heap));
}

static void stale_and_foreign_counters_are_refused(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t *words = create(heap, "words", 4 * KIB, NVH_PACKED);
    uint64_t done = publish(heap, &words[8], words, 1);
    CHECK_ERROR(nvh_group_end(heap, done), EBADF);
    CHECK_OK(nvh_swait(heap, done, FOREVER));
    uint64_t open = open_group(heap);
    CHECK_ERROR(nvh_group_store(heap, done, words, 2), EBADF);
    CHECK_ERROR(nvh_scheck(heap, open + 1), EINVAL);
    CHECK_ERROR(nvh_scheck(heap, open + NVH_COUNTERS), EINVAL);
    CHECK_ERROR(nvh_swait(heap, 12345, FOREVER), ESTALE);
    CHECK_OK(nvh_group_store(heap, open, words, 3));
    CHECK_OK(nvh_close(heap));

    heap = open_heap(path, 0);
    CHECK_EQ(*(uint64_t *)look_up(heap, "words", 4 * KIB), 1);
    open_group(heap);
    CHECK_ERROR(nvh_scheck(heap, done), ESTALE);
    CHECK_CONTAINS(nvh_errmsg(), "not a counter of this handle");
    CHECK_OK(nvh_close(heap));
}

static void bad_arguments_are_refused(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t *packed = create(heap, "packed", 4 * KIB, NVH_PACKED);
    uint64_t *mapped = create(heap, "mapped", 4 * KIB, NVH_MAPPABLE);
    const uint64_t counters[] = {open_group(heap), 0};
    for (size_t i = 0; i < COUNT_OF(counters); i++) {
        uint64_t counter = counters[i];
        CHECK_ERROR(nvh_group_wrote(heap, counter, NULL, 8), EINVAL);
        CHECK_ERROR(nvh_group_wrote(heap, counter, &counter, 8), EINVAL);
        CHECK_ERROR(nvh_group_wrote(heap, counter, nvh_base(heap), 8), EINVAL);
        CHECK_ERROR(nvh_group_wrote(heap, counter, mapped, 4 * KIB + 1), EINVAL);
        CHECK_ERROR(nvh_group_wrote(heap, counter, packed, SIZE_MAX), EINVAL);
        CHECK_ERROR(nvh_group_store(heap, counter, &counter, 1), EINVAL);
        CHECK_ERROR(nvh_group_store(heap, counter, packed - 1, 1), EINVAL);
        CHECK_ERROR(nvh_group_store(heap, counter, (void *)((char *)mapped + 4), 1), EINVAL);
        CHECK_ERROR(nvh_group_call(heap, counter, NULL, NULL), EINVAL);
    }
    CHECK_EQ(nvh_scheck(heap, counters[0]), 1);
    CHECK_ERROR(nvh_sgroup(heap, NULL), EINVAL);
    CHECK_ERROR(nvh_scheck(NULL, 0), EINVAL);
    CHECK_OK(nvh_close(heap));

    uint64_t counter;
    heap = open_heap(path, NVH_RDONLY);
    CHECK_ERROR(nvh_sgroup(heap, &counter), EROFS);
    CHECK_OK(nvh_close(heap));
}

static void a_free_comes_after_the_stores_that_are_pending(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t *head = make_block(heap);
    uint64_t *node = make_block(heap);
    hold_writer(heap);
    uint64_t counter = publish(heap, node, head, handle_offset(heap, node));
    pthread_t thread = release_writer_soon();
    CHECK_OK(nvh_free(heap, node, head, NULL, NULL, NULL));
    CHECK(nvh_scheck(heap, counter) == 0 && *head == 0);
    CHECK_OK(pthread_join(thread, NULL));
    CHECK_OK(nvh_close(heap));
}

static void an_open_group_outlives_what_it_wrote(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t *places[] = {make_block(heap), make_block(heap),
                          create(heap, "released", 4 * KIB, NVH_MAPPABLE),
                          create(heap, "removed", 4 * KIB, NVH_MAPPABLE)};
    uint64_t counter = open_group(heap);
    for (size_t i = 0; i < COUNT_OF(places); i++) {
        places[i][1] = 5;
        CHECK_OK(nvh_group_wrote(heap, counter, &places[i][1], 8));
        CHECK_OK(nvh_group_store(heap, counter, places[i], 6));
    }
    CHECK_OK(nvh_free(heap, places[1], NULL, NULL, NULL, NULL));
    CHECK_OK(nvh_release(heap, places[2]));
    CHECK_OK(nvh_remove(heap, "removed"));
    CHECK_OK(nvh_group_end(heap, counter));
    CHECK_OK(nvh_swait(heap, counter, FOREVER));
    CHECK(places[0][0] == 6 && places[1][0] == 0);
    CHECK_EQ(*(uint64_t *)look_up(heap, "released", 4 * KIB), 6);
    CHECK_OK(nvh_close(heap));
}

static void free_and_go_on(nvh_heap *heap, int result, void *block)
{
    CHECK_OK(result);
    CHECK_OK(nvh_free(heap, block, NULL, NULL, NULL, NULL));
    uint64_t *words = look_up(heap, "words", 4 * KIB);
    CHECK_ERROR(nvh_swait(heap, publish(heap, &words[8], words, 9), FOREVER), EDEADLK);
}

static void closing_finishes_even_the_groups_of_a_callback(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    create(heap, "words", 4 * KIB, NVH_PACKED);
    defer_call(heap, free_and_go_on, make_block(heap));
    CHECK_OK(nvh_close(heap));
    heap = open_heap(path, 0);
    CHECK_EQ(*(uint64_t *)look_up(heap, "words", 4 * KIB), 9);
    CHECK_EQ(count_blocks(heap, KIND_ANONYMOUS), 0);
    CHECK_OK(nvh_close(heap));
}

static void a_log_counter_waits_for_deferred_changes_and_takes_no_group(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t *word = make_block(heap);
    hold_writer(heap);
    uint64_t counter = 0;
    for (uint64_t i = 1; i <= NVH_COUNTERS; i++) {
        struct change change;
        change_begin(&change, heap->heap);
        change_link(&change, handle_offset(heap, word), i);
        CHECK_OK(change_commit(&change, COMMIT_DEFERRED));
        CHECK_OK(counter_after_log(heap, &counter));
    }
    CHECK(open_group(heap));
    CHECK_EQ(nvh_scheck(heap, counter), mode_is(heap, DURABILITY_DISK));
    open_gate(released);
    CHECK_OK(nvh_swait(heap, counter, FOREVER));
    CHECK_EQ(*word, NVH_COUNTERS);
    CHECK_OK(nvh_close(heap));
}

struct appender {
    nvh_heap *heap;
    uint64_t *words;
};

enum { APPENDS = 6000 };

static void *append_many(void *argument)
{
    const struct appender *appender = argument;
    uint64_t last = 0;
    for (uint64_t i = 1; i <= APPENDS; i++)
        last = publish(appender->heap, &appender->words[7 + i], appender->words, i);
    CHECK_OK(nvh_swait(appender->heap, last, FOREVER));
    CHECK_EQ(appender->words[0], APPENDS);
    return NULL;
}

static void threads_share_the_counters(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    struct appender appenders[4];
    pthread_t threads[COUNT_OF(appenders)];
    for (size_t i = 0; i < COUNT_OF(threads); i++) {
        appenders[i] = (struct appender){
            heap, create(heap, numbered("log", i), 64 * KIB, i % 2 ? NVH_PACKED : NVH_MAPPABLE)};
        CHECK_OK(pthread_create(&threads[i], NULL, append_many, &appenders[i]));
    }
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        CHECK_OK(pthread_join(threads[i], NULL));
    CHECK_OK(nvh_close(heap));
}

static void a_forked_child_has_counters_of_its_own(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t *words = create(heap, "words", 4 * KIB, NVH_MAPPABLE);
    hold_writer(heap);
    uint64_t parents = publish(heap, &words[8], &words[0], 1);
    pid_t child = start_child();
    if (!child) {
        CHECK_ERROR(nvh_scheck(heap, parents), ESTALE);
        publish(heap, &words[9], &words[1], 2);
        _exit(nvh_close(heap) != 0);
    }
    CHECK_OK(child_status(child));
    CHECK(words[0] == 0 && words[1] == 2);
    open_gate(released);
    CHECK_OK(nvh_swait(heap, parents, FOREVER));
    CHECK_EQ(words[0], 1);
    CHECK_OK(nvh_close(heap));
}

static void a_failed_sync_fails_its_group_and_all_later_ones(const char *path)
{
    CHECK_OK(setenv("NVHEAP_DURABILITY", "disk", 1));
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t *words = create(heap, "words", 4 * KIB, NVH_MAPPABLE);
    uint64_t good = publish(heap, &words[8], words, 1);
    uint64_t later = open_group(heap);
    CHECK_OK(nvh_swait(heap, good, FOREVER));
    media_observer = fail_syncs;
    uint64_t bad = publish(heap, &words[9], words, 2);
    CHECK_ERROR(nvh_swait(heap, bad, FOREVER), EIO);
    CHECK_CONTAINS(nvh_errmsg(), "cannot sync");
    media_observer = NULL;

    int result = 0;
    CHECK_OK(nvh_group_store(heap, later, words, 3));
    CHECK_OK(nvh_group_call(heap, later, note_result, &result));
    CHECK_OK(nvh_group_end(heap, later));
    CHECK_ERROR(nvh_swait(heap, later, FOREVER), EIO);
    CHECK(result == -EIO && words[0] == 1);
    CHECK(nvh_scheck(heap, good) == 0 && nvh_scheck(heap, bad) == -EIO);
    CHECK_ERROR(nvh_sgroup(heap, &later), EIO);
    CHECK_ERROR(nvh_close(heap), EIO);
}

static const struct test_case cases[] = {
    TEST_CASE(a_counter_counts_lines_and_actions_down_to_zero),
    TEST_CASE(a_batch_costs_a_sync_for_its_data_and_one_for_its_stores),
    TEST_CASE(a_batch_over_many_files_syncs_them_at_once),
    TEST_CASE(actions_run_in_the_order_in_which_groups_end),
    TEST_CASE(groups_that_share_a_line_finish_apart),
    TEST_CASE(without_a_counter_a_group_writes_through_in_its_turn),
    TEST_CASE(stale_and_foreign_counters_are_refused),
    TEST_CASE(bad_arguments_are_refused),
    TEST_CASE(a_free_comes_after_the_stores_that_are_pending),
    TEST_CASE(an_open_group_outlives_what_it_wrote),
    TEST_CASE(closing_finishes_even_the_groups_of_a_callback),
    TEST_CASE(a_log_counter_waits_for_deferred_changes_and_takes_no_group),
    TEST_CASE(threads_share_the_counters),
    TEST_CASE(a_forked_child_has_counters_of_its_own),
    TEST_CASE(a_failed_sync_fails_its_group_and_all_later_ones),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
