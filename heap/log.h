/* The redo log. log.c and lanes.c commit records, apply.c puts them in place, checkpoint.c retires
 * them and replay.c recovers them. */
#ifndef HEAP_LOG_H
#define HEAP_LOG_H

#include "heap/change.h"
#include "heap/state.h"

/* Data up to this size travels in the record. Beyond it, a sync or fence of its own costs less. */
#define TRAVEL_LIMIT_DISK ((UINT64_C(64) << 10) + LINE_SIZE)
#define TRAVEL_LIMIT_PMEM UINT64_C(512)

/* A position is an epoch above an offset in the log file, so positions only grow. */
#define POSITION_OFFSET_BITS 24

static inline uint64_t log_position(uint64_t epoch, uint64_t offset)
{
    return epoch << POSITION_OFFSET_BITS | offset;
}

static inline uint32_t lane_count(enum log_mode mode)
{
    return mode == LOG_DISK ? 1 : LOG_LANES;
}

static inline uint64_t lane_start(uint32_t lane)
{
    return LOG_RECORDS_OFFSET + lane * LOG_LANE_SIZE;
}

static inline uint64_t lane_end(enum log_mode mode, uint32_t lane)
{
    return mode == LOG_DISK ? LOG_SIZE : lane_start(lane + 1);
}

/* A position from an earlier epoch stands for the start of its lane. */
static inline uint64_t lane_offset(uint64_t epoch, uint32_t lane, uint64_t position)
{
    return position >> POSITION_OFFSET_BITS == epoch ? position % (1U << POSITION_OFFSET_BITS)
                                                     : lane_start(lane);
}

static inline struct log_record *record_at(const struct heap *heap, uint64_t offset)
{
    return (void *)(heap->log + offset);
}

static inline uint64_t record_span(const struct log_record *record)
{
    return round_up(record->length, LINE_SIZE);
}

/* The entry after `entry`, or the first if that is NULL. NULL at the end. */
static inline const struct log_entry *record_next(const struct log_record *record,
                                                  const struct log_entry *entry)
{
    const char *next = entry ? (const char *)entry + entry_size(entry) : (const char *)(record + 1);
    return next < (const char *)record + record->length ? (const void *)next : NULL;
}

/* The backing file of any of the three file entries. */
static inline uint64_t entry_file(const struct log_entry *entry)
{
    return entry->type == ENTRY_FILE_STORE ? *(const uint64_t *)(const void *)(entry + 1)
                                           : entry->target;
}

static inline const void *entry_bytes(const struct log_entry *entry)
{
    return (const char *)(entry + 1) + (entry->type == ENTRY_FILE_STORE ? sizeof(uint64_t) : 0);
}

static inline const struct log_entry *record_spill(const struct log_record *record)
{
    const struct log_entry *first = record_next(record, NULL);
    return first && first->type == ENTRY_SPILL ? first : NULL;
}

/* The record that has the entries: this one, or the one that it spilled. */
static inline const struct log_record *record_contents(const struct heap *heap,
                                                       const struct log_record *record)
{
    const struct log_entry *spill = record_spill(record);
    return spill ? (const void *)(heap->store_base + spill->target) : record;
}

/* ---- log.c */

/* Logs a record whose `length` and entries are filled in, in a buffer padded to whole lines.
 * `position` is where it is in place, for log_applied. */
int log_commit(struct heap *heap, struct log_record *record, enum commit how, uint64_t *position);

static inline bool log_applied(const struct heap *heap, uint64_t position)
{
    return !position || heap->shared->resume.applied[0].position >= position;
}

/* Makes all that has been committed durable, and puts it in place. */
int log_flush(struct heap *heap);

/* Waits out any record that is half in place. Call it between seeing that space is free and using
 * it: if that record's applier died, all of it would be applied again. */
int log_await_appliers(struct heap *heap);

/* After a death: finishes whatever was under way, and flushes. */
int log_drain(struct heap *heap);

/* The locks that keep commits out. The first is the checkpoint lock, which the caller of
 * log_lock_rest holds. With them all, every record is in place. `every_lane` is for outlasting a
 * change of mode. If taking the rest fails, the first is released too. */
int log_lock_first(struct heap *heap, bool every_lane);
int log_lock_rest(struct heap *heap, bool every_lane);
void log_unlock_first(struct heap *heap, bool every_lane);
void log_unlock_all(struct heap *heap, bool every_lane);

/* ---- lanes.c */

/* Gives this process's threads the lanes that they start in. */
void lanes_choose(struct heap *heap);

/* ---- order.c */

/* The sequence number for a record that is about to be written in a lane, which is held. */
uint64_t record_order(struct heap *heap, uint32_t lane, const struct log_record *record);

/* ---- apply.c */

/* Puts a durable record in place. Doing so again does no harm. A failure stops the heap. */
int record_apply(struct heap *heap, const struct log_record *record);

/* The same for one ENTRY_SLOT. */
void slot_apply(struct heap *heap, const struct log_entry *entry);

/* Sets a bit for each line that a record stores to, and each slot or extent that it changes. */
void record_footprint(const struct log_record *record, uint64_t footprint[FOOTPRINT_WORDS]);

/* One entry's effect on the chunk file, with none on the volatile state. */
void entry_redo(struct heap *heap, const struct log_entry *entry);

/* ---- checkpoint.c */

/* Notes what a record stores to, before it is written. */
void log_note_touched(struct heap *heap, const struct log_record *record);

/* For pmem: makes the effects of a lane's records durable, so the checkpoint need not. The lane is
 * held. */
int lane_write_back(struct heap *heap, uint32_t lane);

/* Checkpoints if the epoch has a record that must not outlast its commit: a spilled one, whose
 * space will be used again, or one that stores to a file that may be mapped directly. */
int log_retire_urgent(struct heap *heap);

/* Ends `epoch`, unless it has ended. Returns 1 if this call did, 0 if another had, or an error. */
int log_checkpoint(struct heap *heap, uint64_t epoch);

/* Sees to it that no replay will store to a range of a file; a length of 0 is all of a backing
 * file. Returns as log_checkpoint does. */
int log_revoke(struct heap *heap, uint64_t file, uint64_t offset, uint64_t length);

/* Makes raw stores durable, at `offset` of a file that is mapped there at `address`. */
int persist_range(struct heap *heap, const char *site, uint64_t file, uint64_t offset,
                  void *address, uint64_t length);

/* Syncs all that the log covers, in any mode, and starts an epoch in another. For a lone writer. */
int log_restart(struct heap *heap, enum log_mode mode);

/* ---- replay.c */

/* Whether the anchors say that the heap was left open. */
int log_examine(struct heap *heap, bool *open);

/* Replays the log in place, or into this process's private pages. */
int log_recover(struct heap *heap, bool private);

#endif
