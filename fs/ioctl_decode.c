/* Checks an ioctl's argument in full before any of it is acted on. */
#include "fs/ioctl_decode.h"

#include <assert.h>
#include <errno.h>
#include <string.h>

static_assert(sizeof(struct nvh_ioc_status) == 64 && sizeof(struct nvh_ioc_name) == 264 &&
                  sizeof(struct nvh_ioc_group) == 296 && sizeof(struct nvh_ioc_protect) == 4112 &&
                  sizeof(struct nvh_ioc_protection) == 4136,
              "the size is part of each command's number");

static int check_header(uint32_t version, uint32_t flags)
{
    if (version != NVH_IOC_VERSION)
        return -EPROTONOSUPPORT;
    return flags ? -EINVAL : 0;
}

static int check_batch(const struct nvh_ioc_protect *batch, uint32_t known_flags)
{
    int err = check_header(batch->version, batch->flags & ~known_flags);
    if (err)
        return err;
    if (batch->count > NVH_PROTECT_RANGES || (batch->count == 0) != (batch->flags != 0))
        return -EINVAL;
    for (const struct nvh_range *range = batch->ranges; range < batch->ranges + batch->count;
         range++)
        if (!range->length || range->offset > INT64_MAX ||
            range->length > INT64_MAX - range->offset)
            return -EINVAL;
    return 0;
}

static int check_protect(const union ioctl_argument *argument)
{
    return check_batch(&argument->protect, 0);
}

static int check_unprotect(const union ioctl_argument *argument)
{
    return check_batch(&argument->protect, NVH_UNPROTECT_ALL);
}

static int check_protection(const union ioctl_argument *argument)
{
    return check_header(argument->protection.version, argument->protection.flags);
}

static int check_status(const union ioctl_argument *argument)
{
    return check_header(argument->status.version, argument->status.flags);
}

static int check_name_with(const union ioctl_argument *argument, uint32_t known_flags)
{
    const char *name = argument->name.name;
    int err = check_header(argument->name.version, argument->name.flags & ~known_flags);
    if (err)
        return err;
    if (!memchr(name, '\0', sizeof argument->name.name))
        return -ENAMETOOLONG;
    if (!*name || strchr(name, '/') || strcmp(name, ".") == 0 || strcmp(name, "..") == 0)
        return -EINVAL;
    return 0;
}

static int check_group(const union ioctl_argument *argument)
{
    const struct nvh_ioc_group *group = &argument->group;
    int err = check_header(group->version ? group->version : 1, group->flags & ~NVH_GROUP_STORE);
    if (err)
        return err;
    if (group->unused || group->count > NVH_GROUP_RANGES)
        return -EINVAL;
    for (uint32_t i = 0; i < group->count; i++)
        if (group->ranges[i].length > UINT64_MAX - group->ranges[i].offset)
            return -EINVAL;
    if (!(group->flags & NVH_GROUP_STORE))
        return group->store_offset || group->store_value ? -EINVAL : 0;
    return group->store_offset % sizeof(uint64_t) || group->store_offset > INT64_MAX ? -EINVAL : 0;
}

static int accept_any(const union ioctl_argument *argument)
{
    (void)argument;
    return 0;
}

static int check_name(const union ioctl_argument *argument)
{
    return check_name_with(argument, 0);
}

static int check_commit_name(const union ioctl_argument *argument)
{
    return check_name_with(argument, NVH_COMMIT_WRITTEN);
}

static int check_commit(const union ioctl_argument *argument)
{
    return check_header(argument->commit.version, argument->commit.flags & ~NVH_COMMIT_WRITTEN);
}

static const struct {
    unsigned command;
    int (*check)(const union ioctl_argument *argument);
} commands[] = {
    {NVH_IOC_PROTECT, check_protect},
    {NVH_IOC_UNPROTECT, check_unprotect},
    {NVH_IOC_PROTECTION, check_protection},
    {NVH_IOC_PROTECTION_WAIT, check_protection},
    {NVH_IOC_STATUS, check_status},
    {NVH_IOC_SYNC, NULL},
    {NVH_IOC_SEAL, check_name},
    {NVH_IOC_UNSEAL, check_name},
    {NVH_IOC_GROUP, check_group},
    {NVH_IOC_WAIT, accept_any},
    {NVH_IOC_POLL, accept_any},
    {NVH_IOC_COMMIT, check_commit},
    {NVH_IOC_COMMIT_NAME, check_commit_name},
};

int ioctl_decode(unsigned command, const void *bytes, size_t length, union ioctl_argument *argument)
{
    for (size_t i = 0; i < sizeof commands / sizeof commands[0]; i++) {
        if (commands[i].command != command)
            continue;
        if (length != _IOC_SIZE(command))
            return -EINVAL;
        if (!commands[i].check)
            return 0;
        memcpy(argument, bytes, length);
        return commands[i].check(argument);
    }
    return -ENOTTY;
}
