/* Committing records: through one lane with group commit on a disk, through a lane each otherwise.
 * Whoever takes an abandoned lock here finishes the record that its holder had written whole. */
#include "heap/log.h"

#include <string.h>

/* How long a waiter sleeps before it checks that the one who syncs is alive. */
#define LEADER_CHECK_MS 20

/* Returned within this file when a record must wait for a checkpoint. */
#define NEEDS_CHECKPOINT 1

static _Atomic uint64_t *applied(const struct heap *heap, uint32_t lane)
{
    return &heap->shared->resume.applied[lane].position;
}

static bool whole_record_at(const struct heap *heap, uint32_t lane, uint64_t offset)
{
    return record_valid(record_at(heap, offset), lane_end(heap->shared->mode, lane) - offset,
                        heap->seed, log_position(heap->shared->epoch, offset));
}

static void seal(struct heap *heap, struct log_record *record, uint64_t offset, uint64_t durable)
{
    if (heap->shared->mode != LOG_PROCESS) {
        log_note_touched(heap, record);
        record->sequence = ++heap->shared->sequence;
    }
    record->durable = (uint32_t)durable;
    record->checksum =
        record_checksum(record, heap->seed, log_position(heap->shared->epoch, offset));
}

/* ---- The single lane of a disk */

/* A whole record past the tail would be replayed after a crash, so it has to count now too. */
static int take_append_lock(struct heap *heap)
{
    struct shared *shared = heap->shared;
    int result = lock_take(&shared->append_lock);
    if (result == LOCK_ABANDONED && shared->mode == LOG_DISK) {
        uint64_t offset = lane_offset(shared->epoch, 0, shared->tail);
        if (whole_record_at(heap, 0, offset))
            shared->tail =
                log_position(shared->epoch, offset + record_span(record_at(heap, offset)));
    }
    return result < 0 ? result : 0;
}

static int append(struct heap *heap, struct log_record *record, uint64_t *position)
{
    struct shared *shared = heap->shared;
    int result = take_append_lock(heap);
    if (result)
        return result;

    uint64_t offset = lane_offset(shared->epoch, 0, shared->tail);
    result = media_check(&heap->media);
    if (!result && (shared->retiring || offset + record_span(record) > LOG_SIZE))
        result = NEEDS_CHECKPOINT;
    if (!result) {
        seal(heap, record, offset,
             lane_offset(shared->epoch, 0, *applied(heap, 0)) - lane_start(0));
        result =
            media_write(&heap->media, MEDIA_LOG, heap->log_file, record, record->length, offset);
        if (result)
            media_stop(&heap->media, result); /* the record may be there all the same */
        else
            shared->tail = *position = log_position(shared->epoch, offset + record_span(record));
    }
    pthread_mutex_unlock(&shared->append_lock);
    return result;
}

/* Syncs the records written so far, and only then applies them. The flush lock is held. */
static int sync_and_apply(struct heap *heap)
{
    struct shared *shared = heap->shared;
    uint64_t tail = shared->tail;
    if (log_applied(heap, tail))
        return 0;
    int err = media_check(&heap->media);
    if (!err)
        err = media_sync(&heap->media, "commit", MEDIA_LOG, heap->log_file);
    if (err)
        return err;

    uint64_t epoch = shared->epoch;
    uint64_t offset = lane_offset(epoch, 0, *applied(heap, 0));
    shared->applying = true;
    while (!err && log_position(epoch, offset) < tail) {
        if (!whole_record_at(heap, 0, offset))
            return media_stop(&heap->media, fail(EUCLEAN, "the log was overwritten while in use"));
        err = record_apply(heap, record_at(heap, offset));
        offset += record_span(record_at(heap, offset));
        if (!err)
            atomic_store_explicit(applied(heap, 0), log_position(epoch, offset),
                                  memory_order_release);
    }
    shared->applying = err != 0;
    return err;
}

