/* What log.c, flush.c and lanes.c share. */
#ifndef HEAP_LANES_H
#define HEAP_LANES_H

#include "heap/log.h"

/* Returned by a step of a commit when the record must wait for a checkpoint. */
#define NEEDS_CHECKPOINT 1

static inline _Atomic uint64_t *lane_applied(const struct heap *heap, uint32_t lane)
{
    return &heap->shared->resume.applied[lane].position;
}

static inline bool whole_record_at(const struct heap *heap, uint32_t lane, uint64_t offset)
{
    return record_valid(record_at(heap, offset), lane_end(heap->shared->mode, lane) - offset,
                        heap->seed, log_position(heap->shared->epoch, offset));
}

static inline void record_seal(const struct heap *heap, struct log_record *record, uint64_t offset,
                               uint64_t durable)
{
    record->durable = (uint32_t)durable;
    record->checksum =
        record_checksum(record, heap->seed, log_position(heap->shared->epoch, offset));
}

/* ---- log.c */

int log_drain_single_lane(struct heap *heap);

/* ---- flush.c */

/* Returns once the records before a position are durable and in place. */
int flush_up_to(struct heap *heap, uint64_t position);

/* With the flush lock held: syncs the records written so far, and only then applies them. */
int flush_locked(struct heap *heap);
void flush_unlock(struct shared *shared);

/* ---- lanes.c */

int lane_take(struct heap *heap, uint32_t lane);

/* For a commit on a disk, which writes nothing in it. Returns the lane, or an error. */
int lane_take_any(struct heap *heap);

static inline void lane_release(struct heap *heap, uint32_t lane)
{
    atomic_store_explicit(&heap->shared->lanes[lane].lease, 0, memory_order_release);
    pthread_mutex_unlock(&heap->shared->lanes[lane].lock);
}

/* Finishes the commits of dead processes, and if `wait` outlasts those of the living. */
int lanes_visit(struct heap *heap, bool wait);

/* Logs and applies a record, in any mode but LOG_DISK. */
int lanes_commit(struct heap *heap, struct local *local, struct log_record *record);

#endif
