/* Group commit on a disk: one waiter syncs for all, and the rest sleep, once each. They do not
 * queue on the flush lock, where those who are done would wait behind the next sync. */
#include <limits.h>

#include "heap/lanes.h"

/* How long a waiter sleeps before it checks that the one who syncs is alive. */
#define LEADER_CHECK_MS 20

/* How long one who is about to sync waits for the next of the others, and how often. */
#define GATHER_US 100
#define GATHER_ROUNDS 4

int flush_locked(struct heap *heap)
{
    struct shared *shared = heap->shared;
    uint64_t tail = shared->tail;
    if (log_applied(heap, tail))
        return 0;
    shared->syncing = tail;
    int err = media_check(&heap->media);
    if (!err)
        err = media_sync(&heap->media, "commit", MEDIA_LOG, heap->log_file);
    if (err)
        return err;

    uint64_t epoch = shared->epoch;
    uint64_t offset = lane_offset(epoch, 0, *lane_applied(heap, 0));
    shared->applying = true;
    while (!err && log_position(epoch, offset) < tail) {
        if (!whole_record_at(heap, 0, offset))
            return media_stop(&heap->media, fail(EUCLEAN, "the log was overwritten while in use"));
        err = record_apply(heap, record_at(heap, offset));
        offset += record_span(record_at(heap, offset));
        if (!err)
            atomic_store_explicit(lane_applied(heap, 0), log_position(epoch, offset),
                                  memory_order_release);
    }
    shared->applying = err != 0;
    return err;
}

static void wake_waiters(struct shared *shared, uint32_t flush, int most)
{
    if (shared->flush_waiters[flush % 2])
        word_wake_group(&shared->flushes, flush % 2, most);
}

/* Wakes all who waited for this flush, and so many of those who wait for the next. */
static void end_flush(struct shared *shared, int of_next)
{
    pthread_mutex_unlock(&shared->flush_lock);
    uint32_t flush = shared->flushes++;
    wake_waiters(shared, flush + 1, of_next);
    wake_waiters(shared, flush, INT_MAX);
}

void flush_unlock(struct shared *shared)
{
    end_flush(shared, INT_MAX);
}

/* Sleeps until the flush that covers a position has ended, or until woken to make that flush. One
 * who is so woken, and finds that the flush before has covered it after all, passes the call on. */
static void await_flush(struct heap *heap, uint32_t under_way, uint64_t position)
{
    struct shared *shared = heap->shared;
    uint32_t flush = under_way + (position > shared->syncing);
    shared->flush_waiters[flush % 2]++;
    word_wait_in_group(&shared->flushes, under_way, flush % 2, LEADER_CHECK_MS);
    shared->flush_waiters[flush % 2]--;
    if (flush != under_way && shared->flushes == flush && log_applied(heap, position))
        wake_waiters(shared, flush, INT_MAX);
}

static bool all_have_arrived(const struct shared *shared, uint32_t arrivals)
{
    return (int32_t)(arrivals - shared->arrivals_awaited) >= 0;
}

static void arrive(struct shared *shared)
{
    if (all_have_arrived(shared, ++shared->arrivals) && shared->gathering)
        word_wake(&shared->arrivals);
}

/* Those whom the last sync released are likely to be back in a moment. Left alone, committers
 * fall into two groups that take turns, and each sync serves only half of them. */
static void gather(struct shared *shared)
{
    uint32_t arrivals = shared->arrivals;
    shared->gathering = false; /* the last to gather may have died */
    for (int round = 0; round < GATHER_ROUNDS && !all_have_arrived(shared, arrivals);) {
        uint32_t before = arrivals;
        shared->syncing = UINT64_MAX;
        shared->gathering = true;
        word_wait_briefly(&shared->arrivals, before, GATHER_US);
        shared->gathering = false;
        arrivals = shared->arrivals;
        round = arrivals == before ? GATHER_ROUNDS : round + 1;
    }
}

/* The flush lock is held. */
static int lead(struct heap *heap)
{
    struct shared *shared = heap->shared;
    gather(shared);
    uint32_t arrivals = shared->arrivals;
    int err = flush_locked(heap);
    shared->arrivals_awaited = shared->arrivals + (arrivals - shared->arrivals_synced);
    shared->arrivals_synced = arrivals;
    return err;
}

int flush_up_to(struct heap *heap, uint64_t position)
{
    struct shared *shared = heap->shared;
    if (log_applied(heap, position))
        return 0;
    arrive(shared);
    for (;;) {
        uint32_t under_way = shared->flushes;
        if (log_applied(heap, position))
            return 0;
        int result = lock_try(&shared->flush_lock);
        if (result == LOCK_BUSY) {
            await_flush(heap, under_way, position);
            continue;
        }
        if (result < 0)
            return result;
        int err = log_applied(heap, position) ? 0 : lead(heap);
        end_flush(shared, err || result ? INT_MAX : 1);
        return err;
    }
}

int log_flush(struct heap *heap)
{
    return flush_up_to(heap, heap->shared->tail);
}
