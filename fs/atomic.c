/* Serves atomic objects. close(2) returns before its RELEASE is handled, so whatever depends on a
 * writer's having gone first waits a little for that. */
#include "fs/atomic.h"

#include <stdlib.h>
#include <string.h>

#include "fs/coherence.h"
#include "fs/keeper.h"
#include "fs/log.h"
#include "fs/reply.h"
#include "objtable/atomic.h"

#define REFUSAL_WAIT_MS 1000 /* before EBUSY */
#define READER_WAIT_MS 200   /* before a reader is shown what a writer has staged */
#define WAITERS_MAX 8

static bool is_atomic(struct server *server, uint64_t id, struct object_info *info)
{
    return objtable_stat(server->table, id, info) == 0 && info->flags & OBJECT_ATOMIC;
}

/* A waiting request takes up a worker. Rivals that keep trying must not take them all, which would
 * stall the writer, and the rest of the mount with it. */
static void await_writer(struct node *node, unsigned milliseconds)
{
    static atomic_uint waiters;
    if (!node->writer)
        return;
    unsigned left = ++waiters <= WAITERS_MAX ? milliseconds * PAUSES_PER_MS : 0;
    for (; node->writer && left > 0; left--)
        node_pause(node);
    waiters--;
}

/* Afterwards the daemon has the backing file open only if a handle does. */
static void await_direct_handles(struct node *node)
{
    if (node->backing_id)
        node_await_close(node, REFUSAL_WAIT_MS);
    node_await_unpin(node);
}

/* ---- Opening */

/* The attribute was set while a descriptor was writing directly, and takes effect after it. */
static int settle(struct server *server, struct node *node)
{
    struct object_info info;
    await_direct_handles(node);
    if (!is_atomic(server, node->id, &info) || !(info.flags & (OBJECT_LIVE | OBJECT_DIRECT)))
        return 0;
    if (node->handles || node_has_direct_users(server, node) > 0)
        return -EBUSY;
    return objtable_atomic_settle(server->table, node->id);
}

static int admit(struct server *server, struct node *node, int access)
{
    struct object_info info;
    if (!heap_writable(server->heap) || !is_atomic(server, node->id, &info))
        return 0;
    int err = info.flags & (OBJECT_LIVE | OBJECT_DIRECT) ? settle(server, node) : 0;
    if (access != O_RDONLY)
        await_writer(node, REFUSAL_WAIT_MS);
    else if (node->writer && objtable_stage_changed(server->table, node->id))
        await_writer(node, READER_WAIT_MS);
    return err;
}

/* Having set the attribute through a direct descriptor, rsync opens a second one like it. That
 * would wait in vain for the first to close, and is as harmless. */
static bool inspects_again(const struct handle *handle)
{
    const struct handle *last = handle->node->handles;
    return handle->node->backing_id && handle->inspects && last->inspects &&
           last->opener == handle->opener;
}

int atomic_admit(struct server *server, const struct handle *handle)
{
    return inspects_again(handle) ? 0 : admit(server, handle->node, handle->access);
}

static int become_writer(struct server *server, struct handle *handle)
{
    int err = objtable_stage_open(server->table, handle->node->id);
    if (!err)
        handle->node->writer = handle;
    return err;
}

int atomic_attach(struct server *server, struct handle *handle)
{
    struct node *node = handle->node;
    if (node->backing_id)
        return inspects_again(handle) ? 0 : -EBUSY;

    /* The kernel may have fetched the size before it was rolled back, and would append there.
     * ESTALE has it look the file up again, and retry. */
    if (node->size_rolled_back) {
        node->size_rolled_back = false;
        node_put(server, node);
        return -ESTALE;
    }
    if (heap_writable(server->heap))
        node->shared = false; /* or each commit would empty the kernel's cache */
    return handle->access == O_RDONLY ? 0 : become_writer(server, handle);
}

/* ---- Closing */

static void end_invalidating(struct server *server, void *argument)
{
    struct node *node = argument;
    node->invalidating--;
    node_put(server, node);
}

/* Until the rolled-back pages are gone, each open drops the cache by itself. */
static void drop_cache(struct server *server, struct node *node, bool resized)
{
    if (resized && !node->size_rolled_back)
        node->size_rolled_back = node_find(server, node->id); /* which keeps the node till then */
    fuse_lowlevel_notify_inval_inode(server->session, node->id, -1, 0); /* never waits */
    node->invalidating++;
    if (coherence_invalidate_then(server, node->id, end_invalidating, node_find(server, node->id)))
        log_problem("cannot drop the rolled-back pages of object %ju", (uintmax_t)node->id);
}

