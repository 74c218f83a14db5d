/* Spare chunks. An empty chunk goes back to the file system at once, unless the heap has lately had
 * to take new chunks just after giving some back. Then it keeps as many as it has missed, each for
 * about a second, since fresh pages cost more than all else in an allocation. On a disk they cost
 * little beside a sync, and none is kept.
 *
 * All of this is hints. A count that a death leaves wrong is put right by the next review. Spares
 * that a crash has hidden are looked for at close, when idle, or when space runs out. */
#include "heap/chunk.h"
#include "heap/wear.h"

#define KEEP_MS 1000U
#define MISSED_WITHIN_MS 100U
#define MOST_SPARES 256U

/* A spare that an arena has scanned no longer counts. It may still be empty, so a review looks. */
enum { NOT_SPARE, KEPT, SCANNED };

void spares_note_growth(struct heap *heap)
{
    struct shared *shared = heap->shared;
    if (shared->mode != LOG_DISK && shared->spares_allowed < MOST_SPARES && shared->given_back &&
        clock_milliseconds() - shared->given_back < MISSED_WITHIN_MS)
        shared->spares_allowed++;
}

static void count_down(_Atomic uint32_t *count)
{
    for (uint32_t old = *count; old && !atomic_compare_exchange_weak(count, &old, old - 1);)
        continue;
}

void spares_note_use(struct heap *heap, uint32_t chunk)
{
    _Atomic uint8_t *spare = &heap->shared->hints[chunk].spare;
    if (*spare == KEPT && atomic_compare_exchange_strong(spare, &(uint8_t){KEPT}, SCANNED))
        count_down(&heap->shared->spares);
}

bool spares_keep(struct heap *heap, uint32_t chunk)
{
    struct shared *shared = heap->shared;
    struct chunk_hint *hint = &shared->hints[chunk];
    uint64_t now = clock_milliseconds();
    uint32_t periods = 2 + KEEP_MS / (shared->wear_delay_ms + WEAR_CLOCK_SLACK_MS);
    spares_note_use(heap, chunk);
    if (wear_period(heap) - hint->freed > periods) {
        count_down(&shared->spares_allowed);
        return false;
    }
    if (shared->spares >= shared->spares_allowed) {
        shared->given_back = now;
        return false;
    }
    shared->spares++;
    hint->spare = KEPT;
    if (!shared->spares_due)
        shared->spares_due = now + KEEP_MS;
    return true;
}

static void flag_all(struct heap *heap)
{
    struct shared *shared = heap->shared;
    shared->spares_due = 0;
    shared->spares = 0;
    for (uint32_t chunk = 0; chunk < shared->chunk_count; chunk++) {
        if (shared->hints[chunk].spare && atomic_exchange(&shared->hints[chunk].spare, NOT_SPARE))
            chunk_flag_emptied(heap, chunk);
    }
}

void spares_review(struct heap *heap)
{
    if (clock_milliseconds() >= heap->shared->spares_due)
        flag_all(heap);
}

void spares_give_up(struct heap *heap)
{
    struct shared *shared = heap->shared;
    shared->spares_allowed = 0;
    if (shared->spares_due)
        flag_all(heap);
    if (shared->spares_unknown) {
        for (uint32_t chunk = 1; chunk < shared->chunk_count; chunk++)
            chunk_flag_emptied(heap, chunk);
        shared->spares_unknown = false;
    }
}
