/* Persistent static variables: named objects that get their first value as they are made. */
#include "tx/primitives/statics.h"

#include <stdio.h>
#include <string.h>

static int make(nvh_heap *heap, const char *path, const void *initial, size_t length, size_t size,
                void **data)
{
    int err = objtable_reserve_packed(heap->table, size, data);
    if (err)
        return err;
    char *bytes = heap_store_base(heap->heap) + handle_offset(heap, *data);
    memset(bytes + length, 0, size - length);
    if (length)
        memcpy(bytes, initial, length);
    err = objtable_make_packed(heap->table, path, size, heap->mask, false, *data);
    if (err)
        (void)objtable_cancel_packed(heap->table, *data);
    return err;
}

int find_or_make(nvh_heap *heap, const char *path, const void *initial, size_t length, size_t *size,
                 void **data)
{
    size_t wanted = *size;
    int err;
    do {
        err = nvh_lookup(heap, path, data, size);
        if (err == -ENOENT && wanted)
            err = make(heap, path, initial, length, *size = wanted, data);
    } while (err == -EEXIST);
    return err;
}

int nvh_static(nvh_heap *heap, const char *name, size_t size, const void *initial, void **data)
{
    if (!heap || !name || !data)
        return null_argument(__func__);
    if (!size)
        return fail(EINVAL, "a static cannot have a size of 0");
    char path[NVH_PATH_MAX + 1];
    if (snprintf(path, sizeof path, "statics/%s", name) >= (int)sizeof path)
        return fail(ENAMETOOLONG, "the name of the static \"%.32s...\" is too long", name);

    void *found;
    size_t its_size = size;
    int err = find_or_make(heap, path, initial, initial ? size : 0, &its_size, &found);
    if (err)
        return err;
    if (its_size != size) {
        (void)nvh_release(heap, found);
        return fail(EINVAL, "the static \"%s\" has %zu bytes in the heap, and %zu in this program",
                    name, its_size, size);
    }
    memcpy(data, &found, sizeof found);
    return 0;
}
