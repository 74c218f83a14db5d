/* Isolation while seats linger, so that commits leave the clock alone. The rival's commits come at
 * chosen points of a body. */
#include <pthread.h>

#include "tests/c/tx_support.h"
#include "tx/internal.h"

static struct board *board;

static uint64_t *line(uint64_t number)
{
    return &words[number * LINE_SIZE / sizeof *words];
}

static void open_board(const char *path)
{
    open_words(path, NVH_PACKED);
    CHECK_OK(board_open(heap, &board));
}

/* As if each had just committed beside another. */
static void make_all_linger(void)
{
    board->committing = UINT64_MAX;
    board->clock++;
}

struct rival {
    int (*body)(nvh_tx *tx, void *argument);
    void *argument;
};

static void *run_rival(void *argument)
{
    const struct rival *rival = argument;
    CHECK_OK(nvh_transact(heap, rival->body, rival->argument));
    return NULL;
}

static void commit_elsewhere(int (*body)(nvh_tx *tx, void *argument), void *argument)
{
    pthread_t thread;
    CHECK_OK(pthread_create(&thread, NULL, run_rival, &(struct rival){body, argument}));
    CHECK_OK(pthread_join(thread, NULL));
}

static void lingering_threads_leave_the_clock_until_they_go(const char *path)
{
    open_board(path);
    make_all_linger();
    uint64_t clock = board->clock;
    for (int i = 0; i < 100; i++)
        CHECK_OK(nvh_transact(heap, increment, words));
    CHECK_EQ(board->clock, clock);

    uint64_t count = 100;
    for (; board->committing && count < 1000; count++)
        CHECK_OK(nvh_transact(heap, increment, words));
    CHECK_EQ(board->committing, 0);
    CHECK(board->clock >= clock + count - 1);
    CHECK_EQ(words[0], count);
    CHECK_OK(nvh_close(heap));
}

enum { LINES = 2 * LATE_STRIPES + 3 };

static int increment_all(nvh_tx *tx, void *unused)
{
    (void)unused;
    for (uint64_t number = 0; number < LINES; number++)
        TRY(increment(tx, line(number)));
    return 0;
}

/* The rival comes once, after so many reads. Even a run that will be retried must see one state. */
static int read_all(nvh_tx *tx, void *argument)
{
    uint64_t *reads = argument;
    uint64_t first = 0;
    for (uint64_t number = 0; number < LINES; number++) {
        uint64_t value;
        TRY(nvh_tx_read(tx, &value, line(number), sizeof value));
        first = number ? first : value;
        CHECK_EQ(value, first);
        if (number + 1 == *reads) {
            *reads = 0;
            commit_elsewhere(increment_all, NULL);
        }
    }
    return 0;
}

static int touch_a_few(nvh_tx *tx, void *unused)
{
    (void)unused;
    for (uint64_t number = 0; number < 3; number++)
        TRY(add(tx, line(number), 0));
    return 0;
}

static void a_reader_sees_one_state_whatever_the_clock_says(const char *path)
{
    open_board(path);
    for (uint64_t turn = 0; turn < 3 * LINES; turn++) {
        uint64_t reads = turn % LINES + 1;
        make_all_linger();
        if (turn / LINES)
            commit_elsewhere(turn / LINES == 1 ? increment_all : touch_a_few, NULL);
        CHECK_OK(nvh_transact(heap, read_all, &reads));
    }
    CHECK_EQ(*line(LINES - 1), 4 * LINES);
    CHECK_OK(nvh_close(heap));
}

static int increment_around_a_rival(nvh_tx *tx, void *runs)
{
    TRY(increment(tx, words));
    if (++*(int *)runs == 1)
        commit_elsewhere(increment, words);
    return 0;
}

static void no_update_is_lost(const char *path)
{
    open_board(path);
    make_all_linger();
    for (int turn = 1; turn <= 4; turn++) {
        int runs = 0;
        CHECK_OK(nvh_transact(heap, increment_around_a_rival, &runs));
        CHECK_EQ(runs, 2);
        CHECK_EQ(words[0], 2 * turn);
    }
    CHECK_OK(nvh_close(heap));
}

/* The view is taken while all is quiet, and the snapshot then moves on to a time when it is not. */
static int view_across_the_end_of_quiet(nvh_tx *tx, void *runs)
{
    uint64_t scratch;
    uint64_t other;
    const void *view;
    if (++*(int *)runs > 1)
        return 0;
    TRY(tx_view(tx, handle_offset(heap, words), sizeof *words, &scratch, &view));
    commit_elsewhere(increment, line(1));
    make_all_linger();
    TRY(nvh_tx_read(tx, &other, line(1), sizeof other));
    commit_elsewhere(increment, words);
    int err = tx_confirm(tx);
    CHECK(err == NVH_CONFLICT || *(const uint64_t *)view == 0);
    return err;
}

static void a_view_that_changed_is_not_confirmed(const char *path)
{
    int runs = 0;
    open_board(path);
    CHECK_OK(nvh_transact(heap, view_across_the_end_of_quiet, &runs));
    CHECK_OK(nvh_close(heap));
}

static const struct test_case cases[] = {
    TEST_CASE(lingering_threads_leave_the_clock_until_they_go),
    TEST_CASE(a_reader_sees_one_state_whatever_the_clock_says),
    TEST_CASE(no_update_is_lost),
    TEST_CASE(a_view_that_changed_is_not_confirmed),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
