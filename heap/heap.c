/* The small calls of heap.h: facts about an open heap, persisting and housekeeping. */
#include <string.h>

#include "heap/arena.h"
#include "heap/chunk.h"
#include "heap/lease.h"
#include "heap/log.h"
#include "heap/map.h"
#include "heap/window.h"

static const char *const durability_names[] = {"auto", "disk", "pmem", "process"};

int durability_parse(const char *name, enum durability *durability)
{
    for (*durability = DURABILITY_DETECT; *durability <= DURABILITY_PROCESS; ++*durability)
        if (strcmp(name, durability_names[*durability]) == 0)
            return 0;
    return fail(EINVAL, "\"%s\" is not a durability mode; they are disk, pmem and process", name);
}

const char *durability_name(enum durability durability)
{
    return durability_names[durability];
}

const char *heap_path(const struct heap *heap)
{
    return heap->path;
}

int heap_directory(const struct heap *heap)
{
    return heap->directory;
}

uint64_t heap_seed(const struct heap *heap)
{
    return heap->seed;
}

bool heap_writable(const struct heap *heap)
{
    return heap->writable;
}

int heap_check_writable(const struct heap *heap)
{
    return heap->writable ? 0 : fail(EROFS, "%s is open read-only", heap->path);
}

uint64_t heap_ticket(const struct heap *heap)
{
    return heap->attached ? heap->ticket : 0;
}

char *heap_base(const struct heap *heap)
{
    return heap->base;
}

char *heap_store_base(const struct heap *heap)
{
    return heap->store_base;
}

bool heap_contains(const struct heap *heap, uint64_t offset, uint64_t length)
{
    return in_chunk_file(heap, offset, length);
}

/* Activation makes all of a block durable, and until then it does not outlive a crash. */
static bool is_only_reserved(struct heap *heap, uint64_t offset, uint64_t length)
{
    struct place place;
    return arena_find(heap, offset, &place) && place.reserved &&
           place.block.kind == KIND_ANONYMOUS &&
           length <= place.block.offset + place.block.size - offset;
}

int heap_persist(struct heap *heap, uint64_t offset, uint64_t length)
{
    int err = heap_enter_to_write(heap);
    if (err || !length)
        return err;
    char *address = heap->base + (int64_t)offset;
    if (heap_contains(heap, offset, length))
        return is_only_reserved(heap, offset, length)
                   ? 0
                   : persist_range(heap, "persist", MEDIA_CHUNKS, offset, address, length);

    struct file_mapping mapping;
    if (!heap_file_mapped(heap, offset, &mapping) ||
        length > mapping.size - (offset - mapping.offset))
        return fail(EINVAL, "the range is not within the heap, or one of its objects");
    return persist_range(heap, "persist file", mapping.file, offset - mapping.offset, address,
                         length);
}

int heap_flush(struct heap *heap)
{
    int err = heap_enter(heap);
    if (!err)
        err = log_flush(heap);
    if (!err && heap->writable)
        err = media_check(&heap->media);

    /* What was asked for has happened. A chunk that cannot go back now stays flagged. */
    if (!err && !holds_table_lock(heap))
        (void)chunks_reclaim(heap);
    return err;
}

bool heap_pending(const struct heap *heap)
{
    return !log_applied(heap, heap->shared->tail) || (heap->writable && heap->shared->any_emptied);
}

uint64_t heap_position(const struct heap *heap)
{
    return heap->shared->tail;
}

bool heap_applied(const struct heap *heap, uint64_t position)
{
    return log_applied(heap, position);
}

int heap_drain(struct heap *heap)
{
    int err = heap_enter(heap);
    return err ? err : log_drain(heap);
}

uint64_t heap_entries_freed(const struct heap *heap)
{
    return heap->shared->entries_freed;
}

void *heap_shared_area(const struct heap *heap)
{
    return heap->shared->upper_area;
}

int heap_sync_all(struct heap *heap)
{
    int err = heap_flush(heap);
    if (err || !heap->writable)
        return err;
    err = log_checkpoint(heap, heap->shared->epoch); /* no replay may undo the raw stores */
    return err < 0 ? err : backing_sync_everything(heap);
}

int heap_set_write_latency(struct heap *heap, uint64_t nanoseconds)
{
    if (nanoseconds > MAX_WRITE_LATENCY_NS)
        return fail(EINVAL, "the added write latency can be at most a second");
    heap->media.latency = nanoseconds;
    return 0;
}

int heap_trim(struct heap *heap)
{
    int err = heap_reap(heap);
    if (!err)
        err = log_flush(heap);
    if (err)
        return err;
    spares_give_up(heap);
    arenas_release(heap, false);
    return chunks_reclaim(heap);
}

static void count_work(const struct heap *heap, struct heap_usage *usage)
{
    for (uint32_t i = 0; i < MEDIA_COUNTERS; i++) {
        usage->commits += heap->media.counters[i].commits;
        usage->syncs += heap->media.counters[i].syncs;
        usage->fences += heap->media.counters[i].fences;
    }
}

int heap_usage(struct heap *heap, struct heap_usage *usage)
{
    int err = heap_enter(heap);
    int mounted = err ? err : role_taken(heap, ROLE_MOUNT);
    int writers = mounted < 0 ? mounted : role_taken(heap, ROLE_WRITER);
    if (writers < 0)
        return writers;

    const struct shared *shared = heap->shared;
    enum log_mode mode =
        writers || (heap->writable && !heap->media.scratch) ? shared->mode : LOG_CLOSED;
    *usage = (struct heap_usage){
        .superblock = heap->superblock,
        .durability = mode_durability(mode),
        .emulated = mode == LOG_PMEM_EMULATED,
        .mounted = mounted || heap->watching,
        .replayed = heap->replayed,
        .trouble = heap->trouble,
        .failure = shared->recovered ? shared->resume.failure : 0,
        .processes = shared->lease_count,
        .wear_delay_ms = shared->wear_delay_ms,
        .chunks = chunk_count(heap),
        .log_epoch = shared->epoch,
    };
    struct map map = chunk_map(heap);
    for (uint32_t chunk = 0; chunk < usage->chunks; chunk++)
        usage->chunks_used += map_state(&map, chunk) != UNIT_FREE;
    for (uint32_t lane = 0; mode != LOG_CLOSED && lane < lane_count(mode); lane++) {
        uint64_t end = mode == LOG_DISK ? shared->tail : shared->resume.applied[lane].position;
        usage->log_bytes += lane_offset(usage->log_epoch, lane, end) - lane_start(lane);
    }
    count_work(heap, usage);
    return 0;
}
