/* Recovery: replaying the log of a heap that was left open. Its cost depends on the log alone. */
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "heap/chunk.h"
#include "heap/files.h"
#include "heap/log.h"
#include "heap/window.h"

#ifndef STATX_MNT_ID_UNIQUE
#define STATX_MNT_ID_UNIQUE 0x4000U /* Linux 6.8 */
#endif

struct replay {
    struct heap *heap;
    bool private;
    bool resumed; /* the page cache has lasted since the records were applied */
    uint64_t epoch;
    enum log_mode mode;
    uint64_t next[LOG_LANES], end[LOG_LANES];
    uint64_t backed; /* the end of the segment last given disk space */
};

static int read_anchors(struct heap *heap, uint64_t *epoch, enum log_mode *mode)
{
    uint32_t found = 0;
    *epoch = 0;
    *mode = LOG_CLOSED;
    for (uint64_t offset = 0; offset < LOG_RECORDS_OFFSET; offset += BLOCK_SIZE) {
        uint64_t anchor;
        uint64_t its_epoch;
        enum log_mode its_mode;
        memcpy(&anchor, heap->log + offset, sizeof anchor);
        if (!anchor_read(heap->seed, anchor, &its_epoch, &its_mode))
            continue;
        if (!found++ || its_epoch > *epoch) {
            *epoch = its_epoch;
            *mode = its_mode;
        }
    }
    if (found)
        return found < LOG_ANCHORS ? heap_trouble(heap, TROUBLE_ANCHOR) : 0;
    return heap_trouble(heap, TROUBLE_LOG_LOST);
}

int log_examine(struct heap *heap, bool *open)
{
    uint64_t epoch;
    enum log_mode mode;
    int err = read_anchors(heap, &epoch, &mode);
    *open = mode != LOG_CLOSED;
    return err;
}

/* A hash of the boot id, which is never 0. Without /proc all boots look alike. */
static uint64_t this_boot(bool *known)
{
    char id[64];
    int fd = open("/proc/sys/kernel/random/boot_id", O_RDONLY | O_CLOEXEC);
    ssize_t length = fd < 0 ? -1 : read(fd, id, sizeof id);
    file_close(&fd);
    *known = length > 0;
    return checksum(0, 0, id, *known ? (size_t)length : 0) | 1;
}

/* Two openers with the same identity see the same cached pages. 0 if that cannot be told. */
static uint64_t cache_identity(const struct heap *heap, uint64_t boot)
{
    struct statx status;
    unsigned wanted = STATX_INO | STATX_BTIME | STATX_MNT_ID_UNIQUE;
    if (statx(heap->chunks, "", AT_EMPTY_PATH, wanted, &status) ||
        (status.stx_mask & wanted) != wanted)
        return 0;
    uint64_t facts[] = {SHARED_VERSION, status.stx_mnt_id, status.stx_ino,
                        (uint64_t)status.stx_btime.tv_sec, status.stx_btime.tv_nsec};
    return checksum(heap->seed, boot, facts, sizeof facts) | 1;
}

/* A private opener has no shared file mapped, so all read it. If it cannot be read, it is unknown.
 */
static void read_resume(const struct heap *heap, struct resume *resume)
{
    int fd = file_open(heap, SHARED_FILE, O_RDONLY);
    if (fd < 0 || pread(fd, resume, sizeof *resume, 0) != (ssize_t)sizeof *resume)
        memset(resume, 0, sizeof *resume);
    file_close(&fd);
}

static bool valid_at(const struct replay *replay, uint32_t lane, uint64_t offset)
{
    return record_valid(record_at(replay->heap, offset), lane_end(replay->mode, lane) - offset,
                        replay->heap->seed, log_position(replay->epoch, offset));
}

/* A power cut can leave a gap among records that were never synced. It is damage only if a later
 * record says that the missing one was durable, or if there was no power cut. */