/* Returns whether anything was rolled back. */
static bool end_writer(struct server *server, struct node *node, bool finished)
{
    int err = 0;
    bool changed = objtable_stage_changed(server->table, node->id);
    bool commits = changed && finished && !node->writer->mapped;
    if (commits)
        CHANGE(server, err, objtable_stage_commit(server->table, node->id));
    if (err)
        log_problem("atomic object %ju was closed, and cannot be committed: %s",
                    (uintmax_t)node->id, error_message());
    else if (changed && !commits)
        log_problem("atomic object %ju: rolled back what its writer had not committed",
                    (uintmax_t)node->id);

    node->writer = NULL;
    if (objtable_stage_close(server->table, node->id))
        log_problem("%s", error_message());
    return changed && (err || !commits);
}

void atomic_release(struct server *server, struct handle *handle)
{
    struct node *node = handle->node;
    struct object_info staged = {0};
    struct object_info kept = {0};
    if (node->writer != handle)
        return;
    is_atomic(server, node->id, &staged);
    if (end_writer(server, node, true))
        drop_cache(server, node, is_atomic(server, node->id, &kept) && kept.size != staged.size);
}

static void stop_writer(struct server *server, struct node *node, void *unmounted)
{
    pthread_rwlock_wrlock(&node->lock);
    if (node->writer)
        end_writer(server, node, *(bool *)unmounted);
    pthread_rwlock_unlock(&node->lock);
}

void atomic_stop(struct server *server, bool unmounted)
{
    nodes_visit(server, stop_writer, &unmounted);
}

/* ---- Commits */

int atomic_sync(struct server *server, const struct handle *handle)
{
    struct node *node = handle->node;
    if (node->writer != handle)
        return objtable_sync(server->table, node->id);
    int err;
    CHANGE(server, err, objtable_stage_commit(server->table, node->id));
    return err;
}

static int resize_and_commit(struct server *server, uint64_t size, bool sparse,
                             struct object_info *info)
{
    uint64_t id = info->id;
    int err = objtable_stage_open(server->table, id);
    if (err)
        return err;
    err = objtable_resize(server->table, id, size, sparse, NULL);
    if (!err)
        err = objtable_stage_commit(server->table, id);
    int closed = objtable_stage_close(server->table, id);
    return err ? err : closed ? closed : objtable_stat(server->table, id, info);
}

int atomic_resize(struct server *server, uint64_t size, bool sparse, bool by_handle,
                  struct object_info *info)
{
    uint64_t id = info->id;
    if (!(info->flags & OBJECT_ATOMIC))
        return objtable_resize(server->table, id, size, sparse, info);

    struct node *node = node_get(server, id);
    if (!node)
        return -ENOMEM;
    pthread_rwlock_wrlock(&node->lock);
    int err = by_handle ? 0 : admit(server, node, O_RDONLY);
    if (!err)
        err = node->writer || node->backing_id
                  ? objtable_resize(server->table, id, size, sparse, info)
                  : resize_and_commit(server, size, sparse, info);
    pthread_rwlock_unlock(&node->lock);
    node_put(server, node);
    return err;
}

/* A request that may have to wait for the kernel's dirty pages. */
struct errand {
    fuse_req_t request;
    struct node *node;
    void (*run)(struct server *server, const struct errand *errand);
    int flags;
    size_t size;
    char value[];
};

/* Runs it, or answers it with `err`. */
static void finish_errand(struct server *server, struct errand *errand, int err)
{
    if (err)
        reply_status(errand->request, err);
    else
        errand->run(server, errand);
    node_put(server, errand->node);
    free(errand);
}

/* If the connection was cut meanwhile, only some of the pages have come. */
static void on_pages_fetched(struct server *server, void *errand)
{
    finish_errand(server, errand, coherence_connected(server) ? 0 : -ENOTCONN);
}

