/* The tracker's side of tracking: starting it, taking the marks, asking for pauses, and finding
 * the bytes that they stand for. */
#include "heap/tracker.h"

#include <linux/membarrier.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "heap/files.h"
#include "heap/log.h"
#include "heap/window.h"

#define SMALLEST_GRAIN_ORDER 12U

static bool take_words(_Atomic uint64_t *from, uint64_t *to, size_t count)
{
    uint64_t any = 0;
    for (size_t i = 0; i < count; i++)
        any |= to[i] = from[i] ? atomic_exchange(&from[i], 0) : 0;
    return any != 0;
}

int tracker_begin(struct heap *heap, uint64_t bytes)
{
    struct shared *shared = heap->shared;
    uint64_t other = shared->tracker;
    int err = other ? heap_reap(heap) : 0;
    if (err)
        return err;
    if ((other && shared->leases[lease_slot(other)].ticket == other) ||
        !atomic_compare_exchange_strong(&shared->tracker, &other, heap->ticket))
        return fail(EBUSY, "another snapshot of %s is being taken", heap->path);

    /* With at most a quarter of the bits standing for anything, few stand for two places. */
    uint32_t order = SMALLEST_GRAIN_ORDER;
    while (bytes >> order >> (TRACK_RANGE_ORDER - 2))
        order++;
    shared->track.grain_order = order;
    tracker_pause(heap, PAUSE_NONE);

    /* Writers test for a tracker with no fence. This makes the stores of those who saw none
     * visible. Where it is refused, they have had a system call's time to become so. */
    if (shared->lease_count > 1)
        (void)syscall(SYS_membarrier, MEMBARRIER_CMD_GLOBAL, 0, 0);
    return 0;
}

void tracker_end(struct heap *heap)
{
    tracker_pause(heap, PAUSE_NONE);
    heap->shared->tracker = 0;
}

void tracker_pause(struct heap *heap, enum pause pause)
{
    _Atomic uint32_t *word = &heap->shared->track.pause;
    uint32_t old = *word;
    *word = old - old % PAUSE_LEVELS + PAUSE_LEVELS + pause;
    if (pause < old % PAUSE_LEVELS)
        word_wake(word);
}

int tracker_take(struct heap *heap, struct marks *marks)
{
    struct shared *shared = heap->shared;
    marks->everything = heap_view_is_stale(heap);
    int err = marks->everything ? heap_lock(heap) : 0; /* which brings the view up to date */
    if (!err && marks->everything)
        heap_unlock(heap);
    if (!err)
        err = heap_drain(heap);
    if (!err && shared->recovered)
        err = media_check(&heap->media); /* a record may be half in place for good */
    if (err)
        return err;

    marks->grain_order = shared->track.grain_order;
    bool any = take_words(shared->track.ranges, marks->ranges, TRACK_RANGE_WORDS);
    any |= take_words(shared->track.examine, marks->examine, TRACK_FILE_WORDS);
    any |= take_words(shared->track.whole, marks->whole, TRACK_FILE_WORDS);
    marks->created = atomic_exchange(&shared->track.created, false);
    return any || marks->created || marks->everything;
}

/* The first grain from `grain` on whose bit is `value`, or one that is `limit` or more. */
static uint64_t find_grain(const struct marks *marks, uint64_t file, uint64_t grain, uint64_t limit,
                           bool value)
{
    for (; grain < limit; grain += 64 - grain % 64) {
        uint64_t word = marks->ranges[(track_origin(file) + grain / 64) % TRACK_RANGE_WORDS];
        uint64_t bits = (value ? word : ~word) >> grain % 64;
        if (bits)
            return grain + (uint64_t)__builtin_ctzll(bits);
    }
    return grain;
}

bool marks_next(const struct marks *marks, uint64_t file, uint64_t limit, uint64_t *start,
                uint64_t *end)
{
    uint64_t size = UINT64_C(1) << marks->grain_order % 64;
    uint64_t grains = round_up(limit, size) / size;
    uint64_t first = find_grain(marks, file, round_up(*start, size) / size, grains, true);
    if (first >= grains)
        return false;
    uint64_t after = find_grain(marks, file, first, grains, false);
    *start = first * size;
    *end = after < grains ? after * size : limit;
    return true;
}

int tracker_visit_files(struct heap *heap, int (*visit)(uint64_t file, void *argument),
                        void *argument)
{
    int err = 0;
    for (const struct log_entry *entry = NULL; !err && heap->private_view && heap->deferred_files &&
                                               (entry = record_next(heap->deferred_files, entry));)
        err = entry->type == ENTRY_FILE_CREATE ? visit(entry_file(entry), argument) : 0;
    return err ? err : backing_visit(heap->directory, visit, argument);
}

bool tracker_file_is_behind(struct heap *heap, uint64_t file)
{
    return file == MEDIA_CHUNKS ? heap->private_view
                                : backing_deferred(heap, file, ENTRY_FILE_STORE);
}
