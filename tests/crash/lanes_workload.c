/* Power cuts while commits fill lanes and jump between them. Every step changes bytes that earlier
 * ones in other lanes changed too, so a replay in the wrong order shows. Each also stamps a line of
 * its own, which is lost if a checkpoint retires its record before the line is durable. */
#include "heap/state.h"
#include "tests/c/tx_support.h"
#include "tests/crash/rig.h"

enum { LINKS = 3, STEPS = 64, LINE_WORDS = LINE_SIZE / sizeof(uint64_t), BULK_WORDS = 6000 };

struct state {
    uint64_t bulk;          /* the step that last wrote it */
    uint64_t blocks[LINKS]; /* the steps that made them, or 0 */
    bool stamped[STEPS];
};

struct root {
    uint64_t links[LINKS];
    uint64_t scratch;
    uint64_t stamps[STEPS][LINE_WORDS];
    uint64_t bulk[BULK_WORDS];
};

const char *workload_operation;

static struct state before, after;
static struct root *root;
static bool made;

static size_t block_size(uint64_t step)
{
    return 8 + step * 71 % 600; /* on both sides of what travels in a record */
}

static int write_bulk(nvh_tx *tx, void *argument)
{
    static uint64_t bulk[BULK_WORDS];
    uint64_t step = *(uint64_t *)argument;
    for (size_t i = 0; i < BULK_WORDS; i++)
        bulk[i] = step;
    TRY(put(tx, root->stamps[step], step));
    return nvh_tx_write(tx, root->bulk, bulk, sizeof bulk);
}

static void toggle_link(uint64_t step, uint64_t link)
{
    void *block;
    if (before.blocks[link]) {
        after.blocks[link] = 0;
        CHECK_OK(
            nvh_free(heap, heap->base + root->links[link], &root->links[link], NULL, NULL, NULL));
        return;
    }
    after.blocks[link] = step;
    CHECK_OK(nvh_reserve(heap, block_size(step), &block));
    memset(block, (int)step, block_size(step));
    CHECK_OK(nvh_activate(heap, block, &root->links[link], block, NULL, NULL));
}

static void take_step(uint64_t step, uint64_t dice)
{
    if (next_random(&dice) % 4 == 0)
        local_state(heap->heap)->lane = next_random(&dice) % LOG_LANES;
    uint64_t choice = next_random(&dice) % 8;
    if (choice < 4) {
        workload_operation = "bulk";
        after.bulk = step;
        after.stamped[step] = true;
        CHECK_OK(nvh_transact(heap, write_bulk, &step));
    } else if (choice < 7) {
        workload_operation = "link";
        toggle_link(step, next_random(&dice) % LINKS);
    } else {
        workload_operation = "revoke";
        CHECK_OK(nvh_persist(heap, &root->scratch, sizeof root->scratch));
    }
    before = after;
}

void workload_run(const char *path, uint64_t seed, unsigned operations)
{
    workload_operation = "set-up";
    before = after = (struct state){0};
    made = false;
    CHECK_OK(setenv("NVHEAP_WEAR_DELAY_MS", "0", 1));
    int (*observer)(const struct media_event *event) = media_observer;
    media_observer = NULL;
    CHECK_OK(nvh_open(path, NVH_CREATE, &heap));
    CHECK_OK(nvh_create(heap, "root", sizeof *root, seed % 2 ? NVH_PACKED : NVH_MAPPABLE,
                        (void **)&root));
    CHECK_OK(heap_sync_all(heap->heap));
    media_observer = observer;
    rig_take_as_durable();
    made = true;

    for (uint64_t step = 1; step < operations / 2 && step < STEPS; step++) {
        take_step(step, next_random(&seed));
        rig_pass_time(20);
    }
    workload_operation = "close";
    CHECK_OK(nvh_close(heap));
    rig_crash_point(true);
}

bool workload_heap_is_made(void)
{
    return made;
}

static bool holds(nvh_heap *image, const struct root *its, const struct state *state)
{
    uint64_t blocks = 0;
    for (size_t i = 0; i < BULK_WORDS; i++)
        if (its->bulk[i] != state->bulk)
            return false;
    for (uint64_t step = 0; step < STEPS; step++)
        if (its->stamps[step][0] != (state->stamped[step] ? step : 0))
            return false;
    for (size_t link = 0; link < LINKS; link++) {
        uint64_t step = state->blocks[link];
        if (!step != !its->links[link] ||
            (step && !is_filled(image->base + its->links[link], block_size(step), (int)step)))
            return false;
        blocks += step != 0;
    }
    return count_blocks(image->heap) == blocks;
}

const char *workload_judge(nvh_heap *image)
{
    struct root *its;
    CHECK_OK(nvh_lookup(image, "root", (void **)&its, NULL));
    return holds(image, its, &before) || holds(image, its, &after)
               ? NULL
               : "it is neither before the step under way nor after it";
}
