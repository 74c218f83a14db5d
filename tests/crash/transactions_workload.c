/* Transactions under power cuts. Transaction n writes words that follow from n to a packed object,
 * a mappable one and a new block, and now and then replaces a name. An image must show all of one
 * transaction's state, no older than the last that was acknowledged. */
#include "tests/c/tx_support.h"
#include "tests/crash/rig.h"

#define WIDE_WORDS 20000 /* more than the log takes in one record */

struct ledger {
    uint64_t count, block;
    uint64_t wide, named; /* the transactions that last wrote all of "wide", and made "named" */
};

const char *workload_operation;

static uint64_t *wide;
static uint64_t acknowledged, begun;
static bool made;

static uint64_t word_of(uint64_t transaction, uint64_t index)
{
    return transaction ? (transaction << 32 | index) * UINT64_C(0x9E3779B97F4A7C15) : 0;
}

static uint64_t block_words(uint64_t transaction)
{
    static const uint64_t lengths[] = {1, 30, 200, 3000, 9000};
    return lengths[transaction % COUNT_OF(lengths)];
}

enum extra { PLAIN, WIDE, NAMED };

static int replace_name(nvh_tx *tx, const struct ledger *ledger)
{
    uint64_t *named;
    if (ledger->named)
        TRY(nvh_tx_remove(tx, "named"));
    TRY(nvh_tx_create(tx, "named", 8, ledger->count % 2 ? NVH_PACKED : NVH_MAPPABLE,
                      (void **)&named));
    return put(tx, named, ledger->count);
}

static int step(nvh_tx *tx, void *argument)
{
    enum extra extra = *(enum extra *)argument;
    struct ledger ledger;
    uint64_t *block;
    TRY(nvh_tx_read(tx, &ledger, words, sizeof ledger));
    uint64_t number = ++ledger.count;

    if (ledger.block)
        TRY(nvh_tx_free(tx, heap->base + ledger.block));
    TRY(nvh_tx_alloc(tx, block_words(number) * sizeof *block, (void **)&block));
    for (uint64_t i = 0; i < block_words(number); i++)
        block[i] = word_of(number, i);
    ledger.block = handle_offset(heap, block);

    TRY(put(tx, &words[WORDS - 1], number));
    TRY(put(tx, &wide[WIDE_WORDS], number));
    for (uint64_t i = 0; extra == WIDE && i < WIDE_WORDS; i++)
        TRY(put(tx, &wide[i], word_of(number, i)));
    if (extra == NAMED)
        TRY(replace_name(tx, &ledger));
    ledger.wide = extra == WIDE ? number : ledger.wide;
    ledger.named = extra == NAMED ? number : ledger.named;
    return nvh_tx_write(tx, words, &ledger, sizeof ledger);
}

void workload_run(const char *path, uint64_t seed, unsigned operations)
{
    workload_operation = "set-up";
    acknowledged = begun = 0;
    made = false;
    open_words(path, NVH_PACKED);
    CHECK_OK(nvh_create(heap, "wide", (WIDE_WORDS + 1) * sizeof *wide,
                        seed % 2 ? NVH_MAPPABLE : NVH_PACKED, (void **)&wide));
    made = true;

    for (operations /= 3; operations--; rig_pass_time(150)) {
        uint64_t dice = next_random(&seed);
        enum extra extra = dice % 6 == 0 ? WIDE : dice % 6 == 1 ? NAMED : PLAIN;
        bool relaxed = dice / 6 % 2;
        workload_operation = relaxed ? "relaxed" : "durable";
        begun++;
        CHECK_OK(relaxed ? nvh_transact_relaxed(heap, step, &extra, NULL)
                         : nvh_transact(heap, step, &extra));
        acknowledged = relaxed ? acknowledged : begun;
        rig_crash_point(false);
    }
    workload_operation = "close";
    CHECK_OK(nvh_close(heap));
    acknowledged = begun;
    rig_crash_point(true);
}

bool workload_heap_is_made(void)
{
    return made;
}

static bool has_words(const uint64_t *data, uint64_t count, uint64_t transaction)
{
    for (uint64_t i = 0; i < count; i++)
        if (data[i] != word_of(transaction, i))
            return false;
    return true;
}

const char *workload_judge(nvh_heap *image)
{
    uint64_t *its_words;
    uint64_t *its_wide;
    uint64_t *named;
    if (!made)
        return NULL;
    CHECK_OK(nvh_lookup(image, "words", (void **)&its_words, NULL));
    CHECK_OK(nvh_lookup(image, "wide", (void **)&its_wide, NULL));
    const struct ledger *ledger = (const void *)its_words;
    uint64_t count = ledger->count;

    if (count < acknowledged || count > begun)
        return "an acknowledged transaction is lost";
    if (its_words[WORDS - 1] != count || its_wide[WIDE_WORDS] != count ||
        !has_words(its_wide, WIDE_WORDS, ledger->wide))
        return "a transaction's writes are there in part";
    if (count_blocks(image->heap) != (count != 0))
        return "a block has leaked, or is lost";
    if (count && !has_words(word_at(image->heap, ledger->block), block_words(count), count))
        return "a new block lacks its contents";
    int err = nvh_lookup(image, "named", (void **)&named, NULL);
    return (ledger->named ? err || *named != ledger->named : err != -ENOENT)
               ? "a name is out of step"
               : NULL;
}
