/* Committing. Stripes are only ever tried, never waited for, so commits cannot deadlock. */
#include "tx/internal.h"

/* Locking gives this when another transaction has the stripe, or has changed it. */
#define CONTENDED 1

static int lock_line(struct transaction *tx, uint64_t line)
{
    uint32_t index = stripe_index(line);
    _Atomic uint64_t *word = &tx->board->stripes[index];
    uint64_t stripe = *word;
    if (stripe & STRIPE_LOCKED)
        return stripe_tag(stripe) == tx->seat ? 0 : CONTENDED;
    int err = LIST_RESERVE(tx->locked);
    if (err)
        return err;
    if (!atomic_compare_exchange_strong(word, &stripe,
                                        stripe_make(stripe_version(stripe), tx->seat, true)))
        return CONTENDED;
    tx->locked.items[tx->locked.count++] =
        (struct locked_stripe){index, stripe_tag(stripe), stripe};
    return 0;
}

/* All of a freed block gets a new version. Its next owner fills it with plain stores, which a
 * reader who still has a pointer to it would not notice otherwise. */
static int lock_all(struct transaction *tx)
{
    int result = 0;
    for (size_t i = 0; !result && i < tx->writes.lines.count && tx->locked.count < STRIPES; i++)
        result = lock_line(tx, line_number(&tx->writes.lines.items[i]));
    for (size_t i = 0; !result && i < tx->freed.count; i++) {
        const struct block *block = &tx->freed.items[i];
        for (uint64_t at = 0; !result && at < block->size && tx->locked.count < STRIPES;
             at += LINE_SIZE)
            result = lock_line(tx, (block->offset + at) / LINE_SIZE);
    }
    for (size_t i = 0; !result && i < tx->steps.count; i++)
        if (tx->steps.items[i].before != tx->steps.items[i].after)
            result = lock_line(tx, name_line(tx->steps.items[i].path));
    return result;
}

/* With a version of 0, the stripes go back to what they were. */
static void unlock_all(struct transaction *tx, uint64_t version)
{
    for (size_t i = 0; i < tx->locked.count; i++) {
        const struct locked_stripe *locked = &tx->locked.items[i];
        atomic_store_explicit(&tx->board->stripes[locked->index],
                              version ? stripe_make(version, locked->pending, false)
                                      : locked->before,
                              memory_order_release);
    }
    tx->locked.count = 0;
}

/* New blocks come first, so that a replay puts the writes over their contents, and frees last. */
static int fill(struct change *change, void *argument)
{
    const struct transaction *tx = argument;
    change_allow_spill(change);
    for (size_t i = 0; i < tx->allocated.count; i++) {
        const struct block *block = &tx->allocated.items[i];
        change_activate(change, block->kind, block->offset, NULL);
        change_publish(change, block->offset, block->size);
    }
    writes_log(&tx->writes, change);
    for (size_t i = 0; i < tx->freed.count; i++)
        change_free(change, tx->freed.items[i].kind, tx->freed.items[i].offset);
    return change->error;
}

/* The stripes stay locked until the writes are in place, or can be found among the pending. */
static int log_change(struct transaction *tx, bool relaxed)
{
    if (tx->steps.count) {
        int err = objtable_commit_steps(tx->handle->table, tx->steps.items, tx->steps.count,
                                        tx->handle->mask, fill, tx);
        return err == -EAGAIN ? CONTENDED : err;
    }
    relaxed = relaxed && pending_fits(tx);
    struct change change;
    change_begin(&change, tx->heap);
    fill(&change, tx);
    int err = change_commit(&change, relaxed ? COMMIT_DEFERRED : COMMIT_DURABLE);
    return err || !relaxed || !pending_publish(tx, change.position) ? err : heap_flush(tx->heap);
}

static bool changes_names(const struct transaction *tx)
{
    for (size_t i = 0; i < tx->steps.count; i++)
        if (tx->steps.items[i].before != tx->steps.items[i].after)
            return true;
    return false;
}

/* A line that was only touched gets a new version, and needs no record. */
static bool needs_record(const struct transaction *tx)
{
    for (size_t i = 0; i < tx->writes.lines.count; i++)
        if (tx->writes.lines.items[i].mask)
            return true;
    return tx->allocated.count || tx->freed.count || changes_names(tx);
}

/* The stripes are locked. `first` says that no commit has come between the snapshot and this. */
static uint64_t new_version(struct transaction *tx, bool *first)
{
    struct board *board = tx->board;
    uint64_t version = tx->announced ? board->clock + 1 : ++board->clock;
    *first = tx->began_quiet && !tx->announced && version == tx->snapshot + 1;
    for (size_t i = 0; i < tx->locked.count; i++)
        if (version <= stripe_version(tx->locked.items[i].before))
            version = stripe_version(tx->locked.items[i].before) + 1;
    if (version > board->seats[tx->seat].version)
        board->seats[tx->seat].version = version;
    return version;
}

int transaction_commit(struct transaction *tx, bool relaxed)
{
    bool logs = needs_record(tx);
    if (!logs && !tx->writes.lines.count)
        return transaction_confirm(tx);
    int result = seat_take(tx);
    if (result)
        return result;

    uint64_t version = 0;
    result = lock_all(tx);

    /* A seat may linger only once it has moved the clock, which ends every reader's quiet. */
    bool linger = tx->announced || (tx->crowded && !result);
    if (!result) {
        bool first = false;
        version = new_version(tx, &first);
        if (!first && !reads_current(tx)) {
            version = 0;
            result = CONTENDED;
        }
    }
    if (!result && logs)
        result = log_change(tx, relaxed);
    unlock_all(tx, version);
    seat_leave(tx, linger);
    return result == CONTENDED ? transaction_conflict(tx) : result;
}
