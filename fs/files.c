/* Requests on regular files: opening, closing and data.
 *
 * The kernel forbids cached and direct opens of one inode at once, so the first open chooses for
 * all that overlap it. There is no FLUSH handler: close(2) writes dirty pages back without one. */
#include <linux/falloc.h>
#include <stdlib.h>
#include <unistd.h>

#include "fs/atomic.h"
#include "fs/coherence.h"
#include "fs/counters.h"
#include "fs/direct.h"
#include "fs/keeper.h"
#include "fs/protection.h"
#include "fs/reply.h"
#include "heap/backing.h"

#define CLOSE_WAIT_MS 10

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

/* Decides how a pinned object is served, given the handles that it has already. */
static int choose_service(struct server *server, struct node *node, int access,
                          struct object_info *info)
{
    bool writable = access != O_RDONLY;
    if (writable && info->flags & OBJECT_SEALED)
        return -EPERM;
    if (node->handles && !node->backing_id)
        return 0;
    if (!node->handles && access == O_RDWR)
        move_out(server, info);
    if (!(info->flags & OBJECT_MAPPABLE) || direct_state(server) != NVH_DIRECT_ON)
        return 0;

    if (!node->handles && protection_needs_cache(server, node->id))
        return 0;

    /* A mapping outlives its handle. One from before these handles keeps the file in use. */
    if (node->handles)
        node->maybe_mapped |= access == O_RDWR;
    else
        node->maybe_mapped = access == O_RDWR || (info->flags & OBJECT_DIRECT &&
                                                  heap_file_in_use(server->heap, info->file));

    int fd = objtable_expose(server->table, node->id, writable);
    if (node->handles)
        return fd < 0 ? fd : 0;
    if (fd >= 0)
        node->backing_id = direct_register(server, fd);
    return 0;
}

/* On success the handle has taken over the caller's reference to the node. */
static int attach_handle(struct server *server, struct handle *handle, struct object_info *info)
{
    struct node *node = handle->node;
    protection_admit(server, node);
    if (handle->access == O_RDWR && node->handles && !node->backing_id && !node->awaited &&
        direct_state(server) == NVH_DIRECT_ON) {
        node_await_close(node, CLOSE_WAIT_MS);
        node->awaited = node->handles;
    }

    /* Until it is over, the last user's close counts as a mapping. A tool that opens a file again
     * to set its attributes can overtake that close. */
    bool copies = handle->access == O_WRONLY || (handle->access == O_RDONLY && handle->nonblocking);
    if (copies && node->backing_id && node->maybe_mapped && !node->mapper_stays) {
        node_await_close(node, CLOSE_WAIT_MS);
        node->mapper_stays = node->handles;
    }
    node_await_unpin(node);

    /* The node is in the table by now, so a library that sees this pin can reach it. */
    int err = atomic_admit(server, node, handle->access);
    if (!err)
        err = objtable_pin(server->table, node->id, info);
    if (err)
        return err;
    err = info->flags & OBJECT_ATOMIC ? atomic_attach(server, handle)
                                      : choose_service(server, node, handle->access, info);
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
        node->mappers = node->awaited = node->mapper_stays = false;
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
                              .nonblocking = file->flags & O_NONBLOCK};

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

/* Only I/O that bypasses the cache names a lock owner. The O_DIRECT flag would not tell, as a
 * descriptor that has it can also be mapped. */
static enum route route_of(const struct fuse_file_info *file)
{
    return file->writepage ? ROUTE_MAPPING : file->lock_owner ? ROUTE_BYPASS : ROUTE_CACHE;
}

static void on_read(fuse_req_t request, fuse_ino_t id, size_t length, off_t offset,
                    struct fuse_file_info *file)
{
    (void)id;
    if (coherence_splice(request, handle_of(file)->node, length, (uint64_t)offset))
        return;
    char *buffer = malloc(length + 1);
    ssize_t count = buffer ? coherence_read(server_of(request), handle_of(file)->node,
                                            route_of(file), buffer, length, (uint64_t)offset)
                           : -ENOMEM;
    if (count < 0)
        reply_status(request, (int)count);
    else
        fuse_reply_buf(request, buffer, (size_t)count);
    free(buffer);
}

static void on_write(fuse_req_t request, fuse_ino_t id, const char *bytes, size_t length,
                     off_t offset, struct fuse_file_info *file)
{
    (void)id;
    struct server *server = server_of(request);
    struct node *node = handle_of(file)->node;
    if (file->writepage)
        handle_of(file)->mapped = true;
    int err;
    CHANGE(server, err,
           coherence_write(server, node, route_of(file), bytes, length, (uint64_t)offset));
    if (err && file->writepage)
        node->losses++;
    if (err == -EPERM)
        protection_refused(server, node);
    if (err)
        reply_status(request, err);
    else
        fuse_reply_write(request, length);
}

static void on_fsync(fuse_req_t request, fuse_ino_t id, int data_only, struct fuse_file_info *file)
{
    (void)id;
    (void)data_only;
    struct server *server = server_of(request);
    int err = heap_writable(server->heap) ? atomic_sync(server, handle_of(file)) : 0;
    if (err)
        reply_status(request, err);
    else
        coherence_reply_synced(request, handle_of(file)->node);
}

static void on_fallocate(fuse_req_t request, fuse_ino_t id, int mode, off_t offset, off_t length,
                         struct fuse_file_info *file)
{
    (void)file;
    struct server *server = server_of(request);
    int err;
    protection_hold(server, id);
    CHANGE(server, err,
           objtable_allocate(server->table, id, mode, (uint64_t)offset, (uint64_t)length));
    protection_let_go(server, id);
    if (!err && mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
        err = coherence_zeroed(server, id, (uint64_t)offset, (uint64_t)length);
    reply_status(request, err);
}

/* Dirty or staged pages may lie in what the heap knows as a hole, and a copy that skipped
 * it would lose them. While there can be any, the file is reported to be all data. */
static off_t seek(struct server *server, struct node *node, uint64_t offset, int whence)
{
    pthread_rwlock_rdlock(&node->lock);
    bool may_be_dirty = node_may_be_dirty(node) || node->writer;
    pthread_rwlock_unlock(&node->lock);
    if (!may_be_dirty)
        return objtable_seek(server->table, node->id, offset, whence);

    struct object_info info;
    int err = objtable_stat(server->table, node->id, &info);
    if (err)
        return err;
    if (offset >= info.size)
        return -ENXIO;
    return (off_t)(whence == SEEK_DATA ? offset : info.size);
}

static void on_lseek(fuse_req_t request, fuse_ino_t id, off_t offset, int whence,
                     struct fuse_file_info *file)
{
    (void)id;
    off_t found = offset < 0
                      ? -ENXIO
                      : seek(server_of(request), handle_of(file)->node, (uint64_t)offset, whence);
    if (found < 0)
        reply_status(request, (int)found);
    else
        fuse_reply_lseek(request, found);
}

void files_register(struct fuse_lowlevel_ops *operations)
{
    operations->open = on_open;
    operations->create = on_create;
    operations->release = on_release;
    operations->read = on_read;
    operations->write = on_write;
    operations->fsync = on_fsync;
    operations->fallocate = on_fallocate;
    operations->lseek = on_lseek;
}
