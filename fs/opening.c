/* Opens and closes regular files, and chooses whether each is served direct or cached.
 *
 * The kernel forbids cached and direct opens of one inode at once, so the first open chooses for
 * all that overlap it. There is no FLUSH handler: close(2) writes dirty pages back without one. */
#include <stdlib.h>

#include "fs/atomic.h"
#include "fs/counters.h"
#include "fs/direct.h"
#include "fs/keeper.h"
#include "fs/reply.h"
#include "heap/backing.h"
#include "objtable/protection.h"

#define SHORT_WAIT_MS 10
#define LONG_WAIT_MS 250

/* A table that cannot be read counts, so that damage never lifts protection. */
static bool is_protected(struct server *server, uint64_t id)
{
    struct protection protection;
    int err = objtable_protection(server->table, id, &protection);
    free(protection.ranges);
    return err || protection.count;
}

/* Whether the atomic attribute can be set while this handle is direct, if nothing is mapped. */
static bool may_be_copier(const struct handle *handle)
{
    return handle->access == O_WRONLY || handle->inspects;
}

/* An open can overtake the close before it. This says how long to wait for a node's handles to go,
 * where the new one would be served worse beside them. */
static unsigned patience(struct server *server, const struct handle *handle)
{
    const struct node *node = handle->node;
    if (!node->backing_id) /* alone, it could be mapped directly */
        return handle->access == O_RDWR && direct_state(server) == NVH_DIRECT_ON ? SHORT_WAIT_MS
                                                                                 : 0;
    if (is_protected(server, node->id)) /* alone, it would have the protection enforced */
        return LONG_WAIT_MS;
    if (!node->maybe_mapped || !may_be_copier(handle))
        return 0;

    /* Alone, it could set the atomic attribute. rsync reopens the file that it has just written to
     * do that, whereas databases keep a write-only descriptor beside their mapping. */
    return handle->inspects && node->handles->opener == handle->opener ? LONG_WAIT_MS
                                                                       : SHORT_WAIT_MS;
}

/* The last unpin may have the backing file open for a sync, which would pass for a direct user. */
static void await_last_close(struct server *server, const struct handle *handle)
{
    struct node *node = handle->node;
    unsigned wait = node->handles && node->awaited_ms < LONG_WAIT_MS ? patience(server, handle) : 0;
    if (wait > node->awaited_ms) {
        node_await_close(node, wait);
        node->awaited_ms = node->handles ? wait : 0;
    }
    node_await_unpin(node);
}

/* Gives a packed file a backing file, since it may be about to be mapped. It is served as it is if
 * that cannot be done. */
static void move_out(struct server *server, struct object_info *info)
{
    if (info->flags & (OBJECT_MAPPABLE | OBJECT_FIXED))
        return;
    struct object_info moved;
    if (objtable_move_out(server->table, info->id, &moved) == 0)
        *info = moved;
    keeper_changed(server);
}

/* A direct mapping outlives its handle. Only a copier has reason to wait for a sure answer. */
static bool was_left_mapped(struct server *server, const struct handle *handle,
                            const struct object_info *info)
{
    if (!(info->flags & OBJECT_DIRECT))
        return false;
    return may_be_copier(handle) ? node_has_direct_users(server, handle->node)
                                 : heap_file_in_use(server->heap, info->file);
}

/* For a node's first handle. It is served cached if anything stands in the way. */
static void choose_service(struct server *server, const struct handle *handle,
                           struct object_info *info)
{
    struct node *node = handle->node;
    if (handle->access == O_RDWR)
        move_out(server, info);
    if (!(info->flags & OBJECT_MAPPABLE) || direct_state(server) != NVH_DIRECT_ON)
        return;
    if (is_protected(server, node->id) && node_has_direct_users(server, node) <= 0)
        return;

    node->maybe_mapped = handle->access == O_RDWR || was_left_mapped(server, handle, info);
    int fd = objtable_expose(server->table, node->id, handle->access != O_RDONLY);
    if (fd >= 0)
        node->backing_id = direct_register(server, fd);
}

/* For a handle that has pinned an object that is not atomic. */
static int attach_plain(struct server *server, const struct handle *handle,
                        struct object_info *info)
{
    struct node *node = handle->node;
    bool writable = handle->access != O_RDONLY;
    if (writable && info->flags & OBJECT_SEALED)
        return -EPERM;
    if (!node->handles) {
        choose_service(server, handle, info);
        return 0;
    }
    if (!node->backing_id)
        return 0;
    node->maybe_mapped |= handle->access == O_RDWR;
    int fd = objtable_expose(server->table, node->id, writable);
    return fd < 0 ? fd : 0;
}

