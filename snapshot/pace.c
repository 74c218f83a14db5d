/* Decides when writers are asked to pause. A copy ends with a pass during which nothing changed.
 *
 * While passes get shorter, nobody is asked. Then those who sync direct files are, since each such
 * sync costs a whole file. Then all are, in slices with rests between, and the rests shrink to
 * nothing. So writers are slowed just until the copy gains on them. */
#include "heap/lock.h"
#include "heap/tracker.h"
#include "snapshot/internal.h"

#define SLICE_MS 100U
#define FIRST_REST_MS 100U
#define SHORT_PASS_MS (SLICE_MS / 4)

/* A pause that has had no rest for so long, and so many passes, is not being heeded. */
#define HOPELESS_MS 30000U
#define HOPELESS_PASSES 20U

static void note_pause(struct pace *pace, uint64_t now)
{
    if (pace->pause == PAUSE_ALL && !pace->resting &&
        now - pace->since > pace->progress->longest_pause_ms)
        pace->progress->longest_pause_ms = now - pace->since;
}

int pace_step(struct pace *pace)
{
    uint64_t now = clock_milliseconds();
    if (pace->pause == PAUSE_ALL &&
        (pace->resting ? now - pace->since >= pace->rest_ms
                       : now - pace->since >= SLICE_MS && pace->rest_ms)) {
        note_pause(pace, now);
        pace->has_rested |= pace->resting;
        pace->resting = !pace->resting;
        pace->since = now;
    }
    if (pace->pause != PAUSE_NONE)
        tracker_pause(pace->heap, pace->resting ? PAUSE_UNSEEN_SYNCS : pace->pause);
    return progress_step(pace->progress,
                         pace->progress->passes > 1 ? STAGE_CATCHING_UP : STAGE_COPYING);
}

int pace_next_pass(struct pace *pace)
{
    uint64_t now = clock_milliseconds();
    uint64_t took = now - pace->pass_start;
    uint32_t passes = pace->progress->passes++;
    bool gaining = passes == 1 || took < pace->last_pass_ms - pace->last_pass_ms / 4;
    pace->pass_start = now;
    pace->last_pass_ms = took;

    if (pace->pause == PAUSE_ALL) {
        if (pace->has_rested)
            pace->rest_ms /= 2;
        pace->has_rested = false;
        if (!pace->rest_ms && ++pace->unrested_passes > HOPELESS_PASSES &&
            now - pace->since > HOPELESS_MS)
            return fail(EAGAIN, "%s changes faster than it can be copied; try a faster target",
                        heap_path(pace->heap));
    } else if (passes && (took <= SHORT_PASS_MS || !gaining)) {
        bool first_try = took > SHORT_PASS_MS && pace->pause == PAUSE_NONE;
        pace->pause = first_try ? PAUSE_UNSEEN_SYNCS : PAUSE_ALL;
        pace->last_pass_ms = UINT64_MAX; /* the next pass has what came before this pause */
        pace->rest_ms = FIRST_REST_MS;
        pace->since = now;
    }
    return 0;
}

void pace_end(struct pace *pace)
{
    note_pause(pace, clock_milliseconds());
}
