/* Requests for attributes, extended attributes and the file system's figures. */
#include <stdlib.h>
#include <string.h>

#include "fs/acl.h"
#include "fs/atomic.h"
#include "fs/coherence.h"
#include "fs/direct.h"
#include "fs/keeper.h"
#include "fs/protection.h"
#include "fs/reply.h"
#include "objtable/atomic.h"

#define SET_OWNER (FUSE_SET_ATTR_UID | FUSE_SET_ATTR_GID)
#define SET_TIMES (FUSE_SET_ATTR_ATIME | FUSE_SET_ATTR_MTIME)

static void on_getattr(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
    (void)file;
    struct object_info info;
    reply_attributes(request, objtable_stat(server_of(request)->table, id, &info), &info);
}

/* Set-id bits go at a change of owner, and when someone unprivileged changes the data. The kernel
 * announces such a write with a request that sets nothing. */
static bool clears_set_id(fuse_req_t request, int wanted)
{
    if (!direct_daemon_clears_set_id() || wanted & FUSE_SET_ATTR_MODE)
        return false;
    if (wanted & (SET_OWNER | FUSE_SET_ATTR_KILL_SUID))
        return true;
    if (wanted & FUSE_SET_ATTR_SIZE)
        return fuse_req_ctx(request)->uid != 0;
    return !(wanted & SET_TIMES);
}

/* Without group execution, the set-group-id bit confers nothing, and stays. */
static uint32_t without_set_id(uint32_t mode)
{
    if (S_ISDIR(mode))
        return mode;
    return mode & ~(uint32_t)(mode & S_IXGRP ? S_ISUID | S_ISGID : S_ISUID);
}

static int resize(struct server *server, struct object_info *info, uint64_t size, bool by_handle)
{
    uint64_t id = info->id, old_size = info->size, old_bytes = info->disk_bytes;
    bool sparse = server->options & OPTION_SPARSE;
    int err;
    protection_hold(server, id);
    CHANGE(server, err, atomic_resize(server, size, sparse, by_handle, info));
    protection_let_go(server, id);
    if (err || size >= old_size)
        return err;
    if (info->disk_bytes < old_bytes)
        keeper_freed(server, old_bytes - info->disk_bytes);
    return coherence_zeroed(server, id, size, old_size - size);
}

static int set_attributes(fuse_req_t request, uint64_t id, const struct stat *values, int wanted,
                          bool by_handle, struct object_info *info)
{
    struct server *server = server_of(request);
    int err = objtable_stat(server->table, id, info);
    if (!err && wanted & FUSE_SET_ATTR_SIZE)
        err = resize(server, info, (uint64_t)values->st_size, by_handle);
    if (err)
        return err;

    const struct timespec now = {.tv_nsec = UTIME_NOW};
    struct object_info set = {.mode = (info->mode & S_IFMT) | (values->st_mode & ALLPERMS),
                              .uid = values->st_uid,
                              .gid = values->st_gid,
                              .atime = wanted & FUSE_SET_ATTR_ATIME_NOW ? now : values->st_atim,
                              .mtime = wanted & FUSE_SET_ATTR_MTIME_NOW ? now : values->st_mtim};
    unsigned which = (wanted & FUSE_SET_ATTR_MODE ? SET_MODE : 0) |
                     (wanted & FUSE_SET_ATTR_UID ? SET_UID : 0) |
                     (wanted & FUSE_SET_ATTR_GID ? SET_GID : 0) |
                     (wanted & FUSE_SET_ATTR_ATIME ? SET_ATIME : 0) |
                     (wanted & FUSE_SET_ATTR_MTIME ? SET_MTIME : 0);
    if (clears_set_id(request, wanted) && without_set_id(info->mode) != info->mode) {
        set.mode = without_set_id(info->mode);
        which |= SET_MODE;
    }
    if (which || !(wanted & FUSE_SET_ATTR_SIZE))
        CHANGE(server, err, objtable_set_attributes(server->table, id, which, &set, info));
    return err;
}

