/* Finds the heap behind an operand, opens it, and asks its daemon how it is mapped. */
#include "cli/target.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "cli/terminal.h"

/* A heap can be stored in a mount, and then it is the one that is meant. */
static bool holds_heap(const char *path)
{
    char file[PATH_MAX];
    int length = snprintf(file, sizeof(file), "%s/" SUPERBLOCK_FILE, path);
    FILE *stream = length < (int)sizeof(file) ? fopen(file, "re") : NULL;
    if (!stream)
        return false;
    struct superblock superblock;
    bool valid = fread(&superblock, sizeof(superblock), 1, stream) == 1;
    fclose(stream);
    return valid && superblock_valid(&superblock);
}

int target_find(struct target *target, const char *heap, const char *name)
{
    memset(target, 0, sizeof(*target));
    if (!*heap)
        return fail(ENOENT, "the heap's path is empty");
    int found = mounts_find(heap, &target->mount);
    if (found < 0)
        return found;

    const char *prefix = "";
    if (found && (target->mount.at_point || !holds_heap(heap))) {
        heap = target->mount.heap;
        prefix = target->mount.name;
        target->mounted = target->in_mount = true;
    } else {
        target->mounted = mounts_of_heap(heap, &target->mount) > 0;
    }
    if (snprintf(target->directory, PATH_MAX, "%s", heap) >= PATH_MAX)
        return fail(ENAMETOOLONG, "the heap's path is too long");

    name = name ? name + strspn(name, "/") : "";
    if (asprintf(&target->name, "%s%s%s", prefix, *prefix && *name ? "/" : "", name) < 0) {
        target->name = NULL;
        return fail(ENOMEM, "out of memory");
    }
    return 0;
}

int target_open(struct target *target, unsigned flags)
{
    struct heap *heap = NULL;
    int err = heap_open(target->directory, &(struct heap_options){.flags = flags}, &heap);
    if (err)
        return err;
    target->heap = heap;

    struct objtable *table = NULL;
    err = objtable_open(heap, &table);
    if (!err)
        target->table = table;
    return err;
}

int target_resolve(const struct target *target, struct object_info *info)
{
    int err = objtable_resolve(target->table, target->name, info);
    if (err == -ENOENT)
        return fail(ENOENT, "no such object: \"%s\" in %s", target->name, target->directory);
    return err;
}

static int status_of(int err)
{
    return err ? complain("%s", error_message()) : EXIT_SUCCESS;
}

int target_close(struct target *target, int err)
{
    int status = status_of(err);
    if (target->table)
        status |= status_of(objtable_close(target->table));
    if (target->heap)
        status |= status_of(heap_close(target->heap));
    free(target->name);
    return status;
}

struct mapping_report target_mapping(const struct target *target, const struct object_info *info)
{
    struct nvh_ioc_status status;
    if (!target->mounted || mounts_status(&target->mount, info ? info->id : 0, &status))
        return (struct mapping_report){0};

    const char *reason = mounts_direct_obstacle(status.direct);
    if (info && !reason && status.service != NVH_SERVICE_DIRECT) {
        if (!(info->flags & OBJECT_MAPPABLE))
            reason = "it is packed, and has no backing file for the kernel to map";
        else if (status.service == NVH_SERVICE_CACHED)
            reason = "its present users opened it cached";
    }
    struct stat ours;
    bool near = stat("/proc/self/ns/pid", &ours) == 0 && ours.st_ino == status.pid_namespace;
    return (struct mapping_report){reason ? "cached" : "direct", reason, near ? status.pid : 0};
}
