/* Named objects: the choice of their home, and the public face of objtable/attach.h. */
#include "lib/handle.h"

/* A mapping can split the reserved range in two, and the kernel's default limit is 65,530. */
#define MAPPINGS_BY_CHOICE 30000

/* NOLINTNEXTLINE(misc-redundant-expression): being the same is what is asserted */
static_assert(NVH_SIZE_MAX == OBJECT_MAX_SIZE, "the public limits are the table's");
static_assert(NVH_NAME_MAX == OBJECT_NAME_MAX, "the public limits are the table's");
static_assert(NVH_PATH_MAX == OBJECT_PATH_MAX, "the public limits are the table's");

static int create_packed(nvh_heap *heap, const char *name, size_t size, void **data)
{
    /* A name that is taken should not cost the zeroing of much. */
    int err = name && size > OBJECT_PACKED_MAX ? objtable_check_vacant(heap->table, name) : 0;
    void *room;
    if (!err)
        err = objtable_reserve_packed(heap->table, size, &room);
    if (err)
        return err;

    bool retried = false;
    do
        err = objtable_make_packed(heap->table, name, size, heap->mask, true, room);
    while (objtable_retry(heap->table, err, &retried));
    if (err)
        objtable_cancel_packed(heap->table, room);
    else
        *data = room;
    return err;
}

int handle_create(nvh_heap *heap, const char *name, size_t size, unsigned flags, void **data)
{
    if (flags && flags != NVH_MAPPABLE && flags != NVH_PACKED)
        return fail(EINVAL, "the flags of nvh_create are 0, NVH_MAPPABLE or NVH_PACKED, not %#x",
                    flags);
    int err = handle_enter(heap);
    if (err)
        return err;

    if (flags == NVH_MAPPABLE ||
        (!flags && size >= OBJECT_PACKED_MAX && objtable_mappings() < MAPPINGS_BY_CHOICE)) {
        err = objtable_make_mappable(heap->table, name, size, heap->mask, data);
        if (flags || err != -ENOMEM)
            return err;
    }
    return create_packed(heap, name, size, data);
}

int nvh_create(nvh_heap *heap, const char *name, size_t size, unsigned flags, void **data)
{
    return heap && name && data ? handle_create(heap, name, size, flags, data)
                                : null_argument(__func__);
}

int nvh_lookup(nvh_heap *heap, const char *name, void **data, size_t *size)
{
    if (!heap || !name || !data)
        return null_argument(__func__);
    int err = handle_enter(heap);
    return err ? err : objtable_attach(heap->table, name, data, size);
}

int nvh_retain(nvh_heap *heap, const void *data)
{
    return heap && data ? objtable_attach_again(heap->table, data) : null_argument(__func__);
}

int nvh_release(nvh_heap *heap, void *data)
{
    if (!heap || !data)
        return null_argument(__func__);
    handle_drain(heap);
    return objtable_detach(heap->table, data);
}

int nvh_remove(nvh_heap *heap, const char *name)
{
    if (!heap || !name)
        return null_argument(__func__);
    handle_drain(heap);
    return objtable_remove_path(heap->table, name);
}