static void on_setattr(fuse_req_t request, fuse_ino_t id, struct stat *values, int wanted,
                       struct fuse_file_info *file)
{
    struct object_info info;
    reply_attributes(request, set_attributes(request, id, values, wanted, file, &info), &info);
}

/* Only the user namespace is served. The others hold ACLs, labels and capabilities, and storing
 * those would promise an enforcement that there is not. */
static bool is_served(const char *name)
{
    return strncmp(name, "user.", strlen("user.")) == 0;
}

/* Answers a request for a value or, with a NULL name, for the list of names. */
static void read_xattr(fuse_req_t request, fuse_ino_t id, const char *name, size_t size)
{
    struct objtable *table = server_of(request)->table;
    char *buffer = size ? malloc(size) : NULL;
    ssize_t length = -ENOMEM;
    if (buffer || !size)
        length = name ? objtable_getxattr(table, id, name, buffer, size)
                      : objtable_listxattr(table, id, buffer, size);
    if (length < 0)
        reply_status(request, (int)length);
    else if (size)
        fuse_reply_buf(request, buffer, (size_t)length);
    else
        fuse_reply_xattr(request, (size_t)length);
    free(buffer);
}

static void on_getxattr(fuse_req_t request, fuse_ino_t id, const char *name, size_t size)
{
    if (is_served(name))
        read_xattr(request, id, name, size);
    else
        reply_status(request, -EOPNOTSUPP);
}

static void on_listxattr(fuse_req_t request, fuse_ino_t id, size_t size)
{
    read_xattr(request, id, NULL, size);
}

static void on_setxattr(fuse_req_t request, fuse_ino_t id, const char *name, const char *value,
                        size_t size, int flags)
{
    if (strcmp(name, ATOMIC_ATTRIBUTE) == 0) {
        atomic_set_attribute(request, id, value, size, flags);
        return;
    }
    struct server *server = server_of(request);
    int err = -EOPNOTSUPP;
    if (strcmp(name, ACL_ATTRIBUTE) == 0)
        err = acl_set(request, id, value, size);
    else if (is_served(name))
        CHANGE(server, err, objtable_setxattr(server->table, id, name, value, size, flags));
    reply_status(request, err);
}

static void on_removexattr(fuse_req_t request, fuse_ino_t id, const char *name)
{
    struct server *server = server_of(request);
    int err = -EOPNOTSUPP;
    if (strcmp(name, ATOMIC_ATTRIBUTE) == 0)
        err = atomic_remove_attribute(server, id);
    else if (is_served(name))
        CHANGE(server, err, objtable_removexattr(server->table, id, name));
    reply_status(request, err);
}

/* The heap has no size of its own, so the space is that of the file system under it. */
static void on_statfs(fuse_req_t request, fuse_ino_t id)
{
    (void)id;
    struct server *server = server_of(request);
    keeper_sweep(server);
    struct statvfs figures;
    if (fstatvfs(heap_directory(server->heap), &figures)) {
        reply_status(request, fail_errno("cannot measure the heap's file system"));
        return;
    }

    /* A packed object takes no inode there, but about a kilobyte. A damaged count is no reason to
     * fail the call by which programs tell that a mount is alive. */
    struct objtable_usage usage;
    uint64_t objects = objtable_usage(server->table, &usage) == 0 ? usage.objects : 0;
    figures.f_ffree = figures.f_favail = figures.f_bavail * figures.f_frsize / 1024;
    figures.f_files = objects + figures.f_ffree;
    figures.f_namemax = OBJECT_NAME_MAX;
    fuse_reply_statfs(request, &figures);
}

void attributes_register(struct fuse_lowlevel_ops *operations)
{
    operations->getattr = on_getattr;
    operations->setattr = on_setattr;
    operations->getxattr = on_getxattr;
    operations->listxattr = on_listxattr;
    operations->setxattr = on_setxattr;
    operations->removexattr = on_removexattr;
    operations->statfs = on_statfs;
}
