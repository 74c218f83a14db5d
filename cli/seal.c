/* nvheap seal and unseal. A mounted heap is changed by its daemon, which checks the caller's rights
 * and keeps the kernel's caches true. */
#include <stdio.h>
#include <string.h>

#include "cli/arguments.h"
#include "cli/commands.h"
#include "cli/target.h"

#define SYNOPSIS "FILE | HEAP NAME"
#define OPERANDS "FILE is a path in a mount. HEAP is a heap, mounted or not, or its mount point."

static const struct syntax seal_syntax = {
    SYNOPSIS,
    "Records a checksum of an object's data, for nvheap-fsck --data to verify, and makes the\n"
    "object read-only. Nobody may have it open or mapped.\n" OPERANDS,
    0, 1, 2};

static const struct syntax unseal_syntax = {
    SYNOPSIS, "Drops a sealed object's checksum, and makes it writable again.\n" OPERANDS, 0, 1, 2};

static int set_in_heap(struct target *target, bool sealed)
{
    struct object_info info;
    int err = target_open(target, 0);
    if (!err)
        err = target_resolve(target, &info);
    if (err)
        return err;
    return sealed ? objtable_seal(target->table, info.id) : objtable_unseal(target->table, info.id);
}

static int set_through_mount(const char *directory, const char *name, bool sealed)
{
    char path[PATH_MAX];
    if (snprintf(path, sizeof(path), "%s%s%s", directory, name ? "/" : "", name ? name : "") >=
        (int)sizeof(path))
        return fail(ENAMETOOLONG, "the object's path is too long");
    return mounts_seal(path, sealed);
}

static int set_seal(const struct syntax *syntax, int argc, char **argv, bool sealed)
{
    struct arguments arguments;
    if (!arguments_parse(syntax, argc, argv, &arguments))
        return arguments.status;
    const char *first = arguments.operands[0], *name = arguments.operands[1];

    struct target target;
    int err = target_find(&target, first, name);
    if (err)
        return target_close(&target, err);

    if (target.in_mount)
        err = set_through_mount(first, name, sealed);
    else if (!name)
        err = fail(EINVAL, "%s is not in an nvheap mount; for a heap, give HEAP and NAME", first);
    else if (target.mounted && !target.mount.read_only && !mounts_stale(&target.mount))
        err = set_through_mount(target.mount.point, name, sealed);
    else
        err = set_in_heap(&target, sealed);
    return target_close(&target, err);
}

int command_seal(int argc, char **argv)
{
    return set_seal(&seal_syntax, argc, argv, true);
}

int command_unseal(int argc, char **argv)
{
    return set_seal(&unseal_syntax, argc, argv, false);
}
