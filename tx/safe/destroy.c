/* Counting references, and destroying what has none.
 *
 * An object whose count is zero at the commit is freed by that commit, with what only it kept, as
 * far as a budget goes. The rest go on a list of the dying, which further transactions empty. One
 * that is held goes on a list of the waiting. Both lists run through the objects' own prefixes, so
 * destruction needs no space, and what a crash interrupts is found there. */
#include "heap/media.h"
#include "tx/safe/internal.h"

/* Work is counted in looks at a pointer. A change, to a count or by freeing, logs at most 112
 * bytes, so a batch fits in one record without spilling. */
#define CHANGE_COST INT64_C(16)
#define COMMIT_BUDGET (128 * CHANGE_COST)
#define BATCH_BUDGET (768 * CHANGE_COST)
#define SWEEP_BLOCKS 128 /* waiting blocks in one transaction */

/* A thread looks for what the dead have left once in so many of its transactions that drop a count
 * or make an object, and then does so many batches of each list. */
#define SWEEP_PERIOD 4096
#define SWEEP_BATCHES 8

/* The destruction that one run of a body may do. */
struct work {
    nvh_tx *tx;
    int64_t budget;
    uint32_t list;
    bool will_drain;
};

static _Thread_local struct work this_work;
static _Thread_local int64_t since_sweep;

static void drain_afterwards(nvh_heap *handle, uint64_t list, bool committed);
static void sweep_afterwards(nvh_heap *handle, uint64_t unused, bool committed);

/* Threads use different lists, so that they seldom meet at a head. */
static struct work *work_of(const struct access *access)
{
    if (this_work.tx != access->tx)
        this_work = (struct work){
            access->tx, COMMIT_BUDGET,
            (uint32_t)(heap_ticket(access->handle->heap) * 5 + thread_number()), false};
    return &this_work;
}

/* ---- Counts */

static int reference_drop(struct access *access, uint64_t pointer)
{
    struct typed typed;
    int err = typed_follow(access, pointer, &typed);
    if (err)
        return err;
    typed.references--;
    err = typed_write(access, &typed);
    return err || typed.references ? err : destroy_if_unused(access, typed.offset);
}

static int stop_waiting(struct access *access, struct typed *typed, uint64_t references)
{
    int err = typed->state == TYPED_WAITING ? list_remove(access, typed) : 0;
    typed->state = TYPED_LIVE;
    typed->references = references;
    return err ? err : typed_write(access, typed);
}

int reference_move(struct access *access, uint64_t old, struct typed *target)
{
    if (target && typed_data(target) == old)
        return 0;
    int err = target ? stop_waiting(access, target, target->references + 1) : 0;
    return err || !old ? err : reference_drop(access, old);
}

/* ---- Within a transaction */

/* Drops the references of an object's pointers from number `*done` on, while the budget lasts. */
static int drop_pointers(struct access *access, const struct typed *typed, uint64_t *done,
                         bool *finished)
{
    struct work *work = work_of(access);
    const struct known_type *type;
    int err = type_of(access, typed, &type);
    uint64_t total = !err && type->has_strong ? pointers_in(typed, type->record) : 0;
    for (; !err && *done < total && work->budget > 0; ++*done) {
        uint64_t at, pointer = 0;
        if (!pointer_at(typed, type->record, *done, &at)->weak)
            err = tx_read(access->tx, at, &pointer, sizeof pointer);
        if (!err && pointer)
            err = reference_drop(access, pointer);
        work->budget -= pointer ? CHANGE_COST : 1;
    }
    *finished = *done >= total && work->budget > 0;
    return err;
}

/* Frees an unused or dying object, or leaves it dying with a note of how far it got. */
static int destroy(struct access *access, struct typed *typed)
{
    struct work *work = work_of(access);
    bool listed = typed->state == TYPED_DYING, finished;
    uint64_t done = listed ? typed->serial : 0;
    int err = drop_pointers(access, typed, &done, &finished);
    if (err)
        return err;
    if (finished) {
        work->budget -= CHANGE_COST;
        err = listed ? list_remove(access, typed) : 0;
        return err ? err : typed_free(access, typed);
    }

    typed->state = TYPED_DYING;
    typed->serial = done;
    err = listed ? typed_write(access, typed) : list_push(access, typed, work->list);
    if (err || work->will_drain)
        return err;
    work->will_drain = true;
    return tx_at_end(access->tx, drain_afterwards, work->list);
}

/* The holder may have let go, and seen a count of one, before the commit. */
static void look_again(nvh_heap *handle, uint64_t offset, bool committed)
{
    if (committed)
        (void)destroy_if_released(handle, offset);
}

/* An object can be put up for this more than once, so it may be gone. */
static int last_step(nvh_tx *tx, uint64_t offset)
{
    struct access access;
    struct typed typed;
    int result = access_begin(tx, &access);
    if (!result)
        result = typed_read(&access, offset, &typed);
    if (result || typed.state != TYPED_LIVE || typed.references)
        return result < 0 ? result : 0;

    result = is_held(access.handle, offset, true);
    if (result <= 0)
        return result ? result : destroy(&access, &typed);
    typed.state = TYPED_WAITING;
    result = list_push(&access, &typed, work_of(&access)->list);
    return result ? result : tx_at_end(tx, look_again, offset);
}

