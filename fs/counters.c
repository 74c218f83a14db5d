/* The mount's counters: numbering and queueing update groups, and answering polls and waits.
 *
 * A handle's groups finish in order, so its counters are just serial numbers above a base of its
 * own. Only an unfinished group takes memory, and a client that dies leaves nothing to reclaim. */
#include "fs/counters.h"

#include <stdlib.h>
#include <string.h>
#include <sys/random.h>

#include "fs/reply.h"
#include "heap/clock.h"
#include "objtable/protection.h"

#define PILE_UP_NS NS_PER_MS

/* A wait, or the submission of a group that found no counter free. */
struct waiter {
    struct waiter *next;
    fuse_req_t request;
    const struct handle *handle;
    uint64_t serial;
    bool submitting;
    int result;
};

struct counters {
    pthread_t thread;
    pthread_mutex_t mutex; /* guards the rest, the handles' tallies and the nodes' queues */
    pthread_cond_t wake;
    bool stopping;
    struct node *first, **last; /* those with groups queued */
    struct waiter *waiters;
    unsigned unfinished;
    uint64_t seed, bases;
};

/* The groups that this one still waits for, with itself; or its error. */
static int count_of(const struct handle *handle, uint64_t serial)
{
    const struct tally *tally = &handle->tally;
    if (serial <= tally->durable)
        return 0;
    return tally->error ? tally->error : (int)(serial - tally->durable);
}

/* The counter is the first field of a group, and the kernel copies back only what it is sent. */
static void reply_counter(fuse_req_t request, uint64_t counter)
{
    fuse_reply_ioctl(request, 0, &counter, sizeof counter);
}

static void answer(struct waiter *waiter)
{
    if (waiter->result)
        reply_status(waiter->request, waiter->result);
    else if (waiter->submitting)
        reply_counter(waiter->request, 0);
    else
        fuse_reply_ioctl(waiter->request, 0, NULL, 0);
    free(waiter);
}

static int add_waiter(struct counters *counters, struct waiter wanted)
{
    struct waiter *waiter = malloc(sizeof *waiter);
    if (!waiter)
        return -ENOMEM;
    *waiter = wanted;
    waiter->next = counters->waiters;
    counters->waiters = waiter;
    return 0;
}

/* ---- Requests */

static int check_group(struct server *server, const struct handle *handle,
                       const struct nvh_ioc_group *group)
{
    if (handle->access == O_RDONLY)
        return -EBADF;
    struct object_info info;
    int err = objtable_stat(server->table, handle->node->id, &info);
    if (err)
        return err;
    if (info.flags & OBJECT_ATOMIC) /* nothing of it is durable but by a commit */
        return -EOPNOTSUPP;
    for (uint32_t i = 0; i < group->count; i++)
        if (group->ranges[i].offset + group->ranges[i].length > info.size)
            return -EINVAL;
    if (!(group->flags & NVH_GROUP_STORE))
        return 0;
    uint64_t end = group->store_offset + sizeof(uint64_t);
    return end > info.size
               ? -EINVAL
               : protection_check_unlocked(server->table, info.id, group->store_offset, end);
}

static void enqueue(struct counters *counters, struct update_group *group)
{
    struct node *node = group->handle->node;
    struct group_queue *queue = &node->queue;
    if (!queue->first) {
        queue->last = &queue->first;
        queue->next = NULL;
        *counters->last = node;
        counters->last = &queue->next;
        pthread_cond_signal(&counters->wake);
    }
    *queue->last = group;
    queue->last = &group->next;
    counters->unfinished++;

    /* Between 2^61 and 2^62, so that no counter is 0 or looks negative. */
    struct tally *tally = &group->handle->tally;
    group->serial = ++tally->submitted;
    if (group->serial == 1)
        tally->base = checksum(counters->seed, ++counters->bases, &node->id, sizeof node->id) >> 3 |
                      UINT64_C(1) << 61;
}

int counters_submit(fuse_req_t request, struct handle *handle, const struct nvh_ioc_group *group)
{
    struct server *server = server_of(request);
    int err = check_group(server, handle, group);
    if (err)
        return err;
    size_t size = group->count * sizeof(struct nvh_range);
    struct update_group *queued = malloc(sizeof *queued + size);
    if (!queued)
        return -ENOMEM;
    *queued = (struct update_group){.handle = handle,
                                    .has_store = group->flags & NVH_GROUP_STORE,
                                    .store_offset = group->store_offset,
                                    .store_value = group->store_value,
                                    .count = group->count};
    memcpy(queued->ranges, group->ranges, size);

    struct counters *counters = server->counters;
    const struct tally *tally = &handle->tally;
    pthread_mutex_lock(&counters->mutex);
    bool writes_through = counters->unfinished >= NVH_IOC_COUNTERS;
    err = counters->stopping ? -ESHUTDOWN : tally->error;
    if (!err && writes_through)
        err = add_waiter(counters, (struct waiter){.request = request,
                                                   .handle = handle,
                                                   .serial = tally->submitted + 1,
                                                   .submitting = true});
    if (!err)
        enqueue(counters, queued);
    uint64_t counter = tally->base + tally->submitted;
    pthread_mutex_unlock(&counters->mutex);

    if (err)
        free(queued);
    else if (!writes_through)
        reply_counter(request, counter);
    return err;
}

