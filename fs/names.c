/* Requests that look up, make, move and remove names. The kernel has checked permissions. */
#include <limits.h>
#include <stdio.h>

#include "fs/keeper.h"
#include "fs/nodes.h"
#include "fs/reply.h"

static void on_lookup(fuse_req_t request, fuse_ino_t directory, const char *name)
{
    struct object_info info;
    int err = objtable_lookup(server_of(request)->table, directory, name, &info);
    reply_entry(request, err == -ESTALE ? -ENOENT : err, &info);
}

static void on_forget(fuse_req_t request, fuse_ino_t id, uint64_t lookups)
{
    (void)lookups;
    node_let_go(server_of(request), id);
    fuse_reply_none(request);
}

static void on_forget_multi(fuse_req_t request, size_t count, struct fuse_forget_data *forgotten)
{
    for (size_t i = 0; i < count; i++)
        node_let_go(server_of(request), forgotten[i].ino);
    fuse_reply_none(request);
}

static void make(fuse_req_t request, fuse_ino_t directory, const char *name,
                 struct object_spec spec)
{
    struct server *server = server_of(request);
    spec.uid = fuse_req_ctx(request)->uid;
    spec.gid = fuse_req_ctx(request)->gid;
    struct object_info info;
    int err;
    CHANGE(server, err, objtable_create(server->table, directory, name, &spec, &info));
    reply_entry(request, err, &info);
}

static void on_mknod(fuse_req_t request, fuse_ino_t directory, const char *name, mode_t mode,
                     dev_t device)
{
    make(request, directory, name, (struct object_spec){.mode = mode, .device = (uint32_t)device});
}

static void on_mkdir(fuse_req_t request, fuse_ino_t directory, const char *name, mode_t mode)
{
    make(request, directory, name, (struct object_spec){.mode = S_IFDIR | (mode & ALLPERMS)});
}

static void on_symlink(fuse_req_t request, const char *target, fuse_ino_t directory,
                       const char *name)
{
    make(request, directory, name,
         (struct object_spec){.mode = S_IFLNK | ACCESSPERMS, .target = target});
}

static void on_readlink(fuse_req_t request, fuse_ino_t id)
{
    char target[PATH_MAX];
    ssize_t length = objtable_read(server_of(request)->table, id, target, sizeof target - 1, 0);
    if (length < 0) {
        reply_status(request, (int)length);
        return;
    }
    target[length] = '\0';
    fuse_reply_readlink(request, target);
}

static void on_link(fuse_req_t request, fuse_ino_t id, fuse_ino_t directory, const char *name)
{
    struct server *server = server_of(request);
    struct object_info info;
    int err;
    CHANGE(server, err, objtable_link(server->table, id, directory, name, &info));
    reply_entry(request, err, &info);
}

/* Looks up a name that is about to go, and says whether it is its object's last. */
static bool is_last_name(struct server *server, uint64_t directory, const char *name,
                         struct object_info *info)
{
    return objtable_lookup(server->table, directory, name, info) == 0 &&
           (S_ISDIR(info->mode) || info->links == 1);
}

/* A regular file is not held, so that its space is back when rm returns. An open that loses the
 * race with it is retried by the kernel, and rightly finds no such name. */
static void remove_name(fuse_req_t request, fuse_ino_t directory, const char *name,
                        bool is_directory)
{
    struct server *server = server_of(request);
    struct object_info info;
    bool last = is_last_name(server, directory, name, &info);
    bool hold = last && !S_ISREG(info.mode);
    if (hold)
        node_hold(server, info.id);
    int err = objtable_unlink(server->table, directory, name, is_directory, NULL);
    if (err && hold)
        node_let_go(server, info.id);
    if (!err)
        keeper_freed(server, last ? info.disk_bytes : 0);
    reply_status(request, err);
}

static void on_unlink(fuse_req_t request, fuse_ino_t directory, const char *name)
{
    remove_name(request, directory, name, false);
}

static void on_rmdir(fuse_req_t request, fuse_ino_t directory, const char *name)
{
    remove_name(request, directory, name, true);
}

/* What is replaced is always held: a reader must find either the old file or the new. */
static void on_rename(fuse_req_t request, fuse_ino_t directory, const char *name,
                      fuse_ino_t new_directory, const char *new_name, unsigned flags)
{
    if (flags & ~(unsigned)(RENAME_NOREPLACE | RENAME_EXCHANGE)) {
        reply_status(request, -EINVAL);
        return;
    }
    struct server *server = server_of(request);
    struct object_info replaced;
    bool hold = !flags && is_last_name(server, new_directory, new_name, &replaced);
    if (hold)
        node_hold(server, replaced.id);
    int err;
    CHANGE(server, err,
           objtable_rename(server->table, directory, name, new_directory, new_name, flags));
    if (err && hold)
        node_let_go(server, replaced.id);
    reply_status(request, err);
}

void names_register(struct fuse_lowlevel_ops *operations)
{
    operations->lookup = on_lookup;
    operations->forget = on_forget;
    operations->forget_multi = on_forget_multi;
    operations->mknod = on_mknod;
    operations->mkdir = on_mkdir;
    operations->symlink = on_symlink;
    operations->readlink = on_readlink;
    operations->link = on_link;
    operations->unlink = on_unlink;
    operations->rmdir = on_rmdir;
    operations->rename = on_rename;
}