/* On success the handle has taken over the caller's reference to the node. */
static int attach_handle(struct server *server, struct handle *handle, struct object_info *info)
{
    struct node *node = handle->node;
    await_last_close(server, handle);

    /* The node is in the table by now, so a library that sees this pin can reach it. */
    int err = atomic_admit(server, handle);
    if (!err)
        err = objtable_pin(server->table, node->id, info);
    if (err)
        return err;
    err = info->flags & OBJECT_ATOMIC ? atomic_attach(server, handle)
                                      : attach_plain(server, handle, info);
    if (err) {
        objtable_unpin(server->table, node->id);
        keeper_changed(server);
        return err;
    }

    node->shared |= (info->flags & (OBJECT_FIXED | OBJECT_DIRECT)) != 0;
    if (!node->backing_id && info->flags & OBJECT_DIRECT)
        server->met_direct_mapping = true;
    node->mappers |= handle->access == O_RDWR;
    handle->losses_at_open = node->losses;
    handle->next = node->handles;
    handle->link = &node->handles;
    if (handle->next)
        handle->next->link = &handle->next;
    node->handles = handle;
    return 0;
}

void close_handle(struct server *server, struct handle *handle)
{
    struct node *node = handle->node;
    pthread_rwlock_wrlock(&node->lock);
    atomic_release(server, handle);
    *handle->link = handle->next;
    if (handle->next)
        handle->next->link = handle->link;
    if (!node->handles) {
        /* Before the unpin, which looks whether anything still has the backing file open. */
        if (node->backing_id)
            direct_unregister(server, node->backing_id);
        node->backing_id = 0;
        node->mappers = false;
        node->awaited_ms = 0;
        twins_clear(&node->twins);
    }
    node->closing++;
    pthread_rwlock_unlock(&node->lock);
    node_unpin(server, node);
    node->closing--;
    node_put(server, node);
    free(handle);
}

/* Unless an object is shared, every change to it has passed through the kernel's cache, or followed
 * a direct open, which emptied that cache. But a direct mapping left from an earlier mount can end
 * without a trace of what it changed after its pages were cached. */
static bool cache_is_good(struct server *server, const struct node *node,
                          const struct object_info *info)
{
    return !node->backing_id && !node->shared && !node->invalidating &&
           !(server->met_direct_mapping && info->flags & OBJECT_MAPPABLE) && !node->refusals;
}

/* Answers the request unless it returns an error. */
static int open_object(fuse_req_t request, uint64_t id, struct fuse_file_info *file, bool created)
{
    struct server *server = server_of(request);
    struct handle *handle = malloc(sizeof *handle);
    struct node *node = handle ? node_get(server, id) : NULL;
    if (!node) {
        free(handle);
        return -ENOMEM;
    }
    *handle = (struct handle){.node = node,
                              .access = file->flags & O_ACCMODE,
                              .opener = fuse_req_ctx(request)->pid,
                              .inspects = (file->flags & (O_ACCMODE | O_NONBLOCK)) ==
                                          (O_RDONLY | O_NONBLOCK)};

    struct object_info info;
    pthread_rwlock_wrlock(&node->lock);
    int err = attach_handle(server, handle, &info);
    int backing_id = node->backing_id;
    file->keep_cache = !err && cache_is_good(server, node, &info);
    pthread_rwlock_unlock(&node->lock);
    if (err) {
        node_put(server, node);
        free(handle);
        return err;
    }

    if (heap_pending(server->heap))
        keeper_changed(server);
    file->fh = (uintptr_t)handle;
    struct fuse_entry_param entry = entry_of(&info);
    if (direct_reply(request, created ? &entry : NULL, file, backing_id))
        close_handle(server, handle); /* the kernel has not heard of it, and will not release it */
    return 0;
}

static void on_open(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
    int err = open_object(request, id, file, false);
    if (err)
        reply_status(request, err);
}

static void on_create(fuse_req_t request, fuse_ino_t directory, const char *name, mode_t mode,
                      struct fuse_file_info *file)
{
    struct server *server = server_of(request);
    const struct fuse_ctx *caller = fuse_req_ctx(request);
    struct object_spec spec = {.mode = S_IFREG | (mode & ALLPERMS),
                               .uid = caller->uid,
                               .gid = caller->gid,
                               .mappable = (file->flags & O_ACCMODE) == O_RDWR};
    struct object_info info;
    int err;
    CHANGE(server, err, objtable_create(server->table, directory, name, &spec, &info));

    /* The library made the name since the kernel looked. ESTALE has it look again, and check its
     * permissions. */
    if (err == -EEXIST && !(file->flags & O_EXCL))
        err = -ESTALE;
    if (!err)
        err = open_object(request, info.id, file, true);
    if (err)
        reply_status(request, err);
}

static void on_release(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
    (void)id;
    if (!counters_adopt(server_of(request), handle_of(file)))
        close_handle(server_of(request), handle_of(file));
    reply_status(request, 0);
}

void opening_register(struct fuse_lowlevel_ops *operations)
{
    operations->open = on_open;
    operations->create = on_create;
    operations->release = on_release;
}
