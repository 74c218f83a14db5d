/* Lanes. In every mode a committer holds one, so that its death shows. Except on a disk, it also
 * writes its record there. Whoever takes an abandoned lane finishes the record, if that is whole.
 */
#include "heap/lanes.h"

static uint64_t next_offset(const struct heap *heap, uint32_t lane)
{
    return lane_offset(heap->shared->epoch, lane, *lane_applied(heap, lane));
}

/* Applies the record at `offset`, which is durable, and moves the lane past it. With no power cut
 * to survive there is no reason to keep a record, and erasing it leaves nothing to revoke. */
static inline int finish_record(struct heap *heap, uint32_t lane, uint64_t offset,
                                const struct log_record *record)
{
    int err = record_apply(heap, record);
    if (err)
        return err;
    if (heap->shared->mode == LOG_PROCESS)
        media_store(MEDIA_LOG, offset, record_at(heap, offset), &(uint64_t){0}, sizeof(uint64_t));
    else
        atomic_store_explicit(lane_applied(heap, lane),
                              log_position(heap->shared->epoch, offset + record_span(record)),
                              memory_order_release);
    return 0;
}

/* A failure here has stopped the heap, which the next commit reports. */
static void finish_abandoned(struct heap *heap, uint32_t lane)
{
    enum log_mode mode = heap->shared->mode;
    if (mode == LOG_DISK || mode == LOG_CLOSED) {
        (void)log_drain_single_lane(heap);
        return;
    }
    uint64_t offset = next_offset(heap, lane);
    if (!whole_record_at(heap, lane, offset))
        return;
    struct log_record *record = record_at(heap, offset);
    if (mode != LOG_PROCESS) {
        media_flush("abandoned record", MEDIA_LOG, offset, record, record->length);
        media_fence(&heap->media, "abandoned record");
    }
    (void)finish_record(heap, lane, offset, record);
}

/* ---- Taking lanes */

/* Completes taking a lane's lock. Returns 0, LOCK_BUSY or an error. */
static inline int taken(struct heap *heap, uint32_t lane, int result)
{
    if (result < 0 || result == LOCK_BUSY)
        return result;
    atomic_store_explicit(&heap->shared->lanes[lane].lease, lease_slot(heap->ticket) + 1,
                          memory_order_relaxed);
    if (result == LOCK_ABANDONED)
        finish_abandoned(heap, lane);
    return 0;
}

static inline int try_lane(struct heap *heap, uint32_t lane)
{
    return taken(heap, lane, lock_try(&heap->shared->lanes[lane].lock));
}

int lane_take(struct heap *heap, uint32_t lane)
{
    return taken(heap, lane, lock_take(&heap->shared->lanes[lane].lock));
}

static inline bool has_room(const struct heap *heap, uint32_t lane, uint64_t span)
{
    return !span || next_offset(heap, lane) + span <= lane_start(lane + 1);
}

/* Whoever fills a lane does its share of the next checkpoint, which holds everyone up. */
static int leave_full_lane(struct heap *heap, uint32_t lane)
{
    int err = lane_write_back(heap, lane);
    heap->shared->lanes_used &= ~(1U << lane);
    lane_release(heap, lane);
    return err;
}

/* The lanes that a thread passes through, one after another, spread its writes over all the log.
 * Returns one, an error, or LOG_LANES if a checkpoint would be better than waiting for one. */
static int search_lanes(struct heap *heap, uint32_t first, uint64_t span)
{
    uint32_t busy = 0;
    uint32_t awaited = first;
    for (uint32_t i = 0; i < LOG_LANES; i++) {
        uint32_t lane = (first + i) % LOG_LANES;
        if (i && !has_room(heap, lane, span))
            continue;
        int result = try_lane(heap, lane);
        if (result == LOCK_BUSY && !busy++)
            awaited = lane;
        if (!result && has_room(heap, lane, span))
            return (int)lane;
        if (!result)
            result = leave_full_lane(heap, lane);
        if (result < 0)
            return result;
    }
    if (busy < LOG_LANES / 2)
        return LOG_LANES;
    int err = lane_take(heap, awaited);
    return err ? err : (int)awaited;
}

