/* The library's handle, and what its calls share. */
#ifndef LIB_HANDLE_H
#define LIB_HANDLE_H

#include <nvheap.h>

#include "objtable/attach.h"

struct nvh_heap {
    struct heap *heap;
    struct objtable *table;
    char *base;
    mode_t mask; /* the umask when it was opened */
};

/* nvh_open with the flags of heap_open. */
int handle_open(const char *directory, unsigned heap_flags, nvh_heap **handle);

static inline int null_argument(const char *call)
{
    return fail(EINVAL, "%s was given a NULL argument", call);
}

static inline int foreign_pointer(const nvh_heap *handle, const void *pointer)
{
    return fail(EINVAL, "%p does not point into the heap %s", pointer, heap_path(handle->heap));
}

/* Finishes what dead processes were doing, and in a forked child takes the inherited pins. */
static inline int handle_enter(nvh_heap *handle)
{
    int err = heap_settle(handle->heap);
    return err ? err : objtable_refresh(handle->table);
}

static inline uint64_t handle_offset(const nvh_heap *handle, const void *pointer)
{
    return (uintptr_t)pointer - (uintptr_t)handle->base;
}

#endif
