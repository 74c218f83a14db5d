/* Describing objects: those of a directory, the one with a name, or one that is pinned. */
#include "lib/handle.h"

#include <string.h>
#include <sys/stat.h>

#include "heap/backing.h"

static struct nvh_entry entry_of(const char *name, const struct object_info *info)
{
    struct nvh_entry entry = {.name = name, .size = info->size, .mode = info->mode};
    if (info->flags & OBJECT_SEALED)
        entry.flags |= NVH_SEALED;
    if (S_ISREG(info->mode))
        entry.flags |= info->flags & OBJECT_MAPPABLE ? NVH_MAPPABLE : NVH_PACKED;
    return entry;
}

struct listing {
    int (*visit)(const struct nvh_entry *entry, void *arg);
    void *argument;
};

static int visit_entry(const struct directory_entry *found, void *argument)
{
    const struct listing *listing = argument;
    struct nvh_entry entry = {.name = found->name, .mode = found->type, .flags = NVH_DAMAGED};
    if (found->info)
        entry = entry_of(found->name, found->info);
    return listing->visit(&entry, listing->argument);
}

int nvh_list(nvh_heap *heap, const char *directory,
             int (*visit)(const struct nvh_entry *entry, void *arg), void *arg)
{
    if (!heap || !directory || !visit)
        return null_argument(__func__);

    struct object_info info;
    int err = objtable_resolve(heap->table, directory, &info);
    if (err)
        return err;
    if (!S_ISDIR(info.mode))
        return fail(ENOTDIR, "\"%s\" is not a directory", directory);
    struct listing listing = {visit, arg};
    return objtable_list(heap->table, info.id, 0, true, visit_entry, &listing);
}

int nvh_stat(nvh_heap *heap, const char *name, struct nvh_entry *entry)
{
    if (!heap || !name || !entry)
        return null_argument(__func__);

    struct object_info info;
    int err = *name ? objtable_check_path(name) : 0;
    if (!err)
        err = objtable_resolve(heap->table, name, &info);
    if (err)
        return err;
    const char *slash = strrchr(name, '/');
    *entry = entry_of(slash ? slash + 1 : name, &info);
    return 0;
}

int nvh_describe(nvh_heap *heap, const void *data, struct nvh_entry *entry)
{
    if (!heap || !data || !entry)
        return null_argument(__func__);

    uint64_t id, size;
    struct object_info info;
    int err = objtable_attachment(heap->table, data, &id, &size);
    if (!err)
        err = objtable_stat(heap->table, id, &info);
    if (err)
        return err;

    struct file_mapping mapping;
    *entry = entry_of("", &info);
    entry->size = size;
    if (!info.links)
        entry->flags |= NVH_NAMELESS;
    if (heap_writable(heap->heap) && size &&
        heap_file_mapped(heap->heap, handle_offset(heap, data), &mapping) && !mapping.writable)
        entry->flags |= NVH_SEALED;
    return 0;
}
