/* Checkpoints, which retire all the log's records at once, and the filter that says when a raw
 * store needs one. */
#include "heap/log.h"
#include "heap/window.h"

/* ---- The lines that records touch. Stores alone count: a slot or map entry changes only a word
 * that is valid at its place, and chunks are checkpointed before they are reused. */

static uint64_t filter_origin(uint64_t file)
{
    return file == MEDIA_CHUNKS ? 0 : scatter(file, FILTER_ORDER);
}

/* A backing file also has a bit for all of it, in the word before its first. */
static uint64_t whole_file_word(uint64_t file)
{
    return filter_origin(file) - 1;
}

void log_note_touched(struct heap *heap, const struct log_record *record)
{
    struct filter *touched = &heap->shared->touched;
    uint32_t stamp = (uint32_t)heap->shared->epoch;
    if (record_spill(record))
        heap->shared->urgent_epoch = heap->shared->epoch;
    record = record_contents(heap, record);
    for (const struct log_entry *entry = NULL; (entry = record_next(record, entry));) {
        uint64_t file = MEDIA_CHUNKS;
        if (entry->type == ENTRY_FILE_STORE) {
            file = entry_file(entry);
            if (file_is_exposed(heap, file))
                heap->shared->urgent_epoch = heap->shared->epoch;
            filter_add(touched, whole_file_word(file), stamp, 1U << file % 32);
        } else if (entry->type != ENTRY_STORE && entry->type != ENTRY_PUBLISH) {
            continue;
        }
        uint64_t first = entry->target / LINE_SIZE;
        uint64_t end = (entry->target + entry->count - 1) / LINE_SIZE + 1;
        for (uint64_t word = first / 32; word * 32 < end; word++)
            filter_add(touched, filter_origin(file) + word, stamp, range_bits(word, first, end));
    }
}

static bool is_touched(const struct filter *touched, uint32_t stamp, uint64_t file, uint64_t offset,
                       uint64_t length)
{
    if (file != MEDIA_CHUNKS &&
        !(filter_get(touched, whole_file_word(file), stamp) & 1U << file % 32))
        return false;
    if (!length)
        return true;
    uint64_t first = offset / LINE_SIZE;
    uint64_t end = (offset + length - 1) / LINE_SIZE + 1;
    for (uint64_t word = first / 32; word * 32 < end && word <= first / 32 + FILTER_WORDS; word++)
        if (filter_get(touched, filter_origin(file) + word, stamp) & range_bits(word, first, end))
            return true;
    return false;
}

int log_revoke(struct heap *heap, uint64_t file, uint64_t offset, uint64_t length)
{
    int err = heap_settle(heap);
    uint64_t epoch = heap->shared->epoch;
    if (err || !is_touched(&heap->shared->touched, (uint32_t)epoch, file, offset, length))
        return err;
    return log_checkpoint(heap, epoch);
}

int persist_range(struct heap *heap, const char *site, uint64_t file, uint64_t offset,
                  void *address, uint64_t length)
{
    track_change(heap, file, offset, length);
    int result = log_revoke(heap, file, offset, length);
    if (result < 0)
        return result;

    /* On a disk, a checkpoint of our own has just synced the whole chunk file. */
    if (result && file == MEDIA_CHUNKS && heap->media.mode == LOG_DISK)
        return 0;
    return media_persist(&heap->media, site, file, offset, address, length);
}

int log_retire_urgent(struct heap *heap)
{
    uint64_t epoch = heap->shared->epoch;
    int result = epoch && heap->shared->urgent_epoch == epoch ? log_checkpoint(heap, epoch) : 0;
    return result < 0 ? media_stop(&heap->media, result) : 0;
}

/* ---- Checkpoints */

#define FETCH_AHEAD (32 * LINE_SIZE)
#define RECENT_FILES 64
#define RECENT_LINE_ORDER 9

/* What has been seen to already. Flushing a line a second time costs as much as a fence. */
struct recent {
    uint64_t files[RECENT_FILES];
    struct recent_line {
        uint64_t file, number;
    } lines[1U << RECENT_LINE_ORDER];
};

/* Notes the lines of a range, and says whether any is new. No file has the number 0. */
static inline bool note_lines(struct recent *recent, uint64_t file, uint64_t offset,
                              uint64_t length)
{
    bool new = false;
    for (uint64_t line = offset / LINE_SIZE; line * LINE_SIZE < offset + length; line++) {
        struct recent_line *seen = &recent->lines[scatter(line, RECENT_LINE_ORDER)];
        new |= seen->file != file || seen->number != line;
        *seen = (struct recent_line){file, line};
    }
    return new;
}

/* Starts making one entry's effect durable, where syncing the chunk file will not. */
static int write_back(struct heap *heap, const char *site, const struct log_entry *entry,
                      struct recent *recent)
{
    bool pmem = media_is_pmem(&heap->media);
    uint64_t offset;
    uint64_t length;
    if (pmem && entry_range(entry, &offset, &length) &&
        note_lines(recent, MEDIA_CHUNKS, offset, length))
        media_flush(site, MEDIA_CHUNKS, offset, heap->store_base + offset, length);
    if (entry->type != ENTRY_FILE_STORE)
        return 0;

    uint64_t file = entry_file(entry);
    if (recent->files[file % RECENT_FILES] == file ||
        (pmem && (!note_lines(recent, file, entry->target, entry->count) ||
                  window_flush(heap, file, entry->target, entry->count))))
        return 0;
    recent->files[file % RECENT_FILES] = file;
    return backing_sync_by_number(heap, "checkpoint file", file);
}