static int check_past_end(const struct replay *replay, uint32_t lane)
{
    uint64_t gap = replay->end[lane];
    uint64_t end = lane_end(replay->mode, lane);
    char piece[8 * BLOCK_SIZE]; /* reading costs less than faulting the whole log in */
    for (uint64_t start = gap + LINE_SIZE; start < end; start += sizeof piece) {
        ssize_t count = pread(replay->heap->log_file, piece, sizeof piece, (off_t)start);
        if (count < 0)
            return fail_errno("cannot read the log of %s", replay->heap->path);
        for (uint64_t at = 0; at + LINE_SIZE <= (uint64_t)count && start + at < end;
             at += LINE_SIZE) {
            struct log_record record;
            memcpy(&record, piece + at, sizeof record);
            uint64_t durable = lane_start(lane) + record.durable;
            if (record.length && durable <= start + at && (replay->resumed || durable > gap) &&
                valid_at(replay, lane, start + at))
                return heap_trouble(replay->heap, TROUBLE_LOG_RECORD);
        }
    }
    return 0;
}

static int find_records(struct replay *replay, const struct resume *resume)
{
    for (uint32_t lane = 0; lane < lane_count(replay->mode); lane++) {
        uint64_t offset = lane_offset(replay->epoch, lane, resume->applied[lane].position);
        if (!replay->resumed || offset % LINE_SIZE || offset < lane_start(lane) ||
            offset > lane_end(replay->mode, lane))
            offset = lane_start(lane);
        replay->next[lane] = offset;
        while (valid_at(replay, lane, offset))
            offset += record_span(record_at(replay->heap, offset));
        replay->end[lane] = offset;

        int err = check_past_end(replay, lane);
        if (err)
            return err;
    }
    return 0;
}

/* The record with the lowest sequence number among the lanes, or NULL at the end. */
static const struct log_record *take_record(struct replay *replay)
{
    const struct log_record *first = NULL;
    uint32_t its_lane = 0;
    for (uint32_t lane = 0; lane < lane_count(replay->mode); lane++) {
        const struct log_record *record = record_at(replay->heap, replay->next[lane]);
        if (replay->next[lane] < replay->end[lane] &&
            (!first || record->sequence < first->sequence)) {
            first = record;
            its_lane = lane;
        }
    }
    if (first)
        replay->next[its_lane] += record_span(first);
    return first;
}

static int keep_file_entry(struct heap *heap, const struct log_entry *entry)
{
    struct log_record *kept = heap->deferred_files;
    uint64_t length = kept ? kept->length : sizeof *kept;
    uint64_t new_length = length + entry_size(entry);
    if (!kept || new_length > round_up(length, LOG_SIZE))
        kept = new_length > UINT32_MAX ? NULL : realloc(kept, round_up(new_length, LOG_SIZE));
    if (!kept)
        return fail(ENOMEM, "no memory to replay the log");
    memcpy((char *)kept + length, entry, entry_size(entry));
    kept->length = (uint32_t)new_length;
    heap->deferred_files = kept;
    return 0;
}

static int redo_file_entry(struct replay *replay, const struct log_entry *entry)
{
    struct heap *heap = replay->heap;
    uint64_t file = entry_file(entry);
    if (replay->private)
        return keep_file_entry(heap, entry);
    if (entry->type == ENTRY_FILE_CREATE)
        return backing_ensure(heap, file);
    if (entry->type == ENTRY_FILE_REMOVE) {
        (void)heap_file_discard(heap, file); /* as when it is first applied */
        return 0;
    }
    return window_store(heap, file, entry->target, entry_bytes(entry), entry->count);
}

/* The chunk file's growth, and the space reserved in it, may not have reached the medium. */
static int redo(struct replay *replay, const struct log_entry *entry)
{
    struct heap *heap = replay->heap;
    uint64_t offset;
    uint64_t length;
    if (!entry_range(entry, &offset, &length))
        return redo_file_entry(replay, entry);
    if (entry->type == ENTRY_PUBLISH && replay->resumed)
        return 0; /* its bytes are still in place, perhaps under later raw stores */

    uint64_t end =
        entry->type == ENTRY_CHUNKS ? entry->target + entry->count * CHUNK_SIZE : offset + length;
    int err = chunks_extend(heap, (uint32_t)(round_up(end, CHUNK_SIZE) / CHUNK_SIZE));
    if (!err && !replay->private && !replay->resumed &&
        (segment_end(offset) != replay->backed || offset + length > replay->backed)) {
        err = chunks_back(heap, offset, length);
        replay->backed = segment_end(offset);
    }
    if (!err)
        entry_redo(heap, entry);
    return err;
}

