/* Safe pointers against a model, among rivals, under kills, and after damage. */
#include <limits.h>
#include <pthread.h>
#include <sys/mman.h>

#include "tests/c/fsck_support.h"
#include "tests/c/safe_model.h"

static uint64_t setting(const char *name, uint64_t usual)
{
    const char *text = getenv(name);
    return text ? strtoull(text, NULL, 10) : usual;
}

static void empty_and_close(void)
{
    CHECK_OK(nvh_transact(heap, unroot_all, NULL));
    CHECK_OK(nvh_safe_collect(heap));
    CHECK_EQ(count_objects(heap), 0);
    CHECK_OK(nvh_close(heap));
}

static void random_transactions_match_the_model(const char *path)
{
    committed.dice = setting("NVHEAP_TEST_SEED", 1);
    for (int round = 0; round < 4; round++) {
        open_nodes(path);
        for (uint64_t step = 0; step < setting("NVHEAP_TEST_STEPS", 150); step++) {
            random_transaction(round % 2);
            if ((round % 2 == 0 || step % 8 == 7) && !model_matches(heap, &committed))
                FAIL("the heap differs from the model in round %d, step %d", round, (int)step);
        }
        check_clean(path);
        CHECK_OK(nvh_close(heap));
        model_end_holds(&committed);
    }
    open_nodes(path);
    empty_and_close();
}

/* ---- Rivals on shared lists. A held item and the one after it must keep their values. */

struct rival {
    uint64_t dice, choice, steps;
    struct item *held, *taken;
    uint64_t held_value, taken_value;
    _Atomic uint64_t *progress;
};

static int check_item(nvh_tx *tx, struct item *item, uint64_t value)
{
    for (int i = 0; i < 2 && value; i++, value--) {
        uint64_t seen;
        CHECK(item);
        TRY(nvh_tx_read(tx, &seen, &item->value, sizeof seen));
        CHECK_EQ(seen, value);
        TRY(nvh_safe_get(tx, &item->next, (void **)&item));
    }
    return 0;
}

static int rival_body(nvh_tx *tx, void *argument)
{
    struct rival *rival = argument;
    const char *root = root_names[rival->choice / 16 % 3];
    unsigned choice = rival->choice % 16;
    struct item *item, *other = NULL;
    rival->taken = NULL;
    TRY(check_item(tx, rival->held, rival->held ? rival->held_value : 0));
    TRY(nvh_safe_get_root(tx, root, &item_type, (void **)&item));
    if (choice < 4 || !item) {
        TRY(nvh_safe_get_root(tx, root_names[0], &item_type, (void **)&other));
        TRY(prepend(tx, &item, rival->choice >> 20 & 15 ? 2 : 700));
        TRY(nvh_safe_set_weak(tx, &item->other, other));
    } else if (choice < 7) {
        TRY(nvh_safe_get(tx, &item->next, (void **)&item));
    } else if (choice < 9) {
        item = NULL;
    } else if (choice < 11) {
        item = rival->held;
    } else {
        if (choice < 13)
            TRY(nvh_safe_get_weak(tx, &item->other, (void **)&other));
        rival->taken = other ? other : item;
        TRY(nvh_tx_read(tx, &rival->taken_value, rival->taken, sizeof rival->taken_value));
        return nvh_safe_hold(tx, rival->taken);
    }
    return nvh_safe_set_root(tx, root, item);
}

static void *rival_run(void *argument)
{
    struct rival *rival = argument;
    while (rival->steps--) {
        rival->choice = next_random(&rival->dice);
        CHECK_OK(nvh_transact(heap, rival_body, rival));
        if (rival->held && (rival->taken || !rival->steps))
            CHECK_OK(nvh_safe_release(heap, rival->held));
        if (rival->taken && !rival->steps)
            CHECK_OK(nvh_safe_release(heap, rival->taken));
        if (rival->taken) {
            rival->held = rival->taken;
            rival->held_value = rival->taken_value;
        }
        if (rival->progress)
            ++*rival->progress;
    }
    return NULL;
}

