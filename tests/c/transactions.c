/* Transactions, one at a time: what they see and what they do. */
#include "tests/c/tx_support.h"

struct script {
    uint64_t dice;
    char model[WORDS * sizeof(uint64_t)];
    bool abort;
};

static int follow_script(nvh_tx *tx, void *argument)
{
    struct script *script = argument;
    for (uint64_t steps = next_random(&script->dice) % 12; steps--;) {
        char bytes[5000];
        size_t length = 1 + next_random(&script->dice) % (steps % 5 ? 100 : sizeof bytes);
        size_t at = next_random(&script->dice) % (steps % 2 ? 300 : sizeof script->model - length);
        if (next_random(&script->dice) % 2) {
            CHECK_OK(nvh_tx_read(tx, bytes, (char *)words + at, length));
            CHECK_OK(memcmp(bytes, script->model + at, length));
            continue;
        }
        for (size_t i = 0; i < length; i++)
            script->model[at + i] = (char)next_random(&script->dice);
        CHECK_OK(nvh_tx_write(tx, (char *)words + at, script->model + at, length));
    }
    return script->abort ? ABORTED : 0;
}

static void check_against_a_model(const char *path, unsigned home)
{
    static struct script script = {.dice = 1};
    static char committed[sizeof script.model];
    open_words(path, home);
    for (int round = 0; round < 2500; round++) {
        uint64_t dice = next_random(&script.dice);
        script.abort = dice % 5 == 0;
        int result = dice / 5 % 16 ? nvh_transact_relaxed(heap, follow_script, &script, NULL)
                                   : nvh_transact(heap, follow_script, &script);
        CHECK_EQ(result, script.abort ? ABORTED : 0);
        memcpy(script.abort ? script.model : committed, script.abort ? committed : script.model,
               sizeof committed);
    }
    CHECK_OK(nvh_close(heap));
    open_words(path, home);
    CHECK_OK(memcmp(words, committed, sizeof committed));
    CHECK_OK(nvh_close(heap));
}

static void reads_and_writes_match_a_model(const char *path)
{
    check_against_a_model(path, NVH_PACKED);
}

static void reads_and_writes_match_a_model_in_a_mappable_object(const char *path)
{
    check_against_a_model(path, NVH_MAPPABLE);
}

static int read_first(nvh_tx *tx, void *value)
{
    return nvh_tx_read(tx, value, words, sizeof *words);
}

static int increment_two(nvh_tx *tx, void *unused)
{
    (void)unused;
    TRY(increment(tx, &words[0]));
    return increment(tx, &words[WORDS - 1]);
}

static void a_commit_costs_one_sync_and_a_reader_none(const char *path)
{
    open_words(path, NVH_PACKED);
    struct heap_usage before = usage_of(heap->heap);
    for (uint64_t i = 1; i <= 100; i++) {
        uint64_t value;
        CHECK_OK(nvh_transact(heap, increment_two, NULL));
        CHECK_OK(nvh_transact(heap, read_first, &value));
        CHECK_EQ(value, i);
    }
    struct heap_usage after = usage_of(heap->heap);
    CHECK_EQ(after.syncs - before.syncs, after.durability == DURABILITY_DISK ? 100 : 0);
    CHECK_EQ(after.fences - before.fences, after.durability == DURABILITY_PMEM ? 100 : 0);
    CHECK_OK(nvh_close(heap));
}

static void relaxed_commits_share_their_syncs(const char *path)
{
    open_words(path, NVH_PACKED);
    uint64_t syncs = usage_of(heap->heap).syncs;
    for (int i = 0; i < 10000; i++)
        CHECK_OK(nvh_transact_relaxed(heap, increment, &words[i * 37 % WORDS], NULL));
    CHECK(usage_of(heap->heap).syncs - syncs < 10);

    uint64_t counter;
    CHECK_OK(nvh_transact_relaxed(heap, increment_two, NULL, &counter));
    CHECK_OK(nvh_swait(heap, counter, -1));
    uint64_t sum = 0;
    for (int i = 0; i < WORDS; i++)
        sum += words[i];
    CHECK_EQ(sum, 10002);
    CHECK_OK(nvh_close(heap));
}

