/* Carries out the ioctls of nvheap_ioctl.h. The kernel checks no permission for an ioctl, so that
 * is done here. */
#include <limits.h>
#include <stdlib.h>
#include <unistd.h>

#include "fs/atomic.h"
#include "fs/counters.h"
#include "fs/direct.h"
#include "fs/ioctl_decode.h"
#include "fs/nodes.h"
#include "fs/protection.h"
#include "fs/reply.h"

#define CLOSE_WAIT_MS 200

static enum nvh_service service_of(struct server *server, uint64_t id)
{
    struct node *node = node_find(server, id);
    if (!node)
        return NVH_SERVICE_CLOSED;
    pthread_rwlock_wrlock(&node->lock);
    node_await_unpin(node); /* a file is not closed until its close has been carried out */
    enum nvh_service service = !node->handles     ? NVH_SERVICE_CLOSED
                               : node->backing_id ? NVH_SERVICE_DIRECT
                                                  : NVH_SERVICE_CACHED;
    pthread_rwlock_unlock(&node->lock);
    node_put(server, node);
    return service;
}

/* An inode number can name a file that the caller could not reach by its path. */
static int describe(fuse_req_t request, uint64_t id, struct nvh_ioc_status *status)
{
    struct server *server = server_of(request);
    uint64_t object = status->object ? status->object : id;
    uid_t caller = fuse_req_ctx(request)->uid;
    if (object != id && caller != 0 && caller != geteuid()) {
        struct object_info info;
        if (objtable_stat(server->table, object, &info) || caller != info.uid)
            return -EPERM;
    }

    struct stat namespace;
    *status = (struct nvh_ioc_status){
        .version = NVH_IOC_VERSION,
        .object = object,
        .service = service_of(server, object),
        .direct = direct_state(server),
        .pid_namespace = stat("/proc/self/ns/pid", &namespace) == 0 ? namespace.st_ino : 0,
        .pid = (uint32_t)getpid(),
        .exit_pipe = server->exit_pipe,
        .options = server->options & OPTIONS_OF_DAEMON,
    };
    return 0;
}

/* Returns 1 or 0, or an error if the caller's groups cannot be read. */
static int is_member(fuse_req_t request, gid_t group)
{
    if (fuse_req_ctx(request)->gid == group)
        return 1;
    gid_t *groups = malloc(NGROUPS_MAX * sizeof *groups);
    int count = groups ? fuse_req_getgroups(request, NGROUPS_MAX, groups) : -ENOMEM;
    int member = count < 0 ? count : 0;
    for (int i = 0; i < count && i < NGROUPS_MAX; i++)
        member |= groups[i] == group;
    free(groups);
    return member;
}

/* To open a directory takes only the right to read it. */
static int check_search(fuse_req_t request, uint64_t directory)
{
    struct object_info info;
    uid_t caller = fuse_req_ctx(request)->uid;
    int err = objtable_stat(server_of(request)->table, directory, &info);
    if (err || caller == 0 || !S_ISDIR(info.mode))
        return err;
    unsigned needed = S_IXUSR;
    if (caller != info.uid) {
        int member = is_member(request, info.gid);
        needed = member < 0 ? S_IXGRP | S_IXOTH : member ? S_IXGRP : S_IXOTH;
    }
    return (info.mode & needed) == needed ? 0 : -EACCES;
}

/* Finds an object for its owner, or root, to change. */
static int find_own(fuse_req_t request, uint64_t directory, const char *name,
                    struct object_info *info)
{
    struct server *server = server_of(request);
    if (!heap_writable(server->heap))
        return -EROFS;
    int err = check_search(request, directory);
    if (!err)
        err = objtable_lookup(server->table, directory, name, info);
    uid_t caller = fuse_req_ctx(request)->uid;
    return !err && caller != 0 && caller != info->uid ? -EPERM : err;
}

static int commit_by_name(fuse_req_t request, uint64_t directory, const struct nvh_ioc_name *name)
{
    struct object_info info;
    int err = find_own(request, directory, name->name, &info);
    if (!err)
        atomic_commit(request, info.id, NULL, name->flags & NVH_COMMIT_WRITTEN);
    return err;
}

static int set_seal(fuse_req_t request, uint64_t directory, const char *name, bool sealed)
{
    struct server *server = server_of(request);
    struct object_info info;
    int err = find_own(request, directory, name, &info);
    if (err)
        return err;
    if (!sealed)
        return objtable_unseal(server->table, info.id);

    /* The node's lock keeps new opens out until the seal is there to refuse them. */
    struct node *node = node_get(server, info.id);
    if (!node)
        return -ENOMEM;
    pthread_rwlock_wrlock(&node->lock);
    node_await_close(node, CLOSE_WAIT_MS);
    node_await_unpin(node);
    err = node->handles ? -EBUSY : objtable_seal(server->table, info.id);
    pthread_rwlock_unlock(&node->lock);
    node_put(server, node);
    return err;
}

static int answer_unless(int err, fuse_req_t request, const void *output, size_t length)
{
    if (!err)
        fuse_reply_ioctl(request, 0, output, length);
    return err;
}

/* Answers the request, now or later, unless it returns an error. A directory has no `handle`. */
static int carry_out(fuse_req_t request, uint64_t id, struct handle *handle, unsigned command,
                     union ioctl_argument *argument)
{
    struct heap *heap = server_of(request)->heap;
    switch (command) {
    case NVH_IOC_STATUS:
        return answer_unless(describe(request, id, &argument->status), request, &argument->status,
                             sizeof argument->status);
    case NVH_IOC_SYNC:
        return answer_unless(heap_writable(heap) ? heap_sync_all(heap) : 0, request, NULL, 0);
    case NVH_IOC_SEAL:
    case NVH_IOC_UNSEAL:
        return answer_unless(set_seal(request, id, argument->name.name, command == NVH_IOC_SEAL),
                             request, NULL, 0);
    case NVH_IOC_PROTECT:
    case NVH_IOC_UNPROTECT:
    case NVH_IOC_PROTECTION:
    case NVH_IOC_PROTECTION_WAIT:
        return protection_ioctl(request, id, handle, command, argument);
    case NVH_IOC_GROUP:
        return handle ? counters_submit(request, handle, &argument->group) : -EISDIR;
    case NVH_IOC_WAIT:
    case NVH_IOC_POLL:
        return handle ? counters_check(request, handle, argument->counter, command == NVH_IOC_WAIT)
                      : -EISDIR;
    case NVH_IOC_COMMIT:
        atomic_commit(request, id, handle, argument->commit.flags & NVH_COMMIT_WRITTEN);
        return 0;
    case NVH_IOC_COMMIT_NAME:
        return commit_by_name(request, id, &argument->name);
    default:
        return -ENOTTY;
    }
}

static void on_ioctl(fuse_req_t request, fuse_ino_t id, unsigned command, void *address,
                     struct fuse_file_info *file, unsigned flags, const void *input,
                     size_t input_length, size_t output_length)
{
    (void)address;
    (void)output_length; /* the kernel takes it from the command's number */
    union ioctl_argument argument;
    int err = ioctl_decode(command, input, input_length, &argument);
    if (!err)
        err = carry_out(request, id, flags & FUSE_IOCTL_DIR ? NULL : handle_of(file), command,
                        &argument);
    if (err)
        reply_status(request, err);
}

void ioctl_register(struct fuse_lowlevel_ops *operations)
{
    operations->ioctl = on_ioctl;
}