static void release_flush_lock(struct shared *shared)
{
    pthread_mutex_unlock(&shared->flush_lock);
    shared->flushes++;
    if (shared->flush_waiters)
        word_signal(&shared->flushes);
}

/* Group commit: one waiter syncs for all, and the rest sleep until it has finished. They do not
 * queue on the lock, where those who are done would wait behind the next sync. */
static int flush_to(struct heap *heap, uint64_t position)
{
    struct shared *shared = heap->shared;
    for (;;) {
        uint32_t flushes = shared->flushes;
        if (log_applied(heap, position))
            return 0;
        int result = lock_try(&shared->flush_lock);
        if (result == LOCK_BUSY) {
            shared->flush_waiters++;
            word_wait(&shared->flushes, flushes, LEADER_CHECK_MS);
            shared->flush_waiters--;
            continue;
        }
        if (result < 0)
            return result;
        int err = log_applied(heap, position) ? 0 : sync_and_apply(heap);
        release_flush_lock(shared);
        return err;
    }
}

int log_flush(struct heap *heap)
{
    return flush_to(heap, heap->shared->tail);
}

static int drain_single_lane(struct heap *heap)
{
    int err = take_append_lock(heap);
    if (err)
        return err;
    pthread_mutex_unlock(&heap->shared->append_lock);
    return log_flush(heap);
}

/* ---- Lanes */

/* Applies the record at `offset`, which is durable, and moves the lane past it. With no power cut
 * to survive there is no reason to keep a record, and erasing it leaves nothing to revoke. */
static int finish_record(struct heap *heap, uint32_t lane, uint64_t offset,
                         const struct log_record *record)
{
    int err = record_apply(heap, record);
    if (err)
        return err;
    if (heap->shared->mode == LOG_PROCESS)
        media_store(MEDIA_LOG, offset, record_at(heap, offset), &(uint64_t){0}, sizeof(uint64_t));
    else
        atomic_store_explicit(applied(heap, lane),
                              log_position(heap->shared->epoch, offset + record_span(record)),
                              memory_order_release);
    return 0;
}

/* A failure here has stopped the heap, which the next commit reports. */
static void finish_abandoned(struct heap *heap, uint32_t lane)
{
    enum log_mode mode = heap->shared->mode;
    if (mode == LOG_DISK || mode == LOG_CLOSED) {
        (void)drain_single_lane(heap);
        return;
    }
    uint64_t offset = lane_offset(heap->shared->epoch, lane, *applied(heap, lane));
    if (!whole_record_at(heap, lane, offset))
        return;
    struct log_record *record = record_at(heap, offset);
    if (mode != LOG_PROCESS) {
        media_flush("abandoned record", MEDIA_LOG, offset, record, record->length);
        media_fence(&heap->media, "abandoned record");
    }
    (void)finish_record(heap, lane, offset, record);
}

/* Completes taking a lane's lock. Returns 0, LOCK_BUSY or an error. */
static int lane_taken(struct heap *heap, uint32_t lane, int result)
{
    if (result < 0 || result == LOCK_BUSY)
        return result;
    atomic_store_explicit(&heap->shared->lanes[lane].lease, lease_slot(heap->ticket) + 1,
                          memory_order_relaxed);
    if (result == LOCK_ABANDONED)
        finish_abandoned(heap, lane);
    return 0;
}

static int take_lane(struct heap *heap, uint32_t lane)
{
    return lane_taken(heap, lane, lock_take(&heap->shared->lanes[lane].lock));
}

static void release_lane(struct heap *heap, uint32_t lane)
{
    atomic_store_explicit(&heap->shared->lanes[lane].lease, 0, memory_order_release);
    pthread_mutex_unlock(&heap->shared->lanes[lane].lock);
}