/* A thread keeps to one lane while that is free and has room. */
static inline int take_lane_with_room(struct heap *heap, struct local *local, uint64_t span)
{
    int lane = (int)atomic_load_explicit(&local->lane, memory_order_relaxed);
    int result = has_room(heap, (uint32_t)lane, span) ? try_lane(heap, (uint32_t)lane) : LOCK_BUSY;
    if (result == LOCK_BUSY) {
        lane = search_lanes(heap, (uint32_t)lane, span);
        if (lane < 0 || lane == LOG_LANES)
            return lane;
        atomic_store_explicit(&local->lane, (uint32_t)lane, memory_order_relaxed);
    } else if (result) {
        return result;
    }
    if (!(heap->shared->lanes_used & 1U << lane))
        heap->shared->lanes_used |= 1U << lane;
    return lane;
}

int lane_take_any(struct heap *heap)
{
    return take_lane_with_room(heap, local_state(heap), 0);
}

void lanes_choose(struct heap *heap)
{
    for (uint32_t i = 0; i < LOCALS; i++)
        heap->locals[i].lane = (lease_slot(heap->ticket) * 5 + i * 7) % LOG_LANES;
}

/* ---- Committing */

int lanes_visit(struct heap *heap, bool wait)
{
    struct shared *shared = heap->shared;
    for (uint32_t lanes = shared->lanes_used; lanes; lanes &= lanes - 1) {
        uint32_t lane = (uint32_t)__builtin_ctz(lanes);
        uint32_t lease = shared->lanes[lane].lease;
        if (!lease || (!wait && lease == lease_slot(heap->ticket) + 1))
            continue;
        int result = wait ? lane_take(heap, lane) : try_lane(heap, lane);
        if (result < 0)
            return result;
        if (!result)
            lane_release(heap, lane);
    }
    return 0;
}

static bool overlaps(const struct lane *lane, const uint64_t *footprint)
{
    uint64_t common = !lane->has_footprint;
    for (uint32_t word = 0; word < FOOTPRINT_WORDS; word++)
        common |= footprint[word] & lane->footprint[word];
    return common;
}

/* Another process's record shows in place before its lane moves past it. If that process died in
 * between, the record would be applied again, over ours. So we finish the records of the dead, and
 * wait out any that changes what ours does. */
static int await_overlapping(struct heap *heap, const uint64_t *footprint)
{
    struct shared *shared = heap->shared;
    int err = lanes_visit(heap, false);
    for (uint32_t lanes = shared->lanes_used; !err && lanes; lanes &= lanes - 1) {
        uint32_t lane = (uint32_t)__builtin_ctz(lanes);
        if (shared->lanes[lane].lease && overlaps(&shared->lanes[lane], footprint) &&
            !(err = lane_take(heap, lane)))
            lane_release(heap, lane);
    }
    return err;
}

static inline int commit_in_lane(struct heap *heap, uint32_t lane, struct log_record *record)
{
    struct shared *shared = heap->shared;
    uint64_t offset = next_offset(heap, lane);
    if (shared->resume.failure)
        return media_check(&heap->media);
    if (shared->retiring || offset + record_span(record) > lane_start(lane + 1))
        return NEEDS_CHECKPOINT;

    if (shared->mode == LOG_PROCESS) {
        record_seal(heap, record, offset, 0);
        media_store(MEDIA_LOG, offset, record_at(heap, offset), record, record->length);
        atomic_signal_fence(memory_order_seq_cst);
    } else {
        log_note_touched(heap, record);
        record->sequence = record_order(heap, lane, record);
        record_seal(heap, record, offset, offset - lane_start(lane));
        media_stream("commit", MEDIA_LOG, offset, record_at(heap, offset), record,
                     record_span(record));
        media_fence(&heap->media, "commit");
    }
    return finish_record(heap, lane, offset, record);
}

/* While this process is alone, no footprint is worked out, and none stands for everything. */
int lanes_commit(struct heap *heap, struct local *local, struct log_record *record)
{
    uint64_t footprint[FOOTPRINT_WORDS];
    bool shares = heap->shared->lease_count != 1;
    if (shares) {
        record_footprint(record, footprint);
        int err = await_overlapping(heap, footprint);
        if (err)
            return err;
    }
    int number = take_lane_with_room(heap, local, record_span(record));
    if (number < 0 || number == LOG_LANES)
        return number < 0 ? number : NEEDS_CHECKPOINT;

    struct lane *lane = &heap->shared->lanes[number];
    for (uint32_t word = 0; shares && word < FOOTPRINT_WORDS; word++)
        atomic_store_explicit(&lane->footprint[word], footprint[word], memory_order_relaxed);
    atomic_store_explicit(&lane->has_footprint, shares, memory_order_release);
    int result = commit_in_lane(heap, (uint32_t)number, record);
    lane_release(heap, (uint32_t)number);
    return result;
}
