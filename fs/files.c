/* Requests on the data of open files. */
#include <linux/falloc.h>
#include <stdlib.h>
#include <unistd.h>

#include "fs/atomic.h"
#include "fs/coherence.h"
#include "fs/keeper.h"
#include "fs/protection.h"
#include "fs/reply.h"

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
    if (!node_may_be_dirty(node) && !node->writer)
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
    operations->read = on_read;
    operations->write = on_write;
    operations->fsync = on_fsync;
    operations->fallocate = on_fallocate;
    operations->lseek = on_lseek;
}
