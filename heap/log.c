/* Committing records. On a disk they go through a single lane, and flush.c syncs them. Whoever
 * takes an abandoned lock here finishes the record that its holder had written whole. */
#include "heap/log.h"

#include "heap/lanes.h"

/* ---- The single lane of a disk */

/* A whole record past the tail would be replayed after a crash, so it has to count now too. */
static int take_append_lock(struct heap *heap)
{
    struct shared *shared = heap->shared;
    int result = lock_take_spinning(&shared->append_lock);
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
        log_note_touched(heap, record);
        record_seal(heap, record, offset,
                    lane_offset(shared->epoch, 0, *lane_applied(heap, 0)) - lane_start(0));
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

int log_drain_single_lane(struct heap *heap)
{
    int err = take_append_lock(heap);
    if (err)
        return err;
    pthread_mutex_unlock(&heap->shared->append_lock);
    return log_flush(heap);
}

/* A dead process's stores must not land on top of these later, so its commit is finished first. */
static int commit_on_disk(struct heap *heap, struct log_record *record, enum commit how,
                          uint64_t *position)
{
    int result = heap_settle(heap);
    if (result || how == COMMIT_DEFERRED)
        return result ? result : append(heap, record, position);

    int lane = lane_take_any(heap);
    if (lane < 0)
        return lane;
    result = append(heap, record, position);
    if (!result)
        result = flush_up_to(heap, *position);
    lane_release(heap, (uint32_t)lane);
    return result;
}

/* ---- Any mode */

int log_commit(struct heap *heap, struct log_record *record, enum commit how, uint64_t *position)
{
    struct local *local = local_state(heap);
    *position = 0;
    media_count(&media_counters(&heap->media)->commits);
    if (heap->media.scratch)
        return record_apply(heap, record);

    for (;;) {
        uint64_t epoch = heap->shared->epoch;
        int result = heap->shared->mode == LOG_DISK ? commit_on_disk(heap, record, how, position)
                                                    : lanes_commit(heap, local, record);
        if (result != NEEDS_CHECKPOINT || (result = log_checkpoint(heap, epoch)) < 0)
            return result;
    }
}

int heap_settle(struct heap *heap)
{
    int err = heap_enter(heap);
    return err || heap->shared->lease_count == 1 ? err : lanes_visit(heap, false);
}

int log_await_appliers(struct heap *heap)
{
    if (heap->shared->mode != LOG_DISK)
        return lanes_visit(heap, true);
    uint64_t position = *lane_applied(heap, 0);
    return heap->shared->applying && position < heap->shared->tail ? flush_up_to(heap, position + 1)
                                                                   : 0;
}

int log_drain(struct heap *heap)
{
    int err = lanes_visit(heap, true);
    return err ? err : log_drain_single_lane(heap);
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
        return lane_take(heap, 0);
    int result = lock_take(&heap->shared->flush_lock);
    return result < 0 ? result : 0;
}

void log_unlock_first(struct heap *heap, bool every_lane)
{
    if (lanes_to_lock(heap, every_lane))
        lane_release(heap, 0);
    else
        flush_unlock(heap->shared);
}

static void release_lanes(struct heap *heap, uint32_t count)
{
    while (count)
        lane_release(heap, --count);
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
        err = flush_locked(heap);
        if (err)
            pthread_mutex_unlock(&shared->append_lock);
    }
    if (err)
        flush_unlock(shared);
    return err;
}

int log_lock_rest(struct heap *heap, bool every_lane)
{
    uint32_t count = lanes_to_lock(heap, every_lane);
    for (uint32_t lane = 1; lane < count; lane++) {
        int err = lane_take(heap, lane);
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
    flush_unlock(heap->shared);
    release_lanes(heap, count);
}
