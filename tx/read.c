/* Reading one consistent state. While the heap is quiet, a look at the clock after each read shows
 * that. Otherwise each line is read between two looks at its stripe. */
#include <string.h>

#include "tx/internal.h"

/* A reader that keeps checking its reads again, past this many times over, had better run alone. */
#define CHECKS_PER_READ 32
#define FREE_CHECKS 100000

/* So often, a thread that finds the heap unquiet sees whether those who linger have gone. */
#define UNQUIET_RUNS 512

/* A commit sets its bit before it moves the clock, and notes that it is pending before it clears
 * its bit. So read in this order, they miss no commit up to the snapshot. */
static void take_snapshot(struct transaction *tx, uint64_t clock)
{
    tx->snapshot = clock;
    tx->quiet = !tx->board->committing && heap_applied(tx->heap, tx->board->relaxed_until);
    tx->began_quiet = tx->quiet;
    tx->late_count = 0;
    tx->known.size = 0;
}

int snapshot_begin(struct transaction *tx)
{
    int err = tx->board->committing && ++tx->unquiet_runs % UNQUIET_RUNS == 0 ? seats_clear(tx) : 0;
    take_snapshot(tx, tx->board->clock);
    tx->viewed = false;
    tx->checking = 0;
    tx->mapped.size = 0;
    return err;
}

static inline int remember(struct transaction *tx, uint64_t first, uint64_t count)
{
    if (tx->reads.count) {
        struct line_range *last = &tx->reads.items[tx->reads.count - 1];
        if (first - last->first <= last->count) {
            if (first + count > last->first + last->count)
                last->count = first + count - last->first;
            return 0;
        }
    }
    int err = LIST_RESERVE(tx->reads);
    if (err)
        return transaction_fail(tx, err);
    tx->reads.items[tx->reads.count++] = (struct line_range){first, count};
    return 0;
}

static inline bool version_was_read(const struct transaction *tx, uint32_t index, uint64_t version)
{
    for (uint32_t i = 0; version > tx->snapshot && i < tx->late_count; i++)
        if (tx->late[i].index == index)
            return tx->late[i].version == version;
    return version <= tx->snapshot;
}

bool reads_current(struct transaction *tx)
{
    uint64_t ours = tx->locked.count ? stripe_make(0, tx->seat, true) : 0;
    for (size_t i = 0; i < tx->reads.count; i++) {
        const struct line_range *range = &tx->reads.items[i];
        for (uint64_t line = range->first; line < range->first + range->count; line++) {
            uint32_t index = stripe_index(line);
            uint64_t stripe = tx->board->stripes[index];
            if (!version_was_read(tx, index, stripe_version(stripe)) ||
                (stripe & STRIPE_LOCKED && stripe % (1U << STRIPE_VERSION_SHIFT) != ours))
                return false;
        }
    }
    return true;
}

static int check_again(struct transaction *tx)
{
    tx->checking += tx->reads.count;
    if (tx->checking > FREE_CHECKS + CHECKS_PER_READ * tx->reads.count ||
        heap_view_is_stale(tx->heap) || !reads_current(tx))
        return transaction_conflict(tx);
    return 0;
}

/* Moves the snapshot up to the present, if nothing that was read has changed. */
static int extend(struct transaction *tx, uint64_t version)
{
    for (uint32_t i = 0; i < tx->late_count; i++)
        version = larger(tx->late[i].version, version);
    uint64_t clock = clock_raise(tx->board, version);
    int err = check_again(tx);
    if (!err)
        take_snapshot(tx, clock);
    return err;
}

/* Takes in a stripe's new version. If all that was read before still holds, so does the whole. A
 * few such stripes are remembered one by one, so that the clock need not be moved for them. */
static int catch_up(struct transaction *tx, uint32_t index, uint64_t version)
{
    bool seen = false;
    for (uint32_t i = 0; i < tx->late_count; i++)
        seen |= tx->late[i].index == index;
    if (seen || tx->late_count == LATE_STRIPES || version <= tx->board->clock)
        return extend(tx, version);
    int err = check_again(tx);
    tx->late[tx->late_count++] = (struct late_stripe){index, version};
    tx->known.size = 0;
    return err;
}

static inline bool still_quiet(struct transaction *tx)
{
    if (tx->quiet && tx->board->clock != tx->snapshot)
        tx->quiet = false;
    return tx->quiet;
}

/* Gives a line's stripe, once that is unlocked and has a version that may be read. */
static inline int settle_stripe(struct transaction *tx, uint64_t line, uint64_t *stripe)
{
    uint32_t index = stripe_index(line);
    for (;;) {
        *stripe = tx->board->stripes[index];
        int err = *stripe & STRIPE_LOCKED ? stripe_await(tx, index, stripe) : 0;
        if (err)
            return transaction_fail(tx, err);
        if (version_was_read(tx, index, stripe_version(*stripe)))
            return 0;
        err = catch_up(tx, index, stripe_version(*stripe));
        if (err)
            return err;
    }
}