static int abort_inside(nvh_tx *tx, void *unused)
{
    TRY(increment_two(tx, unused));
    return ABORTED;
}

static int nest(nvh_tx *tx, void *inner_aborts)
{
    TRY(increment(tx, &words[1]));
    CHECK_EQ(nvh_transact(heap, inner_aborts ? abort_inside : increment_two, NULL),
             inner_aborts ? ABORTED : 0);
    CHECK_EQ(words[0], 0);
    return 0;
}

static void nesting_flattens(const char *path)
{
    open_words(path, NVH_PACKED);
    CHECK_EQ(nvh_transact(heap, nest, heap), ABORTED);
    CHECK_EQ(words[1], 0);
    CHECK_OK(nvh_transact(heap, nest, NULL));
    CHECK(words[0] == 1 && words[1] == 1);
    CHECK_OK(nvh_close(heap));
}

/* Replaces the block behind words[0] by one of the size in words[1]. */
static int replace_block(nvh_tx *tx, void *result)
{
    uint64_t old[2];
    void *block;
    TRY(nvh_tx_read(tx, old, words, sizeof old));
    if (old[0])
        TRY(nvh_tx_free(tx, heap->base + old[0]));
    TRY(nvh_tx_alloc(tx, 100, &block));
    TRY(nvh_tx_free(tx, block));
    TRY(nvh_tx_alloc(tx, old[1], &block));
    CHECK(is_filled(block, old[1], 0));
    memset(block, 1, old[1]);
    TRY(put(tx, block, 5));
    TRY(put(tx, &words[0], handle_offset(heap, block)));
    return result ? ABORTED : 0;
}

static void blocks_come_and_go_with_the_commit(const char *path)
{
    open_words(path, NVH_PACKED);
    for (uint64_t size = 8; size < 20 * MIB; size *= 5) {
        words[1] = size;
        for (int i = 0; i < 3; i++)
            CHECK_OK(nvh_transact_relaxed(heap, replace_block, NULL, NULL));
        CHECK_OK(nvh_transact(heap, replace_block, NULL));
        CHECK_EQ(nvh_transact(heap, replace_block, heap), ABORTED);
        CHECK_EQ(count_blocks(heap->heap), 1);
        CHECK_EQ(*word_at(heap->heap, words[0]), 5);
        CHECK(is_filled(heap->base + words[0] + 8, size - 8, 1));
    }
    CHECK_OK(nvh_close(heap));
}

static int swap_names(nvh_tx *tx, void *aborts)
{
    uint64_t *old;
    uint64_t *new;
    uint64_t *again;
    uint64_t value;
    CHECK_ERROR(nvh_tx_create(tx, "a", 8, 0, (void **)&new), EEXIST);
    CHECK_ERROR(nvh_tx_remove(tx, "absent"), ENOENT);
    TRY(nvh_tx_lookup(tx, "a", (void **)&old, NULL));
    TRY(nvh_tx_read(tx, &value, old, sizeof value));
    TRY(nvh_tx_remove(tx, "a"));
    CHECK_ERROR(nvh_tx_lookup(tx, "a", (void **)&again, NULL), ENOENT);
    TRY(nvh_tx_create(tx, "a", 100, NVH_MAPPABLE, (void **)&new));
    TRY(put(tx, new, value + 1));
    TRY(nvh_tx_create(tx, "x/y/b", 100, NVH_PACKED, (void **)&new));
    TRY(nvh_tx_lookup(tx, "/x/y/b", (void **)&again, NULL));
    CHECK(again == new);
    TRY(put(tx, new, value + 2));
    TRY(nvh_tx_create(tx, "brief", 100, 0, (void **)&new));
    TRY(nvh_tx_remove(tx, "brief"));
    return aborts ? ABORTED : 0;
}

static uint64_t count_objects(void)
{
    struct objtable_usage usage;
    CHECK_OK(objtable_usage(heap->table, &usage));
    return usage.objects;
}