static void send_errand(const struct errand *model, uint64_t id, const char *value, bool written)
{
    struct server *server = server_of(model->request);
    struct errand *errand = malloc(sizeof *errand + model->size);
    struct node *node = errand ? node_get(server, id) : NULL;
    if (!node) {
        free(errand);
        reply_status(model->request, -ENOMEM);
        return;
    }
    *errand = *model;
    errand->node = node;
    if (model->size)
        memcpy(errand->value, value, model->size);

    bool waits = !written && node_may_be_dirty(node);
    int err = waits ? coherence_invalidate_then(server, id, on_pages_fetched, errand) : 0;
    if (!waits || err)
        finish_errand(server, errand, err);
}

static void commit(struct server *server, const struct errand *errand)
{
    struct node *node = errand->node;
    pthread_rwlock_rdlock(&node->lock);
    int err =
        node->writer ? atomic_sync(server, node->writer) : objtable_sync(server->table, node->id);
    pthread_rwlock_unlock(&node->lock);
    if (err)
        reply_status(errand->request, err);
    else
        fuse_reply_ioctl(errand->request, 0, NULL, 0);
}

void atomic_commit(fuse_req_t request, uint64_t id, const struct handle *handle, bool written)
{
    struct object_info info;
    if (!is_atomic(server_of(request), id, &info))
        reply_status(request, -EINVAL);
    else if (handle && handle->access == O_RDONLY)
        reply_status(request, -EBADF);
    else
        send_errand(&(struct errand){.request = request, .run = commit}, id, NULL, written);
}

/* ---- The attribute */

/* Copying tools set attributes through a descriptor, which may be direct. That is safe only if
 * nothing can be stored through a mapping, for that would pass for atomic and not be. So it must be
 * write-only, or else be the caller's own read-only one, opened O_NONBLOCK as a file is whose
 * attributes are wanted whatever its type. */
static bool only_copied_directly(const struct node *node, pid_t caller)
{
    bool only = !node->maybe_mapped;
    for (const struct handle *handle = node->handles; handle; handle = handle->next)
        only &= handle->access == O_WRONLY || (handle->inspects && handle->opener == caller);
    return only;
}

static unsigned count_writers(const struct node *node, struct handle **writer)
{
    unsigned count = 0;
    *writer = NULL;
    for (struct handle *handle = node->handles; handle; handle = handle->next) {
        if (handle->access != O_RDONLY) {
            *writer = handle;
            count++;
        }
    }
    return count;
}

static bool prevents_enabling(const struct node *node, pid_t caller)
{
    struct handle *writer;
    return node->backing_id ? !only_copied_directly(node, caller)
                            : count_writers(node, &writer) > 1;
}

static int enable(struct server *server, const struct errand *errand)
{
    struct node *node = errand->node;
    struct object_info info;
    if (is_atomic(server, node->id, &info))
        return objtable_setxattr(server->table, node->id, ATOMIC_ATTRIBUTE, errand->value,
                                 errand->size, errand->flags);

    pid_t caller = fuse_req_ctx(errand->request)->pid;
    for (unsigned left = REFUSAL_WAIT_MS * PAUSES_PER_MS; prevents_enabling(node, caller) && left;
         left--)
        node_pause(node);
    node_await_unpin(node);
    if (prevents_enabling(node, caller) ||
        (!node->backing_id && node_has_direct_users(server, node) > 0))
        return -EBUSY;
    int err = objtable_atomic_enable(server->table, node->id, errand->value, errand->size,
                                     errand->flags, node->backing_id);
    struct handle *writer;
    if (err || node->backing_id || !count_writers(node, &writer) || info.flags & OBJECT_SEALED)
        return err;
    return become_writer(server, writer);
}

static void set_attribute(struct server *server, const struct errand *errand)
{
    int err;
    pthread_rwlock_wrlock(&errand->node->lock);
    CHANGE(server, err, enable(server, errand));
    pthread_rwlock_unlock(&errand->node->lock);
    reply_status(errand->request, err);
}

void atomic_set_attribute(fuse_req_t request, uint64_t id, const char *value, size_t size,
                          int flags)
{
    struct object_info info;
    struct errand model = {.request = request, .run = set_attribute, .flags = flags, .size = size};
    send_errand(&model, id, value, is_atomic(server_of(request), id, &info));
}

int atomic_remove_attribute(struct server *server, uint64_t id)
{
    struct node *node = node_get(server, id);
    if (!node)
        return -ENOMEM;
    pthread_rwlock_wrlock(&node->lock);
    await_writer(node, REFUSAL_WAIT_MS);
    int err = objtable_atomic_disable(server->table, id);
    pthread_rwlock_unlock(&node->lock);
    node_put(server, node);
    return err;
}