/* A thread keeps to one lane while that is free. Returns the lane, or an error. */
static int take_any_lane(struct heap *heap)
{
    struct shared *shared = heap->shared;
    uint32_t home = (lease_slot(heap->ticket) * 5 + thread_number()) % LOG_LANES;
    uint32_t lane = home;
    int result;
    do {
        result = lane_taken(heap, lane, lock_try(&shared->lanes[lane].lock));
    } while (result == LOCK_BUSY && (lane = (lane + 1) % LOG_LANES) != home);
    if (result == LOCK_BUSY)
        result = take_lane(heap, lane);
    if (result)
        return result;
    if (!(shared->lanes_used & 1U << lane))
        shared->lanes_used |= 1U << lane;
    return (int)lane;
}

static int commit_in_lane(struct heap *heap, uint32_t lane, struct log_record *record)
{
    struct shared *shared = heap->shared;
    uint64_t offset = lane_offset(shared->epoch, lane, *applied(heap, lane));
    if (shared->resume.failure)
        return media_check(&heap->media);
    if (shared->retiring || offset + record_span(record) > lane_start(lane + 1))
        return NEEDS_CHECKPOINT;

    seal(heap, record, offset, offset - lane_start(lane));
    if (shared->mode == LOG_PROCESS) {
        media_store(MEDIA_LOG, offset, record_at(heap, offset), record, record->length);
        atomic_signal_fence(memory_order_seq_cst);
    } else {
        media_stream("commit", MEDIA_LOG, offset, record_at(heap, offset), record,
                     record_span(record));
        media_fence(&heap->media, "commit");
    }
    return finish_record(heap, lane, offset, record);
}

/* Another process's record shows in place before its lane moves past it. If that process died in
 * between, the record would be applied again, over ours. So we wait out any that changes what ours
 * does. While this process is alone, its own footprint is not worked out, and stands for all. */
static int await_overlapping(struct heap *heap, const struct log_record *record,
                             uint64_t *footprint)
{
    struct shared *shared = heap->shared;
    if (shared->lease_count == 1) {
        memset(footprint, 0xFF, FOOTPRINT_WORDS * sizeof *footprint);
        return 0;
    }
    record_footprint(record, footprint);
    for (uint32_t lanes = shared->lanes_used; lanes; lanes &= lanes - 1) {
        uint32_t lane = (uint32_t)__builtin_ctz(lanes);
        uint64_t common = 0;
        for (uint32_t word = 0; shared->lanes[lane].lease && word < FOOTPRINT_WORDS; word++)
            common |= footprint[word] & shared->lanes[lane].footprint[word];
        if (!common)
            continue;
        int err = take_lane(heap, lane);
        if (err)
            return err;
        release_lane(heap, lane);
    }
    return 0;
}

static int try_commit(struct heap *heap, struct log_record *record, enum commit how,
                      uint64_t *position)
{
    bool disk = heap->shared->mode == LOG_DISK;
    if (disk && how == COMMIT_DEFERRED)
        return append(heap, record, position);

    uint64_t footprint[FOOTPRINT_WORDS];
    int lane = disk ? 0 : await_overlapping(heap, record, footprint);
    if (!lane)
        lane = take_any_lane(heap);
    if (lane < 0)
        return lane;
    for (uint32_t word = 0; !disk && word < FOOTPRINT_WORDS; word++)
        atomic_store_explicit(&heap->shared->lanes[lane].footprint[word], footprint[word],
                              memory_order_relaxed);
    int result =
        disk ? append(heap, record, position) : commit_in_lane(heap, (uint32_t)lane, record);
    if (disk && !result)
        result = flush_to(heap, *position);
    release_lane(heap, (uint32_t)lane);
    return result;
}