static void threads_share_lists_and_leave_nothing_behind(const char *path)
{
    struct rival rivals[4];
    pthread_t threads[COUNT_OF(rivals)];
    open_items(path, NVH_CREATE);
    for (size_t i = 0; i < COUNT_OF(rivals); i++) {
        rivals[i] = (struct rival){.dice = i << 32, .steps = setting("NVHEAP_TEST_STEPS", 200)};
        CHECK_OK(pthread_create(&threads[i], NULL, rival_run, &rivals[i]));
    }
    for (size_t i = 0; i < COUNT_OF(rivals); i++)
        CHECK_OK(pthread_join(threads[i], NULL));
    check_clean(path);
    CHECK_OK(nvh_transact(heap, unroot_all, NULL));
    CHECK_EQ(count_objects(heap), 0);
    CHECK_OK(nvh_close(heap));
}

static pid_t start_rival(uint64_t seed, _Atomic uint64_t *progress)
{
    pid_t child = start_child();
    if (!child)
        rival_run(&(struct rival){.dice = seed << 32, .steps = UINT64_MAX, .progress = progress});
    return child;
}

static void kills_break_no_count_and_leak_nothing(const char *path)
{
    _Atomic uint64_t *progress =
        mmap(NULL, sizeof *progress, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(progress != MAP_FAILED);
    uint64_t dice = setting("NVHEAP_TEST_SEED", 1);
    pid_t children[3];
    open_items(path, NVH_CREATE);
    for (size_t i = 0; i < COUNT_OF(children); i++)
        children[i] = start_rival(next_random(&dice), progress);
    for (uint64_t kills = setting("NVHEAP_TEST_KILLS", 30); kills; kills--) {
        uint64_t wanted = *progress + 5;
        for (int naps = 0; *progress < wanted; naps++)
            CHECK(usleep(next_random(&dice) % 2000) == 0 && naps < 60000);
        pid_t *victim = &children[next_random(&dice) % COUNT_OF(children)];
        kill_child(*victim);
        *victim = start_rival(next_random(&dice), progress);
    }
    for (size_t i = 0; i < COUNT_OF(children); i++)
        kill_child(children[i]);
    check_clean(path);
    empty_and_close();
}

/* ---- A long list */

/* A page that the child cannot write stops its destruction there, whatever the timing. */
static void die(int number)
{
    (void)number;
    raise(SIGKILL);
}

static void die_on_reaching(const void *address)
{
    uintptr_t page = (uintptr_t)sysconf(_SC_PAGESIZE);
    CHECK(signal(SIGSEGV, die) != SIG_ERR);
    CHECK_OK(mprotect((void *)((uintptr_t)address / page * page), page, PROT_READ));
}

/* The kill comes when the destruction is a tenth of the way down. */
static void destruction_of_a_long_list_goes_on_after_a_kill(const char *path)
{
    uint64_t length = setting("NVHEAP_TEST_NODES", 100000), step = 1000;
    struct item *mark = NULL;
    open_items(path, NVH_CREATE);
    for (uint64_t made = 0; made < length; made += step) {
        struct item *first = grow("list", step);
        mark = made < length - length / 10 ? first : mark;
    }
    CHECK_EQ(count_objects(heap), length);
    pid_t child = start_child();
    if (!child) {
        die_on_reaching(mark);
        unroot("list");
        _exit(0);
    }
    await_child(child, SIGKILL);
    CHECK_OK(nvh_close(heap));
    check_clean(path);

    CHECK_OK(nvh_open(path, 0, &heap));
    CHECK(count_objects(heap) > length / 2 && count_objects(heap) < length);
    CHECK_OK(nvh_safe_register(heap, &item_type));
    CHECK_EQ(count_objects(heap), 0);
    CHECK_OK(heap_trim(heap->heap));
    CHECK(chunk_file_disk_bytes(heap->heap) <= 2 * CHUNK_SIZE);
    CHECK_OK(nvh_close(heap));
}

/* The heap takes all of a small disk, and a file whatever it leaves. */
static void full_disk_refuses_objects_and_allows_their_destruction(const char *path)
{
    static const char zeros[BLOCK_SIZE];
    char filler[PATH_MAX];
    snprintf(filler, sizeof filler, "%s.filler", path);
    int file = open(filler, O_WRONLY | O_CREAT | O_EXCL, 0600), err;
    CHECK(file >= 0);
    open_items(path, NVH_CREATE);
    uint64_t made = 0;
    while (!(err = nvh_transact(heap, grow_body, &(struct growth){"list", 500, NULL})))
        CHECK((made += 500) < 1000000);
    CHECK_ERROR(err, ENOSPC);
    CHECK(made > 10000 && count_objects(heap) == made);
    while (write(file, zeros, sizeof zeros) > 0)
        continue;
    CHECK_EQ(errno, ENOSPC);
    empty_and_close();
    CHECK_OK(close(file));
}

/* ---- Damage */

static uint64_t repairs;

struct aim {
    uint64_t dice, seen, offset;
};

static int aim_at_block(const struct block *block, void *argument)
{
    struct aim *aim = argument;
    if (next_random(&aim->dice) % ++aim->seen == 0)
        aim->offset = block->offset;
    return 0;
}

/* Hits the lists' heads, a node, any typed block, or the start of its page and so perhaps a header.
 */
static void damage(const char *path, uint64_t seed)
{
    struct aim aim = {.dice = seed};
    uint64_t noise[BLOCK_SIZE / sizeof(uint64_t)], way = next_random(&aim.dice) % 8;
    CHECK_OK(heap_walk(heap->heap, KIND_TYPED, aim_at_block, &aim));
    unsigned node = some_node();
    if (node && next_random(&aim.dice) % 2)
        aim.offset = next.nodes[node].offset - PREFIX_SIZE;
    int file = openat(heap_directory(heap->heap), CHUNKS_FILE, O_WRONLY);
    CHECK_OK(nvh_close(heap));

    uint64_t offset = way == 0  ? LISTS_OFFSET
                      : way < 3 ? aim.offset / BLOCK_SIZE * BLOCK_SIZE
                                : aim.offset + next_random(&aim.dice) % 8 * sizeof *noise;
    size_t length = way < 2 ? BLOCK_SIZE : way < 4 ? LINE_SIZE / 2 : sizeof *noise;
    for (size_t i = 0; i < COUNT_OF(noise); i++)
        noise[i] = seed % 2 ? next_random(&aim.dice) : 0;
    CHECK_EQ(pwrite(file, noise, length, (off_t)offset), length);
    CHECK_OK(close(file));

    CHECK_OK(nvh_open(path, NVH_RDONLY, &heap));
    (void)nvh_transact(heap, compare_body, &committed); /* it may fail, but must come back */
    CHECK_OK(nvh_close(heap));
}

static void repair(const char *path)
{
    struct fsck_result result;
    CHECK_OK(fsck_run(path, &(struct fsck_options){.action = FSCK_REPAIR}, &result));
    repairs += result.repaired;
}

/* A lost type has to be registered again before the repair can be completed. */
static void a_repair_leaves_counts_that_free_everything(const char *path)
{
    uint64_t rounds = setting("NVHEAP_TEST_STEPS", 12);
    for (uint64_t seed = 1; seed <= rounds; seed++) {
        committed = (struct model){.dice = seed << 32};
        open_nodes(path);
        for (int step = 0; step < 25; step++)
            random_transaction(false);
        damage(path, seed);
        repair(path);
        open_nodes(path);
        CHECK_OK(nvh_close(heap));
        repair(path);
        check_clean(path);
        open_nodes(path);
        empty_and_close();
    }
    CHECK(repairs > rounds / 2);
}

static const struct test_case cases[] = {
    TEST_CASE(random_transactions_match_the_model),
    TEST_CASE(threads_share_lists_and_leave_nothing_behind),
    TEST_CASE(kills_break_no_count_and_leak_nothing),
    TEST_CASE(destruction_of_a_long_list_goes_on_after_a_kill),
    TEST_CASE(full_disk_refuses_objects_and_allows_their_destruction),
    TEST_CASE(a_repair_leaves_counts_that_free_everything),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