/* The lane is held, or all commits are kept out, so its records are all in place. */
static int write_back_records(struct heap *heap, const char *site, uint32_t lane,
                              struct recent *recent)
{
    struct shared *shared = heap->shared;
    uint64_t end = lane_offset(shared->epoch, lane, shared->resume.applied[lane].position);
    uint64_t offset = lane_offset(shared->epoch, lane, shared->lanes[lane].written_back);
    uint64_t fetched = offset;
    int err = 0;
    while (!err && offset < end) {
        const struct log_record *record = record_at(heap, offset);
        for (; fetched < offset + FETCH_AHEAD && fetched < end; fetched += LINE_SIZE)
            __builtin_prefetch(record_at(heap, fetched)); /* records are stored past the cache */
        if (!record_valid(record, end - offset, heap->seed, log_position(shared->epoch, offset)))
            return media_stop(&heap->media, fail(EUCLEAN, "the log was overwritten while in use"));
        const struct log_record *contents = record_contents(heap, record);
        for (const struct log_entry *entry = NULL; !err && (entry = record_next(contents, entry));)
            err = write_back(heap, site, entry, recent);
        offset += record_span(record);
    }
    return err;
}

int lane_write_back(struct heap *heap, uint32_t lane)
{
    struct shared *shared = heap->shared;
    uint64_t applied = shared->resume.applied[lane].position;
    if (shared->lanes[lane].written_back == applied)
        return 0;
    struct recent recent = {0};
    int err = write_back_records(heap, "full lane", lane, &recent);
    media_fence(&heap->media, "full lane");
    if (!err)
        shared->lanes[lane].written_back = applied;
    return err;
}

/* The kernel reports a failed write-back once to each open of a file. So this has an open of its
 * own, and cannot miss a failure that another thread's persist has taken and not yet made known. */
static int make_records_redundant(struct heap *heap)
{
    struct shared *shared = heap->shared;
    struct recent recent = {0};
    int err = 0;
    for (uint32_t lane = 0; !err && lane < lane_count(shared->mode); lane++)
        err = write_back_records(heap, "checkpoint chunks", lane, &recent);
    if (!err)
        err = backing_sync_directory(heap, "checkpoint directory");
    if (!err && media_is_pmem(&heap->media))
        media_fence(&heap->media, "checkpoint chunks");
    else if (!err && shared->mode == LOG_DISK)
        err = media_sync(&heap->media, "checkpoint chunks", MEDIA_CHUNKS, heap->checkpoint_chunks);
    return err;
}

/* Each anchor is one word, so a power cut leaves it old or new, and either will do. */
static int write_anchors(struct heap *heap, uint64_t anchor, bool by_store)
{
    int err = 0;
    for (uint64_t offset = 0; !err && offset < LOG_RECORDS_OFFSET; offset += BLOCK_SIZE) {
        if (by_store) {
            media_store(MEDIA_LOG, offset, heap->log + offset, &anchor, sizeof anchor);
            media_flush("checkpoint anchor", MEDIA_LOG, offset, heap->log + offset, sizeof anchor);
        } else {
            err = media_write(&heap->media, MEDIA_LOG, heap->log_file, &anchor, sizeof anchor,
                              offset);
        }
    }
    if (by_store)
        media_fence(&heap->media, "checkpoint anchor");
    else if (!err)
        err = media_sync(&heap->media, "checkpoint anchor", MEDIA_LOG, heap->log_file);
    return err ? media_stop(&heap->media, err) : 0;
}

/* If we die once an anchor is written, `retiring` makes the next committer do this again, so no
 * record is ever written in an epoch that the medium has left. */
static int next_epoch(struct heap *heap, enum log_mode mode, bool by_store)
{
    struct shared *shared = heap->shared;
    uint64_t epoch = shared->epoch + 1;
    if (epoch >> (64 - POSITION_OFFSET_BITS))
        return fail(EOVERFLOW, "the log has used up its epochs");
    int err = write_anchors(heap, anchor_make(heap->seed, epoch, mode), by_store);
    if (err)
        return err;
    shared->epoch = epoch;
    shared->mode = mode;
    shared->retiring = false;
    return 0;
}

int log_checkpoint(struct heap *heap, uint64_t epoch)
{
    struct shared *shared = heap->shared;
    if (heap->media.scratch || (shared->mode == LOG_PROCESS && !shared->retiring))
        return 0;
    int err = log_lock_first(heap, false);
    if (err)
        return err;
    if (shared->epoch != epoch) {
        log_unlock_first(heap, false);
        return 0;
    }

    shared->retiring = true; /* which also makes busy committers give up their lanes */
    err = log_lock_rest(heap, false);
    if (err)
        return err;
    heap->media.mode = shared->mode;
    err = media_check(&heap->media);
    if (!err)
        err = make_records_redundant(heap);
    if (!err)
        err = next_epoch(heap, shared->mode, media_is_pmem(&heap->media));
    log_unlock_all(heap, false);
    return err ? err : 1;
}

int log_restart(struct heap *heap, enum log_mode mode)
{
    struct shared *shared = heap->shared;
    int err = log_lock_first(heap, true);
    if (!err)
        err = log_lock_rest(heap, true);
    if (err)
        return err;

    shared->retiring = true;
    enum log_mode old = shared->mode;
    heap->media.mode = old;
    err = media_check(&heap->media);
    if (!err && old != LOG_CLOSED)
        err = make_records_redundant(heap);
    if (!err && (old == LOG_PROCESS || old == LOG_PMEM_EMULATED))
        err = backing_sync_everything(heap);
    if (!err)
        err = next_epoch(heap, mode, heap->dax);
    heap->media.mode = shared->mode;
    log_unlock_all(heap, true);
    return err;
}
