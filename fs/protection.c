/* The ioctls of protection. A change needs the kernel's dirty pages first and a wait can be long,
 * so no handler does either: one thread takes them, and the invalidations, in order. */
#include "fs/protection.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/queue.h>

#include "fs/coherence.h"
#include "fs/keeper.h"
#include "fs/log.h"
#include "fs/reply.h"
#include "heap/clock.h"
#include "objtable/protection.h"

#define STRIPES 64U
#define POLL_NS (5 * NS_PER_MS)

struct job {
    STAILQ_ENTRY(job) link;
    fuse_req_t request; /* NULL for the invalidation after a refused write */
    struct node *node;  /* referred to */
    unsigned command;
    uint64_t deadline; /* of a wait, in nanoseconds, or 0 */
    union ioctl_argument argument;
};

STAILQ_HEAD(jobs, job);

struct protections {
    pthread_t thread;
    bool running;
    pthread_rwlock_t stripes[STRIPES];
    pthread_mutex_t mutex; /* guards the rest */
    pthread_cond_t wake;
    struct jobs jobs;
    bool stopping;
};

/* Ranges that touch are reported as one. */
static void list_ranges(const struct protection *protection, struct nvh_ioc_protection *state)
{
    state->count = state->total = 0;
    for (size_t i = 0; i < protection->count;) {
        struct nvh_range range = {protection->ranges[i].offset, 0};
        for (; i < protection->count && protection->ranges[i].offset == range.offset + range.length;
             i++)
            range.length += protection->ranges[i].length;
        state->total++;
        if (range.offset + range.length > state->start && state->count < NVH_PROTECT_RANGES)
            state->ranges[state->count++] = range;
    }
}

static int describe(struct server *server, struct node *node, struct nvh_ioc_protection *state)
{
    struct protection protection;
    int err = objtable_protection(server->table, node->id, &protection);
    if (err)
        return err;
    list_ranges(&protection, state);
    free(protection.ranges);

    int bypassers = !state->total          ? 0
                    : node_is_direct(node) ? BYPASS_DIRECT
                                           : objtable_bypassers(server->table, node->id);
    if (bypassers < 0)
        return bypassers;
    state->level = !state->total                  ? NVH_LEVEL_NONE
                   : (bypassers & BYPASS_LIBRARY) ? NVH_LEVEL_CHECKED_LIBRARY
                   : bypassers                    ? NVH_LEVEL_CHECKED
                                                  : NVH_LEVEL_ENFORCED;
    return 0;
}

static void answer(fuse_req_t request, int err, unsigned command, const void *argument)
{
    if (err)
        reply_status(request, err);
    else
        fuse_reply_ioctl(request, 0, argument, _IOC_SIZE(command));
}

static pthread_rwlock_t *stripe_of(struct server *server, uint64_t id)
{
    return &server->protections->stripes[id % STRIPES];
}

void protection_hold(struct server *server, uint64_t id)
{
    pthread_rwlock_rdlock(stripe_of(server, id));
}

void protection_let_go(struct server *server, uint64_t id)
{
    pthread_rwlock_unlock(stripe_of(server, id));
}

static int apply(struct server *server, const struct job *job)
{
    const struct nvh_ioc_protect *batch = &job->argument.protect;
    struct protected_range ranges[NVH_PROTECT_RANGES];
    for (uint32_t i = 0; i < batch->count; i++)
        ranges[i] = (struct protected_range){batch->ranges[i].offset, batch->ranges[i].length, 0};

    struct node *node = job->node;
    int err;
    pthread_rwlock_wrlock(stripe_of(server, node->id));
    pthread_rwlock_wrlock(&node->lock);
    if (batch->flags & NVH_UNPROTECT_ALL)
        err = objtable_unprotect_all(server->table, node->id);
    else
        CHANGE(server, err,
               objtable_protect(server->table, node->id, ranges, batch->count,
                                job->command == NVH_IOC_PROTECT));
    pthread_rwlock_unlock(&node->lock);
    pthread_rwlock_unlock(stripe_of(server, node->id));
    return err;
}

/* The caller's open file keeps the object pinned. Pages that it stored to while they were
 * protected are judged before they are unprotected. */