/* As record_contents, but NULL if a spilled record is damaged. */
static const struct log_record *checked_contents(const struct heap *heap,
                                                 const struct log_record *record)
{
    const struct log_entry *spill = record_spill(record);
    if (spill && (!heap_contains(heap, spill->target, spill->count) ||
                  !spill_valid(record_contents(heap, record), spill, heap->seed)))
        return NULL;
    return record_contents(heap, record);
}

/* Syncs the backing files that a lane stores to, in records applied before the crash as well. */
static int sync_files(struct replay *replay, uint32_t lane)
{
    uint64_t synced = 0;
    int err = 0;
    for (uint64_t offset = lane_start(lane);
         !err && offset < replay->end[lane] && valid_at(replay, lane, offset);) {
        const struct log_record *record = record_at(replay->heap, offset);
        const struct log_record *contents = checked_contents(replay->heap, record);
        for (const struct log_entry *entry = NULL;
             !err && contents && (entry = record_next(contents, entry));) {
            if (entry->type == ENTRY_FILE_STORE && entry_file(entry) != synced) {
                synced = entry_file(entry);
                err = backing_sync_by_number(replay->heap, "recovery file", synced);
            }
        }
        offset += record_span(record);
    }
    return err;
}

static int sync_replayed(struct replay *replay)
{
    struct heap *heap = replay->heap;
    int err = 0;
    for (uint32_t lane = 0; !err && lane < lane_count(replay->mode); lane++)
        err = sync_files(replay, lane);
    if (!err)
        err = media_sync(&heap->media, "recovery directory", MEDIA_OBJECTS, heap->objects);
    if (!err && replay->mode == LOG_PROCESS)
        return backing_sync_everything(heap);
    return err ? err : media_sync(&heap->media, "recovery chunks", MEDIA_CHUNKS, heap->chunks);
}

/* Records that a killed process never synced are synced before they are applied, and their effects
 * before the caller retires them. A heap that goes on without syncs needs neither. */
static int replay_records(struct replay *replay)
{
    struct heap *heap = replay->heap;
    bool sync =
        !replay->private && (replay->mode != LOG_PROCESS || heap->media.mode != LOG_PROCESS);
    if (!replay->private)
        heap->shared->files_used = true;
    int err = sync ? media_sync(&heap->media, "recovery log", MEDIA_LOG, heap->log_file) : 0;
    for (const struct log_record *record; !err && (record = take_record(replay));) {
        record = checked_contents(heap, record);
        if (!record)
            return heap_trouble(heap, TROUBLE_LOG_RECORD);
        for (const struct log_entry *entry = NULL; !err && (entry = record_next(record, entry));)
            err = redo(replay, entry);
    }
    return err || !sync ? err : sync_replayed(replay);
}

int log_recover(struct heap *heap, bool private)
{
    struct replay replay = {.heap = heap, .private = private};
    int err = read_anchors(heap, &replay.epoch, &replay.mode);
    if (err)
        return err;

    bool boot_known;
    uint64_t boot = this_boot(&boot_known);
    uint64_t identity = boot_known ? cache_identity(heap, boot) : 0;
    struct resume before;
    read_resume(heap, &before);
    replay.resumed = identity && before.identity == identity && !before.failure;
    heap->replayed = replay.mode != LOG_CLOSED;

    if ((replay.mode == LOG_PROCESS || replay.mode == LOG_PMEM_EMULATED) && before.boot != boot)
        err = heap_trouble(heap, TROUBLE_WEAK_MODE);
    if (!err && heap->replayed)
        err = find_records(&replay, &before);
    if (err)
        return err;

    struct resume *resume = &heap->shared->resume;
    if (!private) {
        if (!replay.resumed)
            resume->identity = 0;
        resume->failure = 0;
        heap->shared->spares_unknown = heap->replayed && replay.mode != LOG_DISK;
    }
    if (heap->replayed)
        err = replay_records(&replay);
    if (err || (private && !heap->alone))
        return err;

    /* Positions from another boot or copy must be gone before the identity vouches for them. */
    for (uint32_t lane = 0; !replay.resumed && lane < LOG_LANES; lane++)
        resume->applied[lane].position = 0;
    resume->boot = boot;
    resume->identity = identity;
    heap->shared->epoch = replay.epoch;
    return 0;
}