int lines_observe(struct transaction *tx, uint64_t first, uint64_t count)
{
    if (still_quiet(tx))
        return remember(tx, first, count);
    int err = 0;
    for (uint64_t line = first; !err && line < first + count; line++) {
        uint64_t stripe;
        err = settle_stripe(tx, line, &stripe);
        if (!err)
            err = remember(tx, line, 1);
    }
    return err;
}

/* The pending line is taken before the bytes in place: if it is gone, they have been applied. */
static int read_line(struct transaction *tx, uint64_t offset, char *buffer, size_t length)
{
    uint64_t number = offset / LINE_SIZE;
    uint64_t stripe;
    struct line pending;
    bool patched;
    do {
        int err = settle_stripe(tx, number, &stripe);
        if (err)
            return err;
        patched = pending_read(tx, stripe, &pending) && line_number(&pending) == number;
        racing_copy(buffer, tx->handle->base + (int64_t)offset, length);
    } while (tx->board->stripes[stripe_index(number)] != stripe);

    if (patched)
        line_patch(&pending, buffer, offset % LINE_SIZE, length);
    return remember(tx, number, 1);
}

static int read_committed(struct transaction *tx, uint64_t offset, char *buffer, size_t length)
{
    if (tx->quiet) {
        racing_copy(buffer, tx->handle->base + (int64_t)offset, length);
        if (still_quiet(tx))
            return remember(tx, offset / LINE_SIZE, lines_in(offset, length));
    }
    int err = 0;
    for (size_t done = 0, piece; !err && done < length; done += piece) {
        piece = first_piece(offset + done, length - done);
        err = read_line(tx, offset + done, buffer + done, piece);
    }
    return err;
}

const struct file_mapping *mapping_of_range(struct transaction *tx, uint64_t offset, size_t length)
{
    struct file_mapping *mapping = &tx->mapped;
    if ((int64_t)offset >= 0 ||
        (offset - mapping->offset >= mapping->size && !heap_file_mapped(tx->heap, offset, mapping)))
        return NULL;
    return length <= mapping->size - (offset - mapping->offset) ? mapping : NULL;
}

static int check_range(struct transaction *tx, uint64_t offset, size_t length)
{
    if ((offset >= ROOT_AREA_OFFSET && heap_contains(tx->heap, offset, length)) ||
        mapping_of_range(tx, offset, length))
        return 0;
    return transaction_fail(
        tx, fail(EINVAL, "the range to read is not within the heap, or one of its objects"));
}

static int read_checked(struct transaction *tx, uint64_t offset, char *buffer, size_t length)
{
    int err = read_committed(tx, offset, buffer, length);
    for (size_t done = 0, piece; !err && tx->writes.summary && done < length; done += piece) {
        const struct line *own = writes_find(&tx->writes, (offset + done) / LINE_SIZE);
        piece = first_piece(offset + done, length - done);
        if (own)
            line_patch(own, buffer + done, (offset + done) % LINE_SIZE, piece);
    }
    return err;
}

int tx_read(nvh_tx *tx, uint64_t offset, void *buffer, size_t length)
{
    struct transaction *state;
    int err = transaction_of(tx, &state);
    if (err || !length)
        return err;
    err = check_range(state, offset, length);
    return err ? err : read_checked(state, offset, buffer, length);
}

static bool has_own_writes(const struct transaction *tx, uint64_t offset, size_t length)
{
    for (uint64_t i = 0; tx->writes.summary && i < lines_in(offset, length); i++)
        if (writes_find(&tx->writes, offset / LINE_SIZE + i))
            return true;
    return false;
}

int tx_view(nvh_tx *tx, uint64_t offset, size_t length, void *scratch, const void **view)
{
    struct transaction *state;
    int err = transaction_of(tx, &state);
    *view = scratch;
    if (err || !length || (err = check_range(state, offset, length)))
        return err;
    if (!VIEWS_IN_PLACE || !still_quiet(state) || has_own_writes(state, offset, length))
        return read_checked(state, offset, scratch, length);

    *view = state->handle->base + (int64_t)offset;
    state->viewed = true;
    return remember(state, offset / LINE_SIZE, lines_in(offset, length));
}

/* A commit changes nothing before it has moved the clock. */
int transaction_confirm(struct transaction *tx)
{
    atomic_thread_fence(memory_order_acquire);
    return !tx->viewed || nothing_committed(tx) ? 0 : extend(tx, 0);
}

int tx_confirm(nvh_tx *tx)
{
    struct transaction *state;
    int err = transaction_of(tx, &state);
    return err ? err : transaction_confirm(state);
}

bool block_is_freed(struct transaction *tx, uint64_t offset)
{
    const struct line *own = writes_find(&tx->writes, offset / LINE_SIZE);
    if (own && own->number & LINE_FREED)
        return true;
    if (still_quiet(tx))
        return false;

    /* This does not count as a read, or writers to different parts of a block would conflict. */
    struct line pending;
    uint64_t stripe = tx->board->stripes[stripe_index(offset / LINE_SIZE)];
    return !(stripe & STRIPE_LOCKED) && pending_read(tx, stripe, &pending) &&
           pending.number == (offset / LINE_SIZE | LINE_FREED);
}
