/* Transactions among others: threads, processes, and processes that die. */
#include <pthread.h>
#include <sys/mman.h>

#include "tests/c/tx_support.h"

/* The bank: each of the first words links to a block with a balance. The balances sum to 0. */
enum { ACCOUNTS = 24, WORKERS = 4, TALLIES = 1024 };

static int account_at(nvh_tx *tx, uint64_t number, uint64_t **account)
{
    uint64_t offset;
    TRY(nvh_tx_read(tx, &offset, &words[number], sizeof offset));
    *account = word_at(heap->heap, offset);
    return 0;
}

/* Moves an account to a new block, so that stale pointers lead to reused space. */
static int move_account(nvh_tx *tx, uint64_t number, uint64_t size)
{
    uint64_t *old;
    uint64_t *new;
    TRY(account_at(tx, number, &old));
    TRY(nvh_tx_alloc(tx, size, (void **)&new));
    TRY(nvh_tx_read(tx, new, old, sizeof *new));
    TRY(nvh_tx_free(tx, old));
    return put(tx, &words[number], handle_offset(heap, new));
}

struct order {
    uint64_t worker, dice;
};

/* Each worker counts its commits in a line of its own. */
static uint64_t *tally_of(uint64_t worker)
{
    return &words[TALLIES + worker * 8];
}

static int transfer(nvh_tx *tx, void *argument)
{
    const struct order *order = argument;
    uint64_t dice = order->dice;
    uint64_t amount = next_random(&dice) % 1000;
    uint64_t *account;
    TRY(account_at(tx, next_random(&dice) % ACCOUNTS, &account));
    TRY(add(tx, account, -amount));
    if (next_random(&dice) % 4 == 0)
        TRY(move_account(tx, next_random(&dice) % ACCOUNTS, amount % 50 ? 64 : 20000));
    TRY(account_at(tx, next_random(&dice) % ACCOUNTS, &account));
    TRY(add(tx, account, amount));
    return increment(tx, tally_of(order->worker));
}

/* The check is inside the body, since even a run that will be retried must see one state. */
static int audit(nvh_tx *tx, void *yields)
{
    uint64_t sum = 0;
    for (uint64_t number = 0; number < ACCOUNTS; number++) {
        uint64_t *account;
        uint64_t balance;
        TRY(account_at(tx, number, &account));
        if (yields)
            usleep(100);
        TRY(nvh_tx_read(tx, &balance, account, sizeof balance));
        sum += balance;
    }
    CHECK_EQ(sum, 0);
    return 0;
}

static void open_bank(const char *path)
{
    CHECK_OK(setenv("NVHEAP_WEAR_DELAY_MS", "0", 1));
    open_words(path, NVH_PACKED);
    for (uint64_t number = 0; number < ACCOUNTS; number++)
        if (!words[number])
            allocate(heap->heap, 64, 0, handle_offset(heap, &words[number]));
}

static void check_bank(void)
{
    CHECK_OK(nvh_transact(heap, audit, NULL));
    CHECK_EQ(count_blocks(heap->heap), ACCOUNTS);
}

static void do_business(struct order *order)
{
    uint64_t dice = next_random(&order->dice);
    if (dice % 8 == 0)
        CHECK_OK(nvh_transact(heap, audit, NULL));
    CHECK_OK(dice / 8 % 4 ? nvh_transact_relaxed(heap, transfer, order, NULL)
                          : nvh_transact(heap, transfer, order));
}

enum { ROUNDS = 1500 };

static void *work(void *argument)
{
    for (int round = 0; round < ROUNDS; round++)
        do_business(argument);
    return NULL;
}

static void threads_keep_the_sum(const char *path)
{
    open_bank(path);
    pthread_t threads[WORKERS];
    struct order orders[WORKERS];
    for (uint64_t i = 0; i < WORKERS; i++) {
        orders[i] = (struct order){i, i << 32};
        CHECK_OK(pthread_create(&threads[i], NULL, work, &orders[i]));
    }
    for (uint64_t i = 0; i < WORKERS; i++)
        CHECK_OK(pthread_join(threads[i], NULL));
    check_bank();
    for (uint64_t i = 0; i < WORKERS; i++)
        CHECK_EQ(*tally_of(i), ROUNDS);
    CHECK_OK(nvh_close(heap));
}

