/* The library's handle, and what its calls share. */
#ifndef LIB_HANDLE_H
#define LIB_HANDLE_H

#include <nvheap.h>

#include "objtable/attach.h"

/* The modules above keep state with a handle, made at first use and closed in this order. */
enum extension_slot {
    EXTENSION_SAFE_POINTERS,
    EXTENSION_PRIMITIVES,
    EXTENSION_TRANSACTIONS,
    EXTENSION_COUNTERS,
    EXTENSION_PROTECTION,
    EXTENSION_COUNT
};

struct extension_type {
    /* In a forked child, `inherited` is the parent's state, without its threads and with its locks
     * in any state. If the call succeeds, that is the call's to reuse or free. */
    int (*open)(nvh_heap *handle, void *inherited, void **state);
    int (*close)(nvh_heap *handle, void *state, bool inherited);
    /* Optional: waits for the work that the module has put off. */
    void (*drain)(void *state, bool closing);
};

struct extension {
    const struct extension_type *type;
    void *state;
    _Atomic uint64_t ticket; /* of the process that made the state */
};

struct nvh_heap {
    struct heap *heap;
    struct objtable *table;
    char *base;
    mode_t mask; /* the umask when it was opened */
    _Atomic bool protects_containers;
    _Atomic bool defers; /* an extension has a drain */
    struct extension extensions[EXTENSION_COUNT];
};

/* nvh_open with the flags of heap_open. */
int handle_open(const char *directory, unsigned heap_flags, nvh_heap **handle);

/* nvh_create, where a NULL name makes a nameless object. */
int handle_create(nvh_heap *heap, const char *name, size_t size, unsigned flags, void **data);

int handle_extend(nvh_heap *handle, enum extension_slot slot, const struct extension_type *type);
void handle_drain_extensions(nvh_heap *handle, bool closing);
int handle_close_extensions(nvh_heap *handle);

/* Call it, with no lock held, before giving up memory that a deferred store may be bound for. */
static inline void handle_drain(nvh_heap *handle)
{
    if (handle->defers)
        handle_drain_extensions(handle, false);
}

/* Gives this process's state in a slot, opening it if need be. */
static inline int handle_extension(nvh_heap *handle, enum extension_slot slot,
                                   const struct extension_type *type, void **state)
{
    uint64_t ticket = handle->extensions[slot].ticket;
    int err = ticket && ticket == heap_ticket(handle->heap) ? 0 : handle_extend(handle, slot, type);
    *state = err ? NULL : handle->extensions[slot].state;
    return err;
}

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
