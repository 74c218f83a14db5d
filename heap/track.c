/* The writers' side of tracking: marking what has changed, and pausing when asked to. */
#include "heap/track.h"

#include "heap/log.h"

#define PAUSE_POLL_MS 50

static void mark_file(_Atomic uint64_t *words, uint64_t file)
{
    words[file / 64 % TRACK_FILE_WORDS] |= UINT64_C(1) << file % 64;
}

/* A bit is set even if it looks set: that also orders the change before the mark. */
void track_range(struct heap *heap, uint64_t file, uint64_t offset, uint64_t length)
{
    struct track *track = &heap->shared->track;
    if (length) {
        uint32_t order = track->grain_order % 64; /* a stray store must not make it undefined */
        uint64_t first = offset >> order;
        uint64_t last = (offset + length - 1) >> order;
        for (uint64_t word = first / 64; word <= last / 64; word++) {
            uint64_t bits = word == first / 64 ? UINT64_MAX << first % 64 : UINT64_MAX;
            if (word == last / 64)
                bits &= UINT64_MAX >> (63 - last % 64);
            track->ranges[(track_origin(file) + word) % TRACK_RANGE_WORDS] |= bits;
            if (word - first / 64 > TRACK_RANGE_WORDS)
                break;
        }
    }
    if (file != MEDIA_CHUNKS)
        mark_file(track->examine, file);
}

/* Free space is not copied, and a block is filled before it is activated, so all of it counts. */
static void track_activation(struct heap *heap, const struct log_entry *entry)
{
    if (entry->type == ENTRY_SLOT) {
        const struct header *run = (const void *)(heap->base + entry->target);
        uint64_t size = smaller(run->size, SMALL_MAX);
        track_range(heap, MEDIA_CHUNKS, entry->target + LINE_SIZE + entry->count * size, size);
    } else if (entry->type == ENTRY_BLOCKS || entry->type == ENTRY_CHUNKS) {
        track_range(heap, MEDIA_CHUNKS, entry->target,
                    entry->count * (entry->type == ENTRY_BLOCKS ? BLOCK_SIZE : CHUNK_SIZE));
    }
}

void track_record(struct heap *heap, const struct log_record *record)
{
    struct track *track = &heap->shared->track;
    for (const struct log_entry *entry = NULL; (entry = record_next(record, entry));) {
        uint64_t offset;
        uint64_t length;
        if (entry_range(entry, &offset, &length)) {
            track_range(heap, MEDIA_CHUNKS, offset, length);
            if (entry->value)
                track_activation(heap, entry);
        } else if (entry->type == ENTRY_FILE_STORE) {
            track_range(heap, entry_file(entry), entry->target, entry->count);
        } else {
            mark_file(track->whole, entry_file(entry));
            if (entry->type == ENTRY_FILE_CREATE)
                track->created = true;
        }
    }
}

/* The table lock's holder goes on, since readers would wait behind it. */
void track_pause(struct heap *heap, enum pause pause)
{
    struct shared *shared = heap->shared;
    uint64_t tracker = shared->tracker;
    if (shared->leases[lease_slot(tracker)].ticket != tracker) {
        atomic_compare_exchange_strong(&shared->tracker, &tracker, 0); /* it was reaped */
        return;
    }

    uint32_t last = 0;
    uint64_t since = 0;
    for (uint32_t seen;
         (seen = shared->track.pause) % PAUSE_LEVELS >= pause && !holds_table_lock(heap);) {
        uint64_t now = clock_milliseconds();
        if (seen != last) {
            last = seen;
            since = now;
        }
        if (now - since >= TRACK_PATIENCE_MS)
            atomic_compare_exchange_strong(&shared->track.pause, &seen, seen - seen % PAUSE_LEVELS);
        else
            word_wait(&shared->track.pause, seen, PAUSE_POLL_MS);
    }
}

/* One such mark costs the tracker a whole file, so whoever makes it is the first to be paused. */
void heap_track_file(struct heap *heap, uint64_t file, bool unseen)
{
    if (!tracked(heap))
        return;
    mark_file(unseen ? heap->shared->track.whole : heap->shared->track.examine, file);
    if (unseen)
        track_pause(heap, PAUSE_UNSEEN_SYNCS);
}

void heap_track_stores(struct heap *heap, const char *address, uint64_t length)
{
    track_change(heap, MEDIA_CHUNKS, (uint64_t)(address - heap->store_base), length);
}