int counters_check(fuse_req_t request, struct handle *handle, uint64_t counter, bool wait)
{
    struct counters *counters = server_of(request)->counters;
    pthread_mutex_lock(&counters->mutex);
    uint64_t serial = counter ? counter - handle->tally.base : 0;
    bool given = !counter || (serial && serial <= handle->tally.submitted);
    int result = given ? count_of(handle, serial) : -ESTALE;
    bool waits = result > 0 && wait;
    if (waits)
        result = add_waiter(
            counters, (struct waiter){.request = request, .handle = handle, .serial = serial});
    pthread_mutex_unlock(&counters->mutex);

    if (result >= 0 && !waits)
        fuse_reply_ioctl(request, result, NULL, 0);
    return result < 0 ? result : 0;
}

bool counters_adopt(struct server *server, struct handle *handle)
{
    pthread_mutex_lock(&server->counters->mutex);
    handle->tally.released = true;
    bool busy = handle->tally.finished < handle->tally.submitted;
    pthread_mutex_unlock(&server->counters->mutex);
    return busy;
}

/* ---- The background writer */

/* Returns NULL once there are none left and none will come. */
static struct update_group *next_groups(struct counters *counters)
{
    pthread_mutex_lock(&counters->mutex);

    /* Each sync takes a processor from a busy client, and makes it fault on its pages again. So
     * while one file's groups stream in and nobody waits, they pile up for a moment. */
    if (counters->first && counters->last == &counters->first->queue.next && !counters->waiters &&
        !counters->stopping) {
        pthread_mutex_unlock(&counters->mutex);
        clock_pause(PILE_UP_NS);
        pthread_mutex_lock(&counters->mutex);
    }
    while (!counters->first && !counters->stopping)
        pthread_cond_wait(&counters->wake, &counters->mutex);
    struct node *node = counters->first;
    struct update_group *groups = NULL;
    if (node) {
        if (!(counters->first = node->queue.next))
            counters->last = &counters->first;
        groups = node->queue.first;
        node->queue.first = NULL;
    }
    pthread_mutex_unlock(&counters->mutex);
    return groups;
}

static struct waiter *take_satisfied(struct counters *counters)
{
    struct waiter *satisfied = NULL;
    for (struct waiter **link = &counters->waiters; *link;) {
        struct waiter *waiter = *link;
        waiter->result = count_of(waiter->handle, waiter->serial);
        if (waiter->result > 0) {
            link = &waiter->next;
            continue;
        }
        *link = waiter->next;
        waiter->next = satisfied;
        satisfied = waiter;
    }
    return satisfied;
}

/* A group keeps its `handle` only if it was the last that held a released one open. */
static void finish(struct server *server, struct update_group *groups)
{
    struct counters *counters = server->counters;
    pthread_mutex_lock(&counters->mutex);
    for (struct update_group *group = groups; group; group = group->next) {
        struct tally *tally = &group->handle->tally;
        tally->finished = group->serial;
        if (!tally->error && !(tally->error = group->error))
            tally->durable = tally->finished;
        if (!tally->released || tally->finished < tally->submitted)
            group->handle = NULL;
        counters->unfinished--;
    }
    struct waiter *waiters = take_satisfied(counters);
    pthread_mutex_unlock(&counters->mutex);

    for (struct waiter *next; waiters; waiters = next) {
        next = waiters->next;
        answer(waiters);
    }
    for (struct update_group *next; groups; groups = next) {
        next = groups->next;
        if (groups->handle)
            close_handle(server, groups->handle);
        free(groups);
    }
}

static void *write_groups(void *argument)
{
    struct server *server = argument;
    (void)pthread_setname_np(pthread_self(), "nvheap-counters");
    for (struct update_group *groups; (groups = next_groups(server->counters));) {
        groups_carry_out(server, groups->handle->node, groups);
        finish(server, groups);
    }
    return NULL;
}

int counters_start(struct server *server)
{
    struct counters *counters = calloc(1, sizeof *counters);
    if (!counters)
        return fail_errno("cannot make the counters");
    pthread_mutex_init(&counters->mutex, NULL);
    pthread_cond_init(&counters->wake, NULL);
    counters->last = &counters->first;
    server->counters = counters;

    int err = getrandom(&counters->seed, sizeof counters->seed, 0) < 0
                  ? fail_errno("cannot number the counters")
                  : thread_start(&counters->thread, write_groups, server);
    if (err)
        counters->stopping = true;
    return err;
}

void counters_stop(struct server *server)
{
    struct counters *counters = server->counters;
    if (!counters || counters->stopping)
        return;
    pthread_mutex_lock(&counters->mutex);
    counters->stopping = true;
    pthread_cond_signal(&counters->wake);
    pthread_mutex_unlock(&counters->mutex);
    pthread_join(counters->thread, NULL);
}

void counters_destroy(struct server *server)
{
    if (!server->counters)
        return;
    counters_stop(server);
    pthread_cond_destroy(&server->counters->wake);
    pthread_mutex_destroy(&server->counters->mutex);
    free(server->counters);
    server->counters = NULL;
}
