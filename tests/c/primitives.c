/* Statics, flush and fence, added latency, and the torn-bit log. */
#include <time.h>

#include "tests/c/log_support.h"
#include "tx/primitives/ring.h"

static uint64_t waits(void)
{
    struct heap_usage usage = usage_of(heap->heap);
    return usage.syncs + usage.fences;
}

static uint64_t waits_for(uint64_t operations)
{
    return usage_of(heap->heap).durability == DURABILITY_PROCESS ? 0 : operations;
}

static void a_static_is_initialised_once(const char *path)
{
    static long *runs;
    for (long run = 0; run < 3; run++) {
        open_words(path, NVH_PACKED);
        CHECK_OK(NVH_STATIC(heap, runs, &(long){40}));
        CHECK_EQ((*runs)++, 40 + run);
        CHECK_OK(nvh_persist(heap, runs, sizeof *runs));
        CHECK_OK(nvh_close(heap));
    }
    void *data;
    open_words(path, NVH_PACKED);
    CHECK_ERROR(nvh_static(heap, "runs", 4, NULL, &data), EINVAL);
    CHECK_CONTAINS(nvh_errmsg(), "has 8 bytes");
    CHECK_ERROR(nvh_static(heap, "", 4, NULL, &data), EINVAL);
    CHECK_OK(nvh_static(heap, "zeros", 5000, NULL, &data));
    CHECK(is_filled(data, 5000, 0));
    CHECK_OK(nvh_close(heap));
}

static void flushes_share_one_fence(const char *path)
{
    open_words(path, NVH_PACKED);
    CHECK_OK(nvh_persist(heap, words, WORDS * sizeof *words));
    uint64_t before = waits();
    for (uint64_t i = 0; i < WORDS; i += 16) {
        CHECK_OK(nvh_store_through(heap, &words[i], &i, sizeof i));
        CHECK_EQ(words[i], i);
    }
    CHECK_EQ(waits(), before);
    CHECK_OK(nvh_fence(heap));
    CHECK_OK(nvh_fence(heap));
    CHECK_EQ(waits() - before, waits_for(1));

    for (uint64_t i = 0; i < WORDS; i++)
        CHECK_OK(nvh_flush(heap, &words[i], 8));
    CHECK_ERROR(nvh_flush(heap, &before, 8), EINVAL);
    CHECK_ERROR(nvh_store_through(heap, &before, words, 8), EINVAL);
    CHECK_OK(nvh_close(heap));
}

/* Time is only a lower bound here, which a slow machine cannot miss. */
static void added_latency_slows_each_wait(const char *path)
{
    struct timespec start;
    struct timespec end;
    open_words(path, NVH_PACKED);
    CHECK_ERROR(nvh_set_write_latency(heap, 2000000000), EINVAL);
    CHECK_OK(nvh_set_write_latency(heap, 20000000));
    CHECK_OK(clock_gettime(CLOCK_MONOTONIC, &start));
    for (int i = 0; i < 3; i++)
        CHECK_OK(nvh_transact(heap, increment, words));
    CHECK_OK(clock_gettime(CLOCK_MONOTONIC, &end));
    CHECK((end.tv_sec - start.tv_sec) * 1000000000 + end.tv_nsec - start.tv_nsec >=
          (long)waits_for(3) * 20000000);
    CHECK_OK(nvh_close(heap));
    CHECK_OK(setenv("NVHEAP_WRITE_LATENCY_NS", "soon", 1));
    CHECK_ERROR(nvh_open(path, 0, &heap), EINVAL);
}

static nvh_log *open_log(size_t capacity)
{
    nvh_log *log;
    CHECK_OK(nvh_log_open(heap, "log", capacity, capacity ? NVH_CREATE : 0, &log));
    return log;
}

static void the_log_matches_a_model(const char *path)
{
    static uint64_t ends[1500];
    uint64_t dice = 1;
    uint64_t first = 1;
    open_words(path, NVH_PACKED);
    nvh_log *log = open_log(6000);
    for (uint64_t next = 1; next < COUNT_OF(ends);) {
        uint64_t before = waits();
        int err = append_number(log, next, &ends[next]);
        CHECK_EQ(waits() - before, waits_for(!err));
        next += !err;
        if (err || next_random(&dice) % 50 == 0) {
            CHECK(!err || err == -ENOBUFS);
            first += next_random(&dice) % (next - first + 1);
            CHECK_OK(nvh_log_truncate(log, ends[first - 1]));
        }
        if (next_random(&dice) % 40 == 0) {
            CHECK_OK(nvh_log_close(log));
            log = open_log(0);
        }
        struct numbers found = {0};
        CHECK_OK(nvh_log_read(log, check_number, &found));
        CHECK(first == next ? !found.first : found.first == first && found.last == next - 1);
    }
    CHECK_OK(nvh_log_close(log));
    CHECK_OK(nvh_close(heap));
}

