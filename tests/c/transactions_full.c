/* Transactions on a small file system, which they fill. */
#include "tests/c/tx_support.h"

/* Pushes a block of the given size on the list that starts at words[0]. */
static int push(nvh_tx *tx, void *size)
{
    uint64_t *block;
    TRY(increment(tx, &words[1]));
    TRY(nvh_tx_alloc(tx, *(size_t *)size, (void **)&block));
    TRY(nvh_tx_read(tx, block, &words[0], sizeof *block));
    return put(tx, &words[0], handle_offset(heap, block));
}

static int pop(nvh_tx *tx, void *unused)
{
    (void)unused;
    uint64_t *block = word_at(heap->heap, words[0]);
    TRY(add(tx, &words[1], UINT64_MAX));
    TRY(put(tx, &words[0], *block));
    return nvh_tx_free(tx, block);
}

/* Too large for the log, so its commit needs space. */
static int overwrite(nvh_tx *tx, void *data)
{
    static char ones[MIB];
    memset(ones, 1, sizeof ones);
    return nvh_tx_write(tx, data, ones, sizeof ones);
}

static void a_full_disk_aborts(const char *path)
{
    void *data;
    open_words(path, NVH_PACKED);
    CHECK_OK(nvh_create(heap, "data", MIB, NVH_PACKED, &data));
    uint64_t pushed = 0;
    for (size_t size = MIB; size >= 4 * KIB; size /= 16) {
        int err;
        while (!(err = nvh_transact(heap, push, &size)))
            pushed++;
        CHECK_ERROR(err, ENOSPC);
    }
    CHECK_ERROR(nvh_transact(heap, overwrite, data), ENOSPC);
    CHECK(is_filled(data, MIB, 0));
    CHECK(pushed > 10 && words[1] == pushed && count_blocks(heap->heap) == pushed);

    while (words[0])
        CHECK_OK(nvh_transact(heap, pop, NULL));
    CHECK_OK(nvh_transact(heap, overwrite, data));
    CHECK(is_filled(data, MIB, 1) && count_blocks(heap->heap) == 0);
    CHECK_OK(nvh_close(heap));
}

static const struct test_case cases[] = {TEST_CASE(a_full_disk_aborts)};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