static uint64_t first_word_of(const char *name)
{
    uint64_t *data;
    CHECK_OK(nvh_lookup(heap, name, (void **)&data, NULL));
    return *data;
}

static void names_change_with_the_commit(const char *path)
{
    uint64_t *data;
    open_words(path, NVH_PACKED);
    CHECK_OK(nvh_create(heap, "a", 8, 0, (void **)&data));
    *data = 10;
    CHECK_EQ(nvh_transact(heap, swap_names, heap), ABORTED);
    CHECK_EQ(count_objects(), 3);
    CHECK_EQ(first_word_of("a"), 10);
    CHECK_OK(nvh_transact(heap, swap_names, NULL));
    CHECK_EQ(count_objects(), 6);
    CHECK_EQ(first_word_of("a"), 11);
    CHECK_EQ(first_word_of("x/y/b"), 12);
    CHECK_OK(nvh_close(heap));
}

static int create_many(nvh_tx *tx, void *count)
{
    for (int i = 0; i < *(int *)count; i++) {
        char name[NVH_NAME_MAX + 1];
        void *data;
        snprintf(name, sizeof name, "%0*d", NVH_NAME_MAX, i);
        TRY(nvh_tx_create(tx, name, 64, 0, &data));
    }
    return 0;
}

static void the_limit_on_names_is_as_stated(const char *path)
{
    open_words(path, NVH_PACKED);
    CHECK_ERROR(nvh_transact(heap, create_many, &(int){NVH_TX_NAMES_MAX + 1}), E2BIG);
    CHECK_EQ(count_objects(), 2);
    CHECK_OK(nvh_transact(heap, create_many, &(int){NVH_TX_NAMES_MAX}));
    CHECK_EQ(count_objects(), 2 + NVH_TX_NAMES_MAX);
    CHECK_OK(nvh_close(heap));
}

static int create_behind_its_back(nvh_tx *tx, void *runs)
{
    void *data;
    TRY(nvh_tx_create(tx, "wanted", 8, 0, &data));
    ++*(int *)runs;
    CHECK_OK(nvh_create(heap, "wanted", 8, 0, &data));
    return increment(tx, words);
}

static void a_name_taken_by_a_plain_call_is_a_conflict(const char *path)
{
    int runs = 0;
    open_words(path, NVH_PACKED);
    CHECK_ERROR(nvh_transact(heap, create_behind_its_back, &runs), EEXIST);
    CHECK(runs == 1 && words[0] == 0 && count_objects() == 3);
    CHECK_OK(nvh_close(heap));
}

static nvh_tx *finished;
static nvh_heap *other_heap;

/* Each mistake is ignored by the body, and must abort the transaction all the same. */
static int make_mistake(nvh_tx *tx, void *which)
{
    uint64_t local = 0;
    void *block;
    CHECK_OK(increment(tx, words));
    CHECK_OK(nvh_tx_alloc(tx, 64, &block));
    switch (*(int *)which) {
    case 0:
        CHECK_ERROR(put(tx, &local, 1), EINVAL);
        break;
    case 1:
        CHECK_ERROR(nvh_tx_read(tx, words, &local, 8), EINVAL);
        break;
    case 2:
        CHECK_ERROR(put(tx, words - 1, 1), EINVAL);
        break;
    case 3:
        CHECK_ERROR(nvh_tx_write(tx, (char *)block + 60, &local, 8), EINVAL);
        break;
    case 4:
        CHECK_OK(nvh_tx_free(tx, block));
        CHECK_ERROR(nvh_tx_free(tx, block), EINVAL);
        break;
    case 5:
        CHECK_OK(nvh_tx_free(tx, block));
        CHECK_ERROR(put(tx, block, 1), EINVAL);
        break;
    case 6:
        CHECK_ERROR(nvh_tx_free(tx, words), EINVAL);
        break;
    case 7:
        CHECK_ERROR(nvh_tx_alloc(tx, 0, &block), EINVAL);
        break;
    case 8:
        CHECK_ERROR(nvh_tx_write(tx, words, NULL, 8), EINVAL);
        break;
    default:
        CHECK_ERROR(put(finished, words, 1), EBADF);
        CHECK_ERROR(nvh_transact(other_heap, increment, words), EXDEV);
    }
    finished = tx;
    return 0;
}