static int change(struct server *server, struct job *job)
{
    struct nvh_ioc_protect *batch = &job->argument.protect;
    bool may_be_dirty = node_may_be_dirty(job->node);
    int err = 0;
    if (may_be_dirty && !batch->count)
        err = coherence_drop_pages(server, job->node->id, 0, 0);
    for (uint32_t i = 0; may_be_dirty && !err && i < batch->count; i++)
        err = coherence_drop_pages(server, job->node->id, batch->ranges[i].offset,
                                   batch->ranges[i].length);
    if (!err)
        err = apply(server, job);
    if (err)
        return err;

    /* The change has happened, whether or not the level can be learnt. */
    struct nvh_ioc_protection state = {0};
    batch->level = describe(server, job->node, &state) ? NVH_LEVEL_CHECKED : state.level;
    return 0;
}

/* Returns 1 if it must go on. */
static int poll_wait(struct server *server, struct job *job, bool stopping)
{
    struct nvh_ioc_protection *state = &job->argument.protection;
    int err = describe(server, job->node, state);
    if (err || state->level == NVH_LEVEL_NONE || state->level == NVH_LEVEL_ENFORCED)
        return err;
    if (job->deadline && clock_nanoseconds() >= job->deadline)
        return -ETIMEDOUT;
    if (fuse_req_interrupted(job->request))
        return -EINTR;
    return stopping ? -ESHUTDOWN : 1;
}

static void run_job(struct server *server, struct job *job, bool stopping, struct jobs *waits)
{
    if (!job->request) {
        if (coherence_drop_pages(server, job->node->id, 0, 0) && !stopping)
            log_problem("cannot drop the pages of a refused write from the kernel's cache");
        job->node->refusals--;
    } else {
        int result = job->command == NVH_IOC_PROTECTION_WAIT ? poll_wait(server, job, stopping)
                                                             : change(server, job);
        if (result > 0) {
            STAILQ_INSERT_TAIL(waits, job, link);
            return;
        }
        answer(job->request, result, job->command, &job->argument);
    }
    node_put(server, job->node);
    free(job);
}

/* The waits that are not over go back into the queue after a pause, or with the next job. */
static void *run_jobs(void *argument)
{
    struct server *server = argument;
    struct protections *all = server->protections;
    struct jobs waits = STAILQ_HEAD_INITIALIZER(waits);
    uint64_t due = 0;
    pthread_mutex_lock(&all->mutex);
    while (!all->stopping || !STAILQ_EMPTY(&all->jobs) || !STAILQ_EMPTY(&waits)) {
        if (all->stopping || clock_nanoseconds() >= due) {
            STAILQ_CONCAT(&all->jobs, &waits);
            due = clock_nanoseconds() + POLL_NS;
        }
        struct job *job = STAILQ_FIRST(&all->jobs);
        if (job) {
            bool stopping = all->stopping;
            STAILQ_REMOVE_HEAD(&all->jobs, link);
            pthread_mutex_unlock(&all->mutex);
            run_job(server, job, stopping, &waits);
            pthread_mutex_lock(&all->mutex);
        } else if (STAILQ_EMPTY(&waits)) {
            pthread_cond_wait(&all->wake, &all->mutex);
        } else {
            struct timespec end = timespec_of(due);
            pthread_cond_clockwait(&all->wake, &all->mutex, CLOCK_MONOTONIC, &end);
        }
    }
    pthread_mutex_unlock(&all->mutex);
    return NULL;
}

static bool invalidation_queued(const struct protections *all, const struct node *node)
{
    for (const struct job *job = STAILQ_FIRST(&all->jobs); job; job = STAILQ_NEXT(job, link))
        if (job->node == node && !job->request)
            return true;
    return false;
}