int log_commit(struct heap *heap, struct log_record *record, enum commit how, uint64_t *position)
{
    *position = 0;
    atomic_fetch_add_explicit(&media_counters(&heap->media)->commits, 1, memory_order_relaxed);
    if (heap->media.scratch)
        return record_apply(heap, record);

    /* A dead process's stores must not land on top of these later. */
    int result = heap_settle(heap);
    while (result >= 0) {
        uint64_t epoch = heap->shared->epoch;
        result = try_commit(heap, record, how, position);
        if (result != NEEDS_CHECKPOINT)
            break;
        result = log_checkpoint(heap, epoch);
    }
    return result;
}

/* Passes through the lanes that are in use: those of other processes without waiting, or all. */
static int visit_busy_lanes(struct heap *heap, bool wait)
{
    struct shared *shared = heap->shared;
    for (uint32_t lanes = shared->lanes_used; lanes; lanes &= lanes - 1) {
        uint32_t lane = (uint32_t)__builtin_ctz(lanes);
        uint32_t lease = shared->lanes[lane].lease;
        if (!lease || (!wait && lease == lease_slot(heap->ticket) + 1))
            continue;
        int result = wait ? take_lane(heap, lane)
                          : lane_taken(heap, lane, lock_try(&shared->lanes[lane].lock));
        if (result < 0)
            return result;
        if (!result)
            release_lane(heap, lane);
    }
    return 0;
}

int heap_settle(struct heap *heap)
{
    int err = heap_enter(heap);
    return err || heap->shared->lease_count == 1 ? err : visit_busy_lanes(heap, false);
}

int log_await_appliers(struct heap *heap)
{
    if (heap->shared->mode != LOG_DISK)
        return visit_busy_lanes(heap, true);
    uint64_t position = *applied(heap, 0);
    return heap->shared->applying && position < heap->shared->tail ? flush_to(heap, position + 1)
                                                                   : 0;
}

int log_drain(struct heap *heap)
{
    int err = visit_busy_lanes(heap, true);
    return err ? err : drain_single_lane(heap);
}

/* ---- Keeping commits out */

static uint32_t lanes_to_lock(const struct heap *heap, bool every_lane)
{
    /* The mode can change under a reader, but not under a writer. */
    return every_lane || !heap->writable || heap->shared->mode != LOG_DISK ? LOG_LANES : 0;
}

int log_lock_first(struct heap *heap, bool every_lane)
{
    if (lanes_to_lock(heap, every_lane))
        return take_lane(heap, 0);
    int result = lock_take(&heap->shared->flush_lock);
    return result < 0 ? result : 0;
}

void log_unlock_first(struct heap *heap, bool every_lane)
{
    if (lanes_to_lock(heap, every_lane))
        release_lane(heap, 0);
    else
        release_flush_lock(heap->shared);
}

static void release_lanes(struct heap *heap, uint32_t count)
{
    while (count)
        release_lane(heap, --count);
}

/* Takes the locks of the single lane, and empties it. A failure releases both. */
static int lock_single_lane(struct heap *heap, bool holds_flush_lock)
{
    struct shared *shared = heap->shared;
    int err = holds_flush_lock ? 0 : lock_take(&shared->flush_lock);
    if (err < 0)
        return err;
    err = take_append_lock(heap);
    if (!err) {
        err = sync_and_apply(heap);
        if (err)
            pthread_mutex_unlock(&shared->append_lock);
    }
    if (err)
        release_flush_lock(shared);
    return err;
}

int log_lock_rest(struct heap *heap, bool every_lane)
{
    uint32_t count = lanes_to_lock(heap, every_lane);
    for (uint32_t lane = 1; lane < count; lane++) {
        int err = take_lane(heap, lane);
        if (err) {
            release_lanes(heap, lane);
            return err;
        }
    }
    int err = lock_single_lane(heap, count == 0);
    if (err)
        release_lanes(heap, count);
    return err;
}

void log_unlock_all(struct heap *heap, bool every_lane)
{
    uint32_t count = lanes_to_lock(heap, every_lane);
    pthread_mutex_unlock(&heap->shared->append_lock);
    release_flush_lock(heap->shared);
    release_lanes(heap, count);
}