static void mistakes_abort_cleanly(const char *path)
{
    open_words(path, NVH_PACKED);
    CHECK_OK(nvh_open(path, NVH_RDONLY, &other_heap));
    for (int which = 0; which < 10; which++) {
        error_set("%s", "");
        CHECK_ERROR(nvh_transact(heap, make_mistake, &which), which < 9 ? EINVAL : EXDEV);
        CHECK(*nvh_errmsg());
    }
    CHECK_ERROR(put(finished, words, 1), EBADF);
    CHECK_ERROR(put(NULL, words, 1), EBADF);
    CHECK(words[0] == 0 && count_blocks(heap->heap) == 0);

    uint64_t value;
    CHECK_OK(nvh_transact_relaxed(heap, increment, words, NULL));
    CHECK_OK(nvh_lookup(other_heap, "words", (void **)&words, NULL));
    CHECK_OK(nvh_transact(other_heap, read_first, &value));
    CHECK_EQ(value, 1);
    CHECK_ERROR(nvh_transact(other_heap, increment, words), EROFS);
    CHECK_OK(nvh_close(other_heap));
    CHECK_OK(nvh_close(heap));
}

static int free_one(nvh_tx *tx, void *block)
{
    return nvh_tx_free(tx, block);
}

static void a_relaxed_free_cannot_be_repeated(const char *path)
{
    open_words(path, NVH_PACKED);
    char *block = heap->base + allocate(heap->heap, 200, 1, 0);
    CHECK_OK(nvh_transact_relaxed(heap, free_one, block, NULL));
    CHECK_ERROR(nvh_transact(heap, free_one, block), EINVAL);
    CHECK_ERROR(nvh_transact(heap, increment, block + 128), EINVAL);
    CHECK_OK(nvh_close(heap));
}

struct filling {
    char *data;
    size_t size;
    int fill;
};

static int fill_all(nvh_tx *tx, void *argument)
{
    static char piece[MIB];
    const struct filling *filling = argument;
    memset(piece, filling->fill, sizeof piece);
    for (size_t at = 0; at < filling->size; at += sizeof piece)
        TRY(nvh_tx_write(tx, filling->data + at, piece, sizeof piece));
    CHECK(filling->data[0] != filling->fill);
    return increment(tx, words);
}

/* NVHEAP_TEST_MIB gives the size. */
static void a_transaction_can_be_larger_than_the_log(const char *path)
{
    const char *size = getenv("NVHEAP_TEST_MIB");
    struct filling filling = {.size = (size ? strtoull(size, NULL, 10) : 9) * MIB, .fill = 3};
    open_words(path, NVH_PACKED);
    CHECK_OK(nvh_create(heap, "big", filling.size, 0, (void **)&filling.data));
    CHECK_OK(nvh_transact(heap, fill_all, &filling));
    CHECK(is_filled(filling.data, filling.size, 3) && words[0] == 1);
    CHECK_EQ(count_blocks(heap->heap), 0);
    CHECK(chunk_file_disk_bytes(heap->heap) < 8 * MIB);
    CHECK_OK(nvh_close(heap));
}

static const struct test_case cases[] = {
    TEST_CASE(reads_and_writes_match_a_model),
    TEST_CASE(reads_and_writes_match_a_model_in_a_mappable_object),
    TEST_CASE(a_commit_costs_one_sync_and_a_reader_none),
    TEST_CASE(relaxed_commits_share_their_syncs),
    TEST_CASE(nesting_flattens),
    TEST_CASE(blocks_come_and_go_with_the_commit),
    TEST_CASE(names_change_with_the_commit),
    TEST_CASE(the_limit_on_names_is_as_stated),
    TEST_CASE(a_name_taken_by_a_plain_call_is_a_conflict),
    TEST_CASE(mistakes_abort_cleanly),
    TEST_CASE(a_relaxed_free_cannot_be_repeated),
    TEST_CASE(a_transaction_can_be_larger_than_the_log),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
