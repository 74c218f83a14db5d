/* -o remount. The kernel's flags can be changed; what the daemon was started with cannot. */
#include <sys/statvfs.h>

#include "cli/mount.h"

static int check_durability(const struct mount_record *mount, enum durability wanted)
{
    struct heap_usage usage;
    int err = mounts_usage(mount, &usage);
    if (!err && usage.durability != wanted && usage.durability != DURABILITY_DETECT)
        return fail(EINVAL, "to change the durability of %s, unmount it first", mount->point);
    return err;
}

static int check_daemon(const struct mount_record *mount, const struct mount_options *options)
{
    struct nvh_ioc_status status;
    int err = mounts_status(mount, 0, &status);
    if (err)
        return err;
    if (status.options & ~options->flags & OPTION_READ_ONLY)
        return fail(EROFS, "%s was mounted read-only; to write to it, unmount it first",
                    mount->point);
    if ((status.options ^ options->flags) & options->named & OPTIONS_OF_DAEMON & ~OPTION_READ_ONLY)
        return fail(EINVAL, "to change allow_other, nodirect or sparse, unmount %s first",
                    mount->point);
    return options->durability == DURABILITY_DETECT ? 0
                                                    : check_durability(mount, options->durability);
}

int mount_change(const struct mount_request *request)
{
    struct mount_record record;
    int err = mounts_at(request->point, &record);
    if (!err)
        err = check_daemon(&record, &request->options);
    if (err || request->only_check)
        return err;

    unsigned wanted = request->options.flags;
    unsigned long flags = wanted & OPTION_READ_ONLY ? ST_RDONLY : 0;
    flags |= wanted & OPTION_SUID ? 0 : ST_NOSUID;
    flags |= wanted & OPTION_DEVICES ? 0 : ST_NODEV;
    flags |= wanted & OPTION_NO_EXEC ? ST_NOEXEC : 0;
    return mounts_set_flags(&record, flags);
}