static _Atomic uint64_t *acknowledged;

static int read_tally(nvh_tx *tx, void *argument)
{
    struct order *order = argument;
    return nvh_tx_read(tx, &order->dice, tally_of(order->worker), sizeof order->dice);
}

static pid_t start_worker(uint64_t worker, uint64_t seed)
{
    pid_t child = start_child();
    if (child)
        return child;
    for (struct order order = {worker, seed};; acknowledged[worker]++)
        do_business(&order);
}

/* The commit that it was in may have happened. None that it was told of may be missing. */
static void kill_worker(pid_t child, uint64_t worker)
{
    kill_child(child);
    struct order tally = {.worker = worker};
    CHECK_OK(nvh_transact(heap, read_tally, &tally));
    CHECK(tally.dice - acknowledged[worker] <= 1);
    acknowledged[worker] = tally.dice;
}

static void start_workers(pid_t *children)
{
    acknowledged =
        mmap(NULL, BLOCK_SIZE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(acknowledged != MAP_FAILED);
    for (uint64_t i = 0; i < WORKERS; i++)
        children[i] = start_worker(i, i << 32);
}

/* NVHEAP_TEST_KILLS gives their number. */
static void killed_processes_keep_the_sum(const char *path)
{
    const char *text = getenv("NVHEAP_TEST_KILLS");
    uint64_t kills = text ? strtoull(text, NULL, 10) : 60;
    uint64_t dice = 1;
    pid_t children[WORKERS];
    open_bank(path);
    start_workers(children);
    while (kills--) {
        uint64_t worker = next_random(&dice) % WORKERS;
        for (uint64_t seen = acknowledged[worker]; acknowledged[worker] == seen;) {
            CHECK_EQ(waitpid(children[worker], NULL, WNOHANG), 0);
            usleep(100 + next_random(&dice) % 2000);
        }
        kill_worker(children[worker], worker);
        children[worker] = start_worker(worker, next_random(&dice));
    }
    for (uint64_t i = 0; i < WORKERS; i++)
        kill_worker(children[i], i);
    check_bank();
    CHECK_OK(nvh_close(heap));
}

static void a_slow_reader_gets_through(const char *path)
{
    pid_t children[WORKERS];
    open_bank(path);
    start_workers(children);
    for (int i = 0; i < 3; i++) {
        for (uint64_t seen = acknowledged[0]; acknowledged[0] == seen;)
            usleep(1000);
        CHECK_OK(nvh_transact(heap, audit, heap));
    }
    for (uint64_t i = 0; i < WORKERS; i++)
        kill_worker(children[i], i);
    CHECK_OK(nvh_close(heap));
}

static int stop_signal;

static int stop_when_applying(const struct media_event *event)
{
    if (event->file == MEDIA_CHUNKS && event->operation == MEDIA_STORE)
        raise(stop_signal);
    return 0;
}

static int increment_pair(nvh_tx *tx, void *first)
{
    TRY(increment(tx, first));
    return increment(tx, (uint64_t *)first + 64);
}

/* Starts a process that gets `signal` in the middle of a commit, with its stripes locked. */
static pid_t commit_until(int signal)
{
    pid_t child = start_child();
    if (!child) {
        CHECK_OK(nvh_transact(heap, increment_pair, words));
        stop_signal = signal;
        media_observer = stop_when_applying;
        _exit(nvh_transact(heap, increment_pair, words) ? 1 : 2);
    }
    return child;
}

static void a_death_in_a_commit_blocks_nobody(const char *path)
{
    open_words(path, NVH_PACKED);
    CHECK_OK(nvh_transact(heap, increment_pair, words));
    await_child(commit_until(SIGKILL), SIGKILL);
    CHECK_OK(nvh_transact(heap, increment_pair, words));
    CHECK(words[0] == 4 && words[64] == 4);
    CHECK_OK(nvh_close(heap));
}

/* Relaxed, since on a disk a durable commit shares the stopped process's sync. */
static void a_stalled_writer_holds_up_only_its_own_data(const char *path)
{
    open_words(path, NVH_PACKED);
    pid_t child = commit_until(SIGSTOP);
    CHECK_EQ(waitpid(child, NULL, WUNTRACED), child);
    CHECK_OK(nvh_transact_relaxed(heap, increment_pair, words + 8, NULL));
    kill_child(child);
    CHECK_OK(nvh_sync(heap));
    CHECK(words[0] == 2 && words[8] == 1);
    CHECK_OK(nvh_close(heap));
}

static void *increment_elsewhere(void *word)
{
    CHECK_OK(nvh_transact(heap, increment, word));
    return NULL;
}

/* Reads one word and writes another, while its first run sees the one that it read changed. */
static int be_overtaken(nvh_tx *tx, void *runs)
{
    uint64_t value;
    TRY(nvh_tx_read(tx, &value, &words[0], sizeof value));
    pthread_t thread;
    CHECK_OK(pthread_create(&thread, NULL, increment_elsewhere,
                            ++*(int *)runs == 1 ? &words[0] : &words[128]));
    CHECK_OK(pthread_join(thread, NULL));
    return put(tx, &words[64], value);
}

static void threads_conflict_only_over_what_they_share(const char *path)
{
    int runs = 0;
    open_words(path, NVH_PACKED);
    CHECK_OK(nvh_transact(heap, be_overtaken, &runs));
    CHECK(runs == 2 && words[64] == 1 && words[128] == 1);
    CHECK_OK(nvh_close(heap));
}

/* Moves a token from one name to the other, counting the moves in it. */
static int pass_token(nvh_tx *tx, void *unused)
{
    (void)unused;
    uint64_t *token;
    uint64_t moves;
    int left = nvh_tx_lookup(tx, "left", (void **)&token, NULL);
    int right = nvh_tx_lookup(tx, "right", (void **)&token, NULL);
    if (right == NVH_CONFLICT)
        return right;
    CHECK_EQ(left + right, -ENOENT);
    TRY(nvh_tx_read(tx, &moves, token, sizeof moves));
    TRY(nvh_tx_remove(tx, left ? "right" : "left"));
    TRY(nvh_tx_create(tx, left ? "left" : "right", 8, 0, (void **)&token));
    return put(tx, token, moves + 1);
}

static void processes_see_one_state_of_the_names(const char *path)
{
    uint64_t *token;
    pid_t children[WORKERS];
    open_words(path, NVH_PACKED);
    CHECK_OK(nvh_create(heap, "left", 8, 0, (void **)&token));
    CHECK_OK(nvh_release(heap, token));
    for (int i = 0; i < WORKERS; i++) {
        children[i] = start_child();
        for (int round = 0; !children[i] && round < 100; round++)
            CHECK_OK(nvh_transact(heap, pass_token, NULL));
        if (!children[i])
            _exit(nvh_close(heap) != 0);
    }
    for (int i = 0; i < WORKERS; i++)
        await_child(children[i], 0);
    CHECK_OK(nvh_lookup(heap, "left", (void **)&token, NULL));
    CHECK_EQ(*token, WORKERS * 100);
    CHECK_OK(nvh_close(heap));
}

static const struct test_case cases[] = {
    TEST_CASE(threads_keep_the_sum),
    TEST_CASE(killed_processes_keep_the_sum),
    TEST_CASE(a_slow_reader_gets_through),
    TEST_CASE(a_death_in_a_commit_blocks_nobody),
    TEST_CASE(a_stalled_writer_holds_up_only_its_own_data),
    TEST_CASE(threads_conflict_only_over_what_they_share),
    TEST_CASE(processes_see_one_state_of_the_names),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
