/* Tracking what changes while a snapshot is taken. Writers mark what they have just changed, and
 * the one tracker takes the marks and copies those places again. No lock is involved.
 *
 * The tracker can also ask writers to pause, so that it catches up. That is only ever a request:
 * a writer goes on once the tracker has shown no life for TRACK_PATIENCE_MS. */
#ifndef HEAP_TRACK_H
#define HEAP_TRACK_H

#include <stdatomic.h>

#include "heap/filter.h"
#include "heap/heap.h"

#define TRACK_PATIENCE_MS 500

#define TRACK_RANGE_ORDER 21
#define TRACK_RANGE_WORDS ((1U << TRACK_RANGE_ORDER) / 64)
#define TRACK_FILE_WORDS 1024U

/* Each includes the one before it. */
enum pause { PAUSE_NONE, PAUSE_UNSEEN_SYNCS, PAUSE_ALL };

/* A power of two, so that the count above it can wrap round. */
#define PAUSE_LEVELS 4U

/* In the shared state. Places and files may share a bit. */
struct track {
    _Atomic uint32_t pause;       /* a count of the tracker's signs of life, and an enum pause */
    _Atomic uint32_t grain_order; /* log2 of the bytes that a bit of `ranges` stands for */
    atomic_bool created;          /* there is a new backing file */
    _Atomic uint64_t examine[TRACK_FILE_WORDS]; /* files with a new size or time, or gone */
    _Atomic uint64_t whole[TRACK_FILE_WORDS];   /* files that may have changed anywhere */
    _Atomic uint64_t ranges[TRACK_RANGE_WORDS];
};

/* The word of `ranges` that has a file's first 64 grains. The rest follow it, round the end. */
static inline uint64_t track_origin(uint64_t file)
{
    return scatter(file, TRACK_RANGE_ORDER - 6);
}

/* ---- For writers. heap/ calls these only if `tracked`. */

/* After a change to a range of a backing file or of MEDIA_CHUNKS. */
void track_range(struct heap *heap, uint64_t file, uint64_t offset, uint64_t length);

/* After a record is in place, and before anyone can see that it is. */
void track_record(struct heap *heap, const struct log_record *record);

/* Waits while the tracker asks for that pause, unless the caller holds the table lock. */
void track_pause(struct heap *heap, enum pause pause);

/* For the modules above, tracked or not: a backing file's size or time may have changed, and with
 * `unseen` any of its bytes too, by stores or writes that did not pass through here. */
void heap_track_file(struct heap *heap, uint64_t file, bool unseen);

/* The same for stores just made through heap_store_base(), which no record will carry. */
void heap_track_stores(struct heap *heap, const char *address, uint64_t length);

#endif