static void log_mistakes_are_refused(const char *path)
{
    nvh_log *other;
    uint64_t end;
    open_words(path, NVH_PACKED);
    CHECK_ERROR(nvh_log_open(heap, "log", 100, 0, &other), ENOENT);
    CHECK_ERROR(nvh_log_open(heap, "log", 0, NVH_CREATE, &other), EINVAL);
    CHECK_ERROR(nvh_log_open(heap, "log", 100, NVH_PACKED, &other), EINVAL);
    CHECK_ERROR(nvh_log_open(heap, "words", 100, NVH_CREATE, &other), EINVAL);
    CHECK_CONTAINS(nvh_errmsg(), "not a log");
    nvh_log *log = open_log(1000);
    CHECK_ERROR(nvh_log_open(heap, "log", 0, 0, &other), EBUSY);
    CHECK_ERROR(nvh_log_append(log, words, 1000, NULL), EMSGSIZE);
    CHECK_OK(nvh_log_append(log, words, 100, &end));
    CHECK_OK(nvh_log_append(log, NULL, 0, NULL));
    CHECK_ERROR(nvh_log_truncate(log, end - 1), EINVAL);
    CHECK_ERROR(nvh_log_truncate(log, end + 2), EINVAL);
    pid_t child = start_child();
    if (!child)
        _exit(nvh_log_append(log, words, 1, NULL) != -EBADF ||
              nvh_log_open(heap, "log", 0, 0, &other) != -EBUSY);
    await_child(child, 0);
    CHECK_OK(nvh_log_close(log));

    /* A lost word inside an acknowledged record is damage, not a torn end. */
    struct ring_header *header;
    CHECK_OK(nvh_lookup(heap, "log", (void **)&header, NULL));
    ((uint64_t *)(header + 1))[3] = 0;
    CHECK_ERROR(nvh_log_open(heap, "log", 0, 0, &other), EUCLEAN);
    CHECK_OK(nvh_close(heap));
}

/* Heaps of every later version must read these bytes. */
static void the_log_s_bytes_are_fixed(const char *path)
{
    uint64_t *bytes;
    size_t size;
    open_words(path, NVH_PACKED);
    nvh_log *log = open_log(64);
    CHECK_OK(nvh_log_append(log, "\1\2\3\4\5\6\7\x88", 8, NULL));
    CHECK_OK(nvh_log_close(log));
    CHECK_OK(nvh_lookup(heap, "log", (void **)&bytes, &size));
    CHECK(size == 192 && memcmp(bytes, "nvh-log1", 8) == 0 && bytes[1] == 8);
    CHECK_EQ(bytes[8], (checksum(0, 0, &(uint64_t){0}, 8) >> 52 | 1) << 52);
    CHECK_EQ(bytes[16], UINT64_C(1) << 63 | checksum(0, 0, &(uint64_t){8}, 8) >> 32 << 31 | 8);
    CHECK(bytes[17] == UINT64_C(0x8807060504030201) && bytes[18] == UINT64_C(0x8000000000000001));
    CHECK_OK(nvh_close(heap));
}

static int refuse(const void *record, size_t size, uint64_t end, void *unused)
{
    (void)record, (void)size, (void)end, (void)unused;
    return ABORTED;
}

static void threads_truncate_in_the_background(const char *path)
{
    struct numbers consumed = {0};
    open_words(path, NVH_PACKED);
    nvh_log *log = open_log(3000);
    CHECK_OK(nvh_log_truncate_in_background(log, check_number, &consumed));
    for (uint64_t number = 1; number <= 500; number++)
        CHECK_OK(append_number(log, number, NULL));
    CHECK_OK(nvh_log_close(log));
    CHECK(consumed.first == 1 && consumed.last == 500);

    log = open_log(0);
    CHECK_OK(nvh_log_truncate_in_background(log, refuse, NULL));
    CHECK_OK(append_number(log, 501, NULL));
    CHECK_EQ(nvh_log_close(log), ABORTED);
    log = open_log(0);
    CHECK_OK(nvh_log_read(log, check_number, &consumed));
    CHECK_EQ(consumed.last, 501);
    CHECK_OK(nvh_log_close(log));
    CHECK_OK(nvh_close(heap));
}

/* words[0] is the last record acknowledged, and words[1] its end. The log keeps at least that. */
static void append_until_killed(void)
{
    nvh_log *log = open_log(0);
    for (;;) {
        uint64_t end;
        CHECK_OK(append_number(log, words[0] + 1, &end));
        words[0]++;
        CHECK_OK(nvh_log_truncate(log, words[1]));
        words[1] = end;
    }
}

static void a_killed_appender_loses_nothing_acknowledged(const char *path)
{
    open_words(path, NVH_PACKED);
    CHECK_OK(nvh_log_close(open_log(9000)));
    for (int round = 0; round < 15; round++) {
        uint64_t seen = words[0];
        pid_t child = start_child();
        if (!child)
            append_until_killed();
        while (*(volatile uint64_t *)words < seen + 3 && !waitpid(child, NULL, WNOHANG))
            usleep(200);
        kill_child(child);

        struct numbers found = {0};
        nvh_log *log = open_log(0);
        CHECK_OK(nvh_log_read(log, check_number, &found));
        CHECK(found.last - words[0] <= 1);
        words[0] = found.last;
        words[1] = found.end;
        CHECK_OK(nvh_log_close(log));
    }
    CHECK_OK(nvh_close(heap));
}

static const struct test_case cases[] = {
    TEST_CASE(a_static_is_initialised_once),
    TEST_CASE(flushes_share_one_fence),
    TEST_CASE(added_latency_slows_each_wait),
    TEST_CASE(the_log_matches_a_model),
    TEST_CASE(log_mistakes_are_refused),
    TEST_CASE(the_log_s_bytes_are_fixed),
    TEST_CASE(threads_truncate_in_the_background),
    TEST_CASE(a_killed_appender_loses_nothing_acknowledged),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