int destroy_if_unused(struct access *access, uint64_t offset)
{
    int err = 0;
    if (this_work.tx != access->tx) {
        (void)work_of(access);
        if (++since_sweep >= SWEEP_PERIOD)
            err = tx_at_end(access->tx, sweep_afterwards, 0);
    }
    return err ? err : tx_before_commit(access->tx, last_step, offset);
}

/* Puts a waiting object up for destruction if nobody holds it. Returns 1 if somebody does. */
static int wake_if_released(struct access *access, struct typed *typed)
{
    int result = is_held(access->handle, typed->offset, false);
    if (result || (result = stop_waiting(access, typed, 0)))
        return result;
    return destroy_if_unused(access, typed->offset);
}

/* ---- Transactions of its own */

static int wake_one(nvh_tx *tx, void *offset)
{
    struct access access;
    struct typed typed;
    int result = access_begin(tx, &access);
    if (!result)
        result = typed_probe(&access, *(uint64_t *)offset, &typed);
    if (!result && typed.state == TYPED_WAITING)
        result = wake_if_released(&access, &typed);
    return result < 0 ? result : 0;
}

int destroy_if_released(nvh_heap *handle, uint64_t offset)
{
    return heap_writable(handle->heap) ? nvh_transact(handle, wake_one, &offset) : 0;
}

struct batch {
    uint32_t list;
    uint64_t from, to; /* of a sweep: the held block that it starts after, and the next one's */
    bool last;
};

/* It stops at half the budget, which leaves the rest for what loses its last reference here. */
static int drain_batch(nvh_tx *tx, void *argument)
{
    struct batch *batch = argument;
    struct access access;
    int result = access_begin(tx, &access);
    this_work = (struct work){tx, BATCH_BUDGET, batch->list, true};
    batch->last = true;
    while (!result && this_work.budget > BATCH_BUDGET / 2) {
        struct typed typed = list_start(TYPED_DYING, batch->list);
        if (!(result = list_advance(&access, &typed))) {
            batch->last = false;
            result = destroy(&access, &typed);
        }
    }
    return result < 0 ? result : 0;
}

static int drain(nvh_heap *handle, uint32_t list, uint64_t batches)
{
    struct batch batch = {.list = list};
    int err = 0;
    while (!err && !batch.last && batches--)
        err = nvh_transact(handle, drain_batch, &batch);
    return err;
}

/* If the block that it was to go on from has stopped waiting, it starts the list again. */
static int sweep_batch(nvh_tx *tx, void *argument)
{
    struct batch *batch = argument;
    struct access access;
    struct typed typed;
    int result = access_begin(tx, &access);
    if (!result)
        result = batch->from ? typed_probe(&access, batch->from, &typed) : TYPED_ABSENT;
    if (result < 0)
        return result;
    bool resumes = !result && typed.state == TYPED_WAITING;
    if (!resumes)
        typed = list_start(TYPED_WAITING, batch->list);
    batch->to = resumes ? batch->from : 0;
    this_work = (struct work){tx, COMMIT_BUDGET, batch->list, true};

    result = list_advance(&access, &typed);
    for (unsigned i = 0; !result && i < SWEEP_BLOCKS; i++) {
        struct typed met = typed;
        result = list_advance(&access, &typed);
        int held = result < 0 ? result : typed_read(&access, met.offset, &met);
        if (held || (held = wake_if_released(&access, &met)) < 0)
            return held < 0 ? held : damage_at(&access, met.offset);
        if (held) {
            batch->to = met.offset;
            since_sweep -= 4; /* so that many holds make sweeps rarer, not transactions slower */
        }
    }
    batch->last = result == TYPED_ABSENT;
    return result < 0 ? result : 0;
}

/* Damage on one list does not stop the others. */
static int sweep(nvh_heap *handle, uint64_t batches)
{
    since_sweep = 0;
    int result = heap_reap(handle->heap);
    for (uint32_t list = 0; list < WORK_LISTS; list++) {
        int err = 0;
        for (struct batch batch = {.list = list}; !err && !batch.last; batch.from = batch.to)
            err = nvh_transact(handle, sweep_batch, &batch);
        int drain_err = drain(handle, list, batches);
        if (!result)
            result = err ? err : drain_err;
    }
    return result;
}

int destroy_all_due(nvh_heap *handle)
{
    return sweep(handle, UINT64_MAX);
}

/* The transaction that these follow is over. What they fail to do stays on its list. */
static void drain_afterwards(nvh_heap *handle, uint64_t list, bool committed)
{
    if (committed)
        (void)drain(handle, (uint32_t)list, UINT64_MAX);
}

static void sweep_afterwards(nvh_heap *handle, uint64_t unused, bool committed)
{
    (void)unused, (void)committed;
    (void)sweep(handle, SWEEP_BATCHES);
}

int nvh_safe_collect(nvh_heap *heap)
{
    struct safe *safe;
    int err = outside_transaction(heap, __func__, &safe);
    if (!err)
        err = heap_check_writable(heap->heap);
    return err ? err : destroy_all_due(heap);
}
