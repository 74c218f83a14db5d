/* The housekeeping thread. While the mount is changing it ticks, and flushes every five seconds.
 * Once a tick has passed quietly with nothing left to flush, it tidies up and sleeps with no timer,
 * unless another process pins a removed object: that process's death would tell nobody. */
#include "fs/keeper.h"

#include <malloc.h>
#include <stdlib.h>

#include "fs/log.h"
#include "fs/nodes.h"
#include "heap/clock.h"

#define TICK_MS 250
#define FLUSH_TICKS 20
#define SWEEP_MS 2000
#define FOREVER 0

/* Freeing this much is worth a sync of its own. */
#define PROMPT_BYTES (UINT64_C(16) << 20)

struct keeper {
    pthread_t thread;
    pthread_mutex_t mutex;
    pthread_cond_t wake;
    bool stopping;
    atomic_bool changed, freed_any;
    atomic_uint_least64_t freed_bytes; /* since the last flush */
};

static void check(int err)
{
    if (err)
        log_problem("%s", error_message());
}

static void flush(struct server *server)
{
    server->keeper->freed_bytes = 0;
    check(heap_flush(server->heap));
}

void keeper_sweep(struct server *server)
{
    struct objtable_usage usage;
    if (!server->keeper || objtable_usage(server->table, &usage) || usage.nameless == 0)
        return;
    check(objtable_sweep(server->table));
    uint64_t before = usage.nameless;
    if (objtable_usage(server->table, &usage) == 0 && usage.nameless < before)
        keeper_freed(server, PROMPT_BYTES);
}

void keeper_reclaim(struct server *server)
{
    if (!server->keeper)
        return;
    check(objtable_sweep(server->table));
    flush(server);
    check(heap_trim(server->heap));
}

void keeper_changed(struct server *server)
{
    struct keeper *keeper = server->keeper;
    if (!keeper || keeper->changed || atomic_exchange(&keeper->changed, true))
        return;
    pthread_mutex_lock(&keeper->mutex);
    pthread_cond_signal(&keeper->wake);
    pthread_mutex_unlock(&keeper->mutex);
}

void keeper_freed(struct server *server, uint64_t bytes)
{
    struct keeper *keeper = server->keeper;
    if (!keeper)
        return;
    keeper->freed_any = true;
    if (atomic_fetch_add(&keeper->freed_bytes, bytes) + bytes >= PROMPT_BYTES)
        flush(server);
    keeper_changed(server);
}

/* Sleeps for that long, or until a change if `until_change`. False if the keeper is to stop. */
static bool rest(struct keeper *keeper, unsigned milliseconds, bool until_change)
{
    struct timespec end = clock_deadline(milliseconds);
    pthread_mutex_lock(&keeper->mutex);
    int timed_out = 0;
    while (!keeper->stopping && !timed_out && !(until_change && keeper->changed))
        timed_out = milliseconds == FOREVER ? pthread_cond_wait(&keeper->wake, &keeper->mutex)
                                            : pthread_cond_clockwait(&keeper->wake, &keeper->mutex,
                                                                     CLOCK_MONOTONIC, &end);
    bool go_on = !keeper->stopping;
    pthread_mutex_unlock(&keeper->mutex);
    return go_on;
}

/* Returns when the mount has gone quiet. Someone who has just removed files is watching for the
 * space, so then the last flush does not wait for its turn. */
static void follow_changes(struct server *server)
{
    struct keeper *keeper = server->keeper;
    for (unsigned tick = 1; rest(keeper, TICK_MS, false); tick++) {
        bool quiet = !atomic_exchange(&keeper->changed, false);
        bool due = tick % FLUSH_TICKS == 0;
        if (quiet && (atomic_exchange(&keeper->freed_any, false) || due))
            return;
        if (quiet && !heap_pending(server->heap))
            return;
        if (due)
            flush(server);
    }
}

static bool others_pin_nameless(struct server *server)
{
    struct objtable_usage usage;
    return objtable_usage(server->table, &usage) == 0 && usage.nameless > 0 &&
           usage.nameless > nodes_count_nameless(server);
}

static void *keep(void *argument)
{
    struct server *server = argument;
    struct keeper *keeper = server->keeper;
    while (rest(keeper, others_pin_nameless(server) ? SWEEP_MS : FOREVER, true)) {
        if (keeper->changed)
            follow_changes(server);
        keeper_reclaim(server);
        heap_shed_pages(server->heap);
        malloc_trim(0);
    }
    return NULL;
}

static void destroy(struct server *server)
{
    pthread_cond_destroy(&server->keeper->wake);
    pthread_mutex_destroy(&server->keeper->mutex);
    free(server->keeper);
    server->keeper = NULL;
}

int keeper_start(struct server *server)
{
    if (!heap_writable(server->heap))
        return 0;
    struct keeper *keeper = calloc(1, sizeof *keeper);
    if (!keeper)
        return fail_errno("cannot start housekeeping");

    pthread_cond_init(&keeper->wake, NULL);
    pthread_mutex_init(&keeper->mutex, NULL);
    keeper->changed = true; /* opening the table may have left something to flush */
    server->keeper = keeper;

    int err = thread_start(&keeper->thread, keep, server);
    if (err)
        destroy(server);
    return err;
}

void keeper_stop(struct server *server)
{
    struct keeper *keeper = server->keeper;
    if (!keeper)
        return;
    pthread_mutex_lock(&keeper->mutex);
    keeper->stopping = true;
    pthread_cond_signal(&keeper->wake);
    pthread_mutex_unlock(&keeper->mutex);
    pthread_join(keeper->thread, NULL);
    destroy(server);
}
