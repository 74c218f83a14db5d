/* A handle's counters: their lifetime, their numbers, and checking and waiting for them. */
#include <inttypes.h>
#include <limits.h>
#include <stdlib.h>
#include <time.h>

#include "clc/clc.h"
#include "clc/state.h"
#include "heap/clock.h"

/* ---- Lifetime */

static void free_counters(struct counters *counters)
{
    for (size_t i = 0; counters && i < counters->used; i++)
        group_drop_items(&counters->groups[i]);
    free(counters);
}

/* Never 0, and unlike that of another handle but for one time in a million. */
static uint64_t draw_tag(const nvh_heap *handle)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    uint64_t hash = checksum(heap_seed(handle->heap), heap_ticket(handle->heap), &now, sizeof now);
    return (1 + hash % (UINT64_MAX >> COUNTER_TAG_SHIFT)) << COUNTER_TAG_SHIFT;
}

/* The groups that a forked child inherits are its parent's to finish. */
static int open_counters(nvh_heap *handle, void *inherited, void **state)
{
    struct counters *counters = calloc(1, sizeof *counters);
    if (!counters)
        return fail(ENOMEM, "no memory for the counters");
    counters->handle = handle;
    counters->tag = draw_tag(handle);
    counters->lock = (pthread_mutex_t)PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP;
    counters->work = counters->progress = (pthread_cond_t)PTHREAD_COND_INITIALIZER;
    STAILQ_INIT(&counters->free);
    STAILQ_INIT(&counters->queue);

    int err = writer_start(counters);
    free_counters(err ? counters : inherited);
    if (!err)
        *state = counters;
    return err;
}

/* At a close, callbacks may still be ending groups of their own. */
static void drain_counters(void *state, bool closing)
{
    struct counters *counters = state;
    if (counters->finished == counters->ended || writer_is_caller(counters))
        return;
    pthread_mutex_lock(&counters->lock);
    for (uint64_t last = counters->ended; counters->finished < (closing ? counters->ended : last);)
        pthread_cond_wait(&counters->progress, &counters->lock);
    pthread_mutex_unlock(&counters->lock);
}

static int close_counters(nvh_heap *handle, void *state, bool inherited)
{
    (void)handle;
    struct counters *counters = state;
    int err = 0;
    if (!inherited) {
        pthread_mutex_lock(&counters->lock);
        counters->closing = true;
        writer_wake(counters);
        pthread_mutex_unlock(&counters->lock);
        pthread_join(counters->writer, NULL);
        err = counters_failure(counters);
    }
    free_counters(counters);
    return err;
}

int counters_lock(nvh_heap *handle, struct counters **counters)
{
    static const struct extension_type type = {
        .open = open_counters, .close = close_counters, .drain = drain_counters};
    void *state;
    int err = handle_extension(handle, EXTENSION_COUNTERS, &type, &state);
    if (err)
        return err;
    *counters = state;
    pthread_mutex_lock(&(*counters)->lock);
    return 0;
}

int counters_failure(const struct counters *counters)
{
    if (!counters->failure)
        return 0;
    return fail(-counters->failure, "an update group failed, and no later one can be made: %s",
                counters->failure_message);
}

/* ---- Numbers */

static bool was_given(const struct counters *counters, uint64_t counter)
{
    uint64_t serial = counter & COUNTER_SERIAL_MASK;
    if (counter & COUNTER_OF_LOG)
        return serial && serial <= counters->round + counters->flush_wanted;
    return serial % NVH_COUNTERS < counters->used &&
           serial <= counters->groups[serial % NVH_COUNTERS].serial;
}

int counters_find(struct counters *counters, uint64_t counter, struct group **group)
{
    uint64_t serial = counter & COUNTER_SERIAL_MASK;
    if (counter >> COUNTER_TAG_SHIFT != counters->tag >> COUNTER_TAG_SHIFT)
        return fail(ESTALE, "%#" PRIx64 " is not a counter of this handle and process", counter);
    if (!was_given(counters, counter))
        return fail(EINVAL, "%#" PRIx64 " has never been a counter", counter);

    *group = &counters->groups[serial % NVH_COUNTERS];
    if (counter & COUNTER_OF_LOG || (*group)->state == GROUP_FREE ||
        ((*group)->serial & COUNTER_SERIAL_MASK) != serial)
        *group = NULL;
    return 0;
}

/* A round that is under way may have flushed already, so it takes the next one. */
int counter_after_log(nvh_heap *heap, uint64_t *counter)
{
    *counter = 0;
    if (!heap_pending(heap->heap))
        return 0;
    struct counters *counters;
    int err = counters_lock(heap, &counters);
    if (err)
        return err;
    counters->flush_wanted = true;
    writer_wake(counters);
    *counter = counters->tag | COUNTER_OF_LOG | (counters->round + 1);
    pthread_mutex_unlock(&counters->lock);
    return 0;
}

/* ---- Checking and waiting */

static int check(struct counters *counters, uint64_t counter, struct group **group)
{
    int err = counters_find(counters, counter, group);
    if (err)
        return err;
    if (counter & COUNTER_OF_LOG && (counter & COUNTER_SERIAL_MASK) > counters->round_flushed)
        return counters->failure ? counters_failure(counters) : 1;
    if (!*group)
        return 0;

    bool ended = (*group)->state == GROUP_ENDED;
    if (ended && (*group)->place <= counters->finished)
        return counters_failure(counters);
    uint64_t left = (*group)->actions;
    if (!ended || (*group)->place > counters->persisted)
        left += (*group)->lines;
    return left > INT_MAX ? INT_MAX : (int)left + !left;
}

static int await_progress(struct counters *counters, const struct timespec *deadline)
{
    if (writer_is_caller(counters))
        return fail(EDEADLK, "a callback cannot wait for the groups that it is holding up");
    if (!deadline)
        pthread_cond_wait(&counters->progress, &counters->lock);
    else if (pthread_cond_clockwait(&counters->progress, &counters->lock, CLOCK_MONOTONIC,
                                    deadline) == ETIMEDOUT)
        return fail(ETIMEDOUT, "the counter did not reach zero in time");
    return 0;
}

int counters_await_ended(struct counters *counters)
{
    int err = 0;
    for (uint64_t last = counters->ended; !err && counters->finished < last;)
        err = await_progress(counters, NULL);
    return err ? err : counters_failure(counters);
}

/* What check gives once the counter is at zero or the time is up. With no `timeout_ms`, at once. */
static int check_after(nvh_heap *heap, uint64_t counter, const int *timeout_ms)
{
    if (!counter)
        return 0;
    struct counters *counters;
    int result = counters_lock(heap, &counters);
    if (result)
        return result;

    bool timed = timeout_ms && *timeout_ms >= 0;
    const struct timespec deadline =
        timed ? clock_deadline((unsigned)*timeout_ms) : (struct timespec){0};
    struct group *group;
    int err = 0;
    while ((result = check(counters, counter, &group)) > 0 && timeout_ms && !err) {
        if (group && group->state == GROUP_OPEN)
            err = fail(EBUSY, "the counter's group is still open; end it before waiting");
        else
            err = await_progress(counters, timed ? &deadline : NULL);
    }
    pthread_mutex_unlock(&counters->lock);
    return result > 0 && err ? err : result;
}

int nvh_scheck(nvh_heap *heap, uint64_t counter)
{
    return heap ? check_after(heap, counter, NULL) : null_argument(__func__);
}

int nvh_swait(nvh_heap *heap, uint64_t counter, int timeout_ms)
{
    return heap ? check_after(heap, counter, &timeout_ms) : null_argument(__func__);
}
