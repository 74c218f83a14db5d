/* Anonymous blocks, and the offsets that link them. */
#include "lib/handle.h"

#include <inttypes.h>

#include "heap/backing.h"
#include "heap/change.h"
#include "heap/slot.h"

/* Whether this process can use the offset as it is. The end of the last block counts. */
static bool reachable(const nvh_heap *heap, uint64_t offset)
{
    struct file_mapping mapping;
    if ((int64_t)offset < 0)
        return heap_file_mapped(heap->heap, offset, &mapping);
    return offset > FIXED_AREA_END && heap_contains(heap->heap, offset - 1, 1);
}

static int offset_of(const nvh_heap *heap, const void *pointer, uint64_t *offset)
{
    *offset = pointer ? handle_offset(heap, pointer) : 0;
    return !pointer || reachable(heap, *offset) ? 0 : foreign_pointer(heap, pointer);
}

int nvh_offset(nvh_heap *heap, const void *pointer, uint64_t *offset)
{
    if (!heap || !offset)
        return null_argument(__func__);
    int err = objtable_refresh(heap->table);
    return err ? err : offset_of(heap, pointer, offset);
}

int nvh_pointer(nvh_heap *heap, uint64_t offset, void **pointer)
{
    if (!heap || !pointer)
        return null_argument(__func__);
    int err = objtable_refresh(heap->table);
    if (err)
        return err;
    if (!offset || reachable(heap, offset)) {
        *pointer = offset ? heap->base + (int64_t)offset : NULL;
        return 0;
    }
    if ((int64_t)offset < 0)
        return objtable_attach_offset(heap->table, offset, pointer);
    return fail(EINVAL, "offset %" PRIu64 " is outside the heap %s", offset, heap_path(heap->heap));
}

void *nvh_base(const nvh_heap *heap)
{
    return heap ? heap->base : NULL;
}

int nvh_reserve(nvh_heap *heap, size_t size, void **block)
{
    if (!heap || !block)
        return null_argument(__func__);
    if (!size)
        return fail(EINVAL, "a block cannot have a size of 0");
    if (size > NVH_SIZE_MAX)
        return fail(EFBIG, "%zu bytes is above the limit for a block, which is 1 TiB", size);
    int err = handle_enter(heap);
    if (err)
        return err;

    bool retried = false;
    uint64_t offset;
    do
        err = heap_reserve(heap->heap, KIND_ANONYMOUS, size, &offset);
    while (err && objtable_retry(heap->table, err, &retried));
    if (!err)
        *block = heap->base + offset;
    return err;
}

int nvh_cancel(nvh_heap *heap, void *block)
{
    if (!heap || !block)
        return null_argument(__func__);
    handle_drain(heap);
    uint64_t offset;
    int err = nvh_offset(heap, block, &offset);
    return err ? err : heap_cancel(heap->heap, offset);
}

static inline int gather_link(const nvh_heap *heap, struct slot_links *links, const uint64_t *link,
                              const void *target)
{
    if (!link)
        return 0;
    links->items[links->count].offset = handle_offset(heap, link);
    return offset_of(heap, target, &links->items[links->count++].value);
}

static inline int gather_links(const nvh_heap *heap, struct slot_links *links,
                               const uint64_t *link1, const void *target1, const uint64_t *link2,
                               const void *target2)
{
    links->count = 0;
    int err = gather_link(heap, links, link1, target1);
    return err ? err : gather_link(heap, links, link2, target2);
}

static int commit_with_links(struct change *change, int err, const struct slot_links *links)
{
    for (uint32_t i = 0; !err && i < links->count; i++)
        err = change_link(change, links->items[i].offset, links->items[i].value);
    if (!err)
        return change_commit(change, COMMIT_DURABLE);
    change_abort(change);
    return err;
}

/* The contents come before the links in the record, so a link inside the block wins at a replay. */
int nvh_activate(nvh_heap *heap, void *block, uint64_t *link1, const void *target1, uint64_t *link2,
                 const void *target2)
{
    if (!heap || !block)
        return null_argument(__func__);
    int err = objtable_refresh(heap->table);
    if (err)
        return err;

    struct slot_links links;
    err = gather_links(heap, &links, link1, target1, link2, target2);
    if (!err)
        err = slot_activate(heap->heap, handle_offset(heap, block), &links);
    if (err != SLOT_UNUSUAL)
        return err;

    struct change change;
    struct block reserved;
    change_begin(&change, heap->heap);
    err = change_activate(&change, KIND_ANONYMOUS, handle_offset(heap, block), &reserved);
    if (!err)
        err = change_publish(&change, reserved.offset, reserved.size);
    return commit_with_links(&change, err, &links);
}

int nvh_free(nvh_heap *heap, void *block, uint64_t *link1, const void *target1, uint64_t *link2,
             const void *target2)
{
    if (!heap || !block)
        return null_argument(__func__);
    int err = handle_enter(heap);
    if (err)
        return err;
    handle_drain(heap);

    struct slot_links links;
    err = gather_links(heap, &links, link1, target1, link2, target2);
    if (!err)
        err = slot_free(heap->heap, handle_offset(heap, block), &links);
    if (err != SLOT_UNUSUAL)
        return err;

    struct change change;
    change_begin(&change, heap->heap);
    err = change_free(&change, KIND_ANONYMOUS, handle_offset(heap, block));
    return commit_with_links(&change, err, &links);
}
