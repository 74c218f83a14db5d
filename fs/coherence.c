/* Invalidates the kernel's caches. An invalidation waits for other requests to be answered, so no
 * handler makes one: one thread acts on the library's notices, and another finishes fsyncs. They
 * are two because dropping a name waits for a directory, whose holder may be in an fsync. */
#include "fs/coherence.h"

#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fs/guard.h"
#include "fs/keeper.h"
#include "fs/log.h"
#include "fs/reply.h"
#include "heap/notice.h"

#define WITH_PAGES 0
#define ATTRIBUTES_ONLY (-1)

/* An invalidation that is due, and what waits for it. */
struct refresh {
    struct refresh *next;
    uint64_t id;
    void (*then)(struct server *server, void *argument);
    void *argument;
};

struct coherence {
    pthread_t listener, refresher;
    bool listening, refreshing;
    pthread_mutex_t mutex; /* guards the rest */
    pthread_cond_t wake;
    struct refresh *first, **last;
    bool stopping;
};

/* It is no failure if the kernel has nothing cached, or the mount has gone. */
static void check(int err)
{
    if (err && err != -ENOENT && err != -ENOTCONN && err != -ENODEV && err != -ENOSYS)
        log_problem("cannot invalidate the kernel's cache: %s", strerror(-err));
}

/* Dirty pages are written back before they are dropped. */
static void invalidate(struct server *server, uint64_t id, off_t extent)
{
    if (extent == WITH_PAGES)
        guard_ensure(server);
    check(fuse_lowlevel_notify_inval_inode(server->session, id, extent, 0));
}

int coherence_drop_pages(struct server *server, uint64_t id, uint64_t offset, uint64_t length)
{
    guard_ensure(server);
    int err = fuse_lowlevel_notify_inval_inode(server->session, id, (off_t)offset, (off_t)length);
    return err == -ENOENT ? 0 : err;
}

bool coherence_connected(struct server *server)
{
    struct pollfd device = {.fd = fuse_session_fd(server->session)};
    return TEMP_FAILURE_RETRY(poll(&device, 1, 0)) == 0;
}

/* Tracking starts first, so that every page that is cached after the invalidation has a twin. If
 * there is no node, the next open will find the object fixed. */
static void share(struct server *server, uint64_t id)
{
    struct node *node = node_find(server, id);
    if (!node)
        return;
    pthread_rwlock_wrlock(&node->lock);
    node->shared = true;
    bool cached = node->backing_id == 0;
    pthread_rwlock_unlock(&node->lock);
    invalidate(server, id, cached ? WITH_PAGES : ATTRIBUTES_ONLY);
    node_put(server, node);
}

static void drop_name(struct server *server, const struct notice *notice)
{
    guard_ensure(server);
    check(fuse_lowlevel_notify_inval_entry(server->session, notice->directory, notice->name,
                                           strnlen(notice->name, OBJECT_NAME_MAX)));
    invalidate(server, notice->object, ATTRIBUTES_ONLY);
    keeper_changed(server); /* its remover may not be the last to pin it */
}

static void *listen_to_library(void *argument)
{
    struct server *server = argument;
    struct notice notice;
    int err;
    while ((err = heap_notice_next(server->heap, &notice)) == 0) {
        notice.name[OBJECT_NAME_MAX] = '\0';
        if (notice.type == NOTICE_NAME)
            drop_name(server, &notice);
        else if (notice.type == NOTICE_SHARED)
            share(server, notice.object);
        else
            invalidate(server, notice.object, ATTRIBUTES_ONLY);
        heap_notice_done(server->heap);
    }
    if (err != -ECANCELED)
        log_problem("%s", error_message());
    return NULL;
}

/* Returns NULL once there is none left and none will come. */
static struct refresh *next_refresh(struct coherence *coherence)
{
    pthread_mutex_lock(&coherence->mutex);
    while (!coherence->first && !coherence->stopping)
        pthread_cond_wait(&coherence->wake, &coherence->mutex);
    struct refresh *refresh = coherence->first;
    if (refresh && !(coherence->first = refresh->next))
        coherence->last = &coherence->first;
    pthread_mutex_unlock(&coherence->mutex);
    return refresh;
}

static void *run_refreshes(void *argument)
{
    struct server *server = argument;
    struct refresh *refresh;
    while ((refresh = next_refresh(server->coherence))) {
        invalidate(server, refresh->id, WITH_PAGES);
        refresh->then(server, refresh->argument);
        free(refresh);
    }
    return NULL;
}

int coherence_invalidate_then(struct server *server, uint64_t id,
                              void (*then)(struct server *server, void *argument), void *argument)
{
    struct refresh *refresh = malloc(sizeof *refresh);
    if (!refresh)
        return -ENOMEM;
    *refresh = (struct refresh){.id = id, .then = then, .argument = argument};

    struct coherence *coherence = server->coherence;
    pthread_mutex_lock(&coherence->mutex);
    bool queued = !coherence->stopping;
    if (queued) {
        *coherence->last = refresh;
        coherence->last = &refresh->next;
        pthread_cond_signal(&coherence->wake);
    }
    pthread_mutex_unlock(&coherence->mutex);
    if (!queued)
        free(refresh);
    return queued ? 0 : -ESHUTDOWN;
}

static void answer_fsync(struct server *server, void *request)
{
    (void)server;
    reply_status(request, 0);
}

void coherence_reply_synced(fuse_req_t request, struct node *node)
{
    pthread_rwlock_rdlock(&node->lock);
    bool stale = node->shared && node->backing_id == 0;
    pthread_rwlock_unlock(&node->lock);
    int err =
        stale ? coherence_invalidate_then(server_of(request), node->id, answer_fsync, request) : 0;
    if (!stale || err)
        reply_status(request, err == -ESHUTDOWN ? 0 : err);
}

static void write_back(struct server *server, struct node *node, void *unused)
{
    (void)unused;
    if (node_may_be_dirty(node))
        invalidate(server, node->id, WITH_PAGES);
}

void coherence_write_back(struct server *server)
{
    nodes_visit(server, write_back, NULL);
}

int coherence_start(struct server *server)
{
    struct coherence *coherence = calloc(1, sizeof *coherence);
    if (!coherence)
        return fail_errno("cannot start listening to the library");
    pthread_mutex_init(&coherence->mutex, NULL);
    pthread_cond_init(&coherence->wake, NULL);
    coherence->last = &coherence->first;
    server->coherence = coherence;

    int err = thread_start(&coherence->refresher, run_refreshes, server);
    coherence->refreshing = !err;
    if (!err)
        err = thread_start(&coherence->listener, listen_to_library, server);
    coherence->listening = !err;
    return err;
}

void coherence_stop(struct server *server)
{
    struct coherence *coherence = server->coherence;
    if (!coherence)
        return;
    pthread_mutex_lock(&coherence->mutex);
    coherence->stopping = true;
    pthread_cond_signal(&coherence->wake);
    pthread_mutex_unlock(&coherence->mutex);
    if (coherence->refreshing)
        pthread_join(coherence->refresher, NULL);
    if (coherence->listening) {
        heap_unwatch(server->heap);
        pthread_join(coherence->listener, NULL);
    }
    coherence->refreshing = coherence->listening = false;
    guard_dismiss();
}

void coherence_destroy(struct server *server)
{
    if (!server->coherence)
        return;
    coherence_stop(server);
    pthread_cond_destroy(&server->coherence->wake);
    pthread_mutex_destroy(&server->coherence->mutex);
    free(server->coherence);
    server->coherence = NULL;
}
