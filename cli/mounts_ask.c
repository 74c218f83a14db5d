/* Asks a mount's daemon, by ioctls, or else its heap. */
#include "cli/mounts.h"

#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <unistd.h>

#include "heap/heap.h"

static bool means_dead(int number)
{
    return number == ENOTCONN || number == ECONNABORTED;
}

bool mounts_stale(const struct mount_record *mount)
{
    struct statfs figures;
    return statfs(mount->point, &figures) && means_dead(errno);
}

/* Returns 0 or a negative errno, with a sentence only for what concerns the mount as a whole. */
static int send_ioctl(const char *directory, unsigned long command, void *argument)
{
    int fd = open(directory, O_RDONLY | O_CLOEXEC);
    int err = fd < 0 || ioctl(fd, command, argument) ? errno : 0;
    if (fd >= 0)
        close(fd);
    if (means_dead(err))
        return fail(ENOTCONN, "%s: the mount's daemon has died; mount it again", directory);
    return err ? fail(err, "%s: %s", directory, strerror(err)) : 0;
}

int mounts_status(const struct mount_record *mount, uint64_t object, struct nvh_ioc_status *status)
{
    *status = (struct nvh_ioc_status){.version = NVH_IOC_VERSION, .object = object};
    return send_ioctl(mount->point, NVH_IOC_STATUS, status);
}

int mounts_sync(const struct mount_record *mount)
{
    int err = send_ioctl(mount->point, NVH_IOC_SYNC, NULL);
    if (err && err != -ENOTCONN && err != -EACCES)
        return fail(-err, "cannot sync %s: %s", mount->heap, strerror(-err));
    return err;
}

int mounts_usage(const struct mount_record *mount, struct heap_usage *usage)
{
    struct heap *heap;
    int err = heap_open(mount->heap, &(struct heap_options){.flags = HEAP_RDONLY}, &heap);
    if (err)
        return err;
    err = heap_usage(heap, usage);
    (void)heap_close(heap); /* a reader has nothing to lose */
    return err;
}

const char *mounts_direct_obstacle(uint32_t direct)
{
    switch (direct) {
    case NVH_DIRECT_ON:
        return NULL;
    case NVH_DIRECT_DISABLED:
        return "mounted with -o nodirect";
    case NVH_DIRECT_NO_KERNEL:
        return "the kernel has no FUSE passthrough, which came with Linux 6.9";
    case NVH_DIRECT_NO_PRIVILEGE:
        return "the daemon lacks CAP_SYS_ADMIN";
    case NVH_DIRECT_STACKED:
        return "the heap lies on a stacked file system, such as overlayfs";
    case NVH_DIRECT_UNRECOVERED:
        return "the mount is read-only and the heap awaits recovery";
    default:
        return "the kernel refused the heap's files";
    }
}

int mounts_seal(const char *path, bool sealed)
{
    char resolved[PATH_MAX];
    int err = mounts_resolve(path, resolved);
    if (err)
        return err;
    struct stat status;
    if (stat(resolved, &status))
        return fail_errno("%s", path);
    if (!S_ISREG(status.st_mode))
        return fail(EINVAL, "%s is not a regular file, so it cannot have a seal", path);

    struct nvh_ioc_name argument = {.version = NVH_IOC_VERSION};
    snprintf(argument.name, sizeof argument.name, "%s", strrchr(resolved, '/') + 1);
    err = send_ioctl(dirname(resolved), sealed ? NVH_IOC_SEAL : NVH_IOC_UNSEAL, &argument);
    if (err == -EBUSY)
        return fail(EBUSY, "%s is in use; close and unmap it first", path);
    if (err == -EPERM)
        return fail(EPERM, "only its owner or root may change the seal of %s", path);
    if (err && err != -ENOTCONN)
        return fail(-err, "%s: %s", path, strerror(-err));
    return err;
}