/* Queues a copy of the job, for the object's node. */
static int submit(struct server *server, uint64_t id, const struct job *model)
{
    struct protections *all = server->protections;
    struct job *job = malloc(sizeof *job);
    struct node *node = job ? node_get(server, id) : NULL;
    if (!node) {
        free(job);
        return -ENOMEM;
    }
    *job = *model;
    job->node = node;

    pthread_mutex_lock(&all->mutex);
    int err = all->stopping ? -ESHUTDOWN : 0;
    bool queued = !err && (job->request || !invalidation_queued(all, node));
    if (queued) {
        node->refusals += !job->request;
        STAILQ_INSERT_TAIL(&all->jobs, job, link);
        pthread_cond_signal(&all->wake);
    }
    pthread_mutex_unlock(&all->mutex);
    if (!queued) {
        node_put(server, node);
        free(job);
    }
    return err;
}

void protection_refused(struct server *server, struct node *node)
{
    if (submit(server, node->id, &(struct job){0}) == -ENOMEM)
        log_problem("no memory to drop the pages of a refused write from the kernel's cache");
}

/* ---- Requests */

static int check_object(fuse_req_t request, uint64_t id, bool must_own)
{
    struct object_info info;
    int err = objtable_stat(server_of(request)->table, id, &info);
    uid_t caller = fuse_req_ctx(request)->uid;
    if (!err && must_own && caller != 0 && caller != info.uid)
        return -EPERM;
    if (err || S_ISREG(info.mode))
        return err;
    return S_ISDIR(info.mode) ? -EISDIR : -EINVAL;
}

static int query(struct server *server, uint64_t id, struct nvh_ioc_protection *state)
{
    struct node *node = node_get(server, id);
    if (!node)
        return -ENOMEM;
    int err = describe(server, node, state);
    node_put(server, node);
    return err;
}

/* A descriptor that is itself direct would wait for its own closing. */
static int check_wait(struct server *server, uint64_t id, const struct handle *handle,
                      struct job *job)
{
    struct nvh_ioc_protection *state = &job->argument.protection;
    job->deadline = state->timeout_ms ? clock_nanoseconds() + state->timeout_ms * NS_PER_MS : 0;
    if (!handle || handle->node->id != id || !node_is_direct(handle->node))
        return 0;
    int err = query(server, id, state);
    return !err && state->total ? -EDEADLK : err;
}

int protection_ioctl(fuse_req_t request, uint64_t id, const struct handle *handle, unsigned command,
                     const union ioctl_argument *argument)
{
    struct server *server = server_of(request);
    struct job job = {.request = request, .command = command, .argument = *argument};
    bool changes = command == NVH_IOC_PROTECT || command == NVH_IOC_UNPROTECT;
    uint64_t other = changes ? 0 : argument->protection.object;
    id = other ? other : id;

    int err = changes && !heap_writable(server->heap) ? -EROFS
                                                      : check_object(request, id, changes || other);
    if (!err && changes && (!handle || handle->access == O_RDONLY))
        err = -EBADF;
    if (!err && command == NVH_IOC_PROTECTION_WAIT)
        err = check_wait(server, id, handle, &job);
    if (err)
        return err;
    if (command != NVH_IOC_PROTECTION)
        return submit(server, id, &job);
    answer(request, query(server, id, &job.argument.protection), command, &job.argument);
    return 0;
}

/* ---- The thread */

int protection_start(struct server *server)
{
    struct protections *all = calloc(1, sizeof *all);
    if (!all)
        return fail_errno("cannot start serving protection");
    for (unsigned i = 0; i < STRIPES; i++)
        all->stripes[i] = (pthread_rwlock_t)PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
    pthread_mutex_init(&all->mutex, NULL);
    pthread_cond_init(&all->wake, NULL);
    STAILQ_INIT(&all->jobs);
    server->protections = all;

    int err = thread_start(&all->thread, run_jobs, server);
    all->running = !err;
    return err;
}

void protection_stop(struct server *server)
{
    struct protections *all = server->protections;
    if (!all || !all->running)
        return;
    pthread_mutex_lock(&all->mutex);
    all->stopping = true;
    pthread_cond_signal(&all->wake);
    pthread_mutex_unlock(&all->mutex);
    pthread_join(all->thread, NULL);
    all->running = false;
}

void protection_destroy(struct server *server)
{
    if (!server->protections)
        return;
    protection_stop(server);
    pthread_cond_destroy(&server->protections->wake);
    pthread_mutex_destroy(&server->protections->mutex);
    free(server->protections);
    server->protections = NULL;
}
