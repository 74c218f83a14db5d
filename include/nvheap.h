/* nvheap: a persistent heap that any number of processes share, and that can be mounted.
 *
 * Know this first:
 *   - A store through a pointer is durable only after nvh_persist. It may reach the medium sooner.
 *   - Pointers differ between processes and between opens. Store offsets in the heap.
 *   - The library keeps its own records consistent. Locking your data is up to you.
 *   - A forked child may go on using the handle. It holds the pins that it inherited from its first
 *     call on, and inherits no reservations.
 *
 * Calls return 0 or a negative errno, and nvh_errmsg() gives the cause in words. A call that is
 * refused changes nothing. Besides the errors listed with it, any call may give:
 *   -EINVAL   a NULL argument, or a pointer or flag that is not what the call asks for
 *   -EROFS    a change to a heap opened with NVH_RDONLY
 *   -ENOSPC   the disk is full; removing and freeing still work
 *   -EUCLEAN  damage in what the call needed; the rest still works, and nvheap-fsck repairs it
 *   -EIO      a sync failed, and from then on all of them do
 * Any thread may make any call, but none may overlap nvh_close. None is async-signal-safe. */
#ifndef NVHEAP_H
#define NVHEAP_H

#include <stddef.h>
#include <stdint.h>

#define NVH_VERSION_MAJOR 0
#define NVH_VERSION_MINOR 1
#define NVH_VERSION_PATCH 0
#define NVH_VERSION "0.1.0"

#define NVH_API __attribute__((visibility("default")))

#ifdef __cplusplus
extern "C" {
#endif

typedef struct nvh_heap nvh_heap;

/* The version of the library that is loaded, in the form of NVH_VERSION. */
NVH_API const char *nvh_version(void);

/* This thread's last failure, or "". The text lasts until the thread's next call. */
NVH_API const char *nvh_errmsg(void);

/* ---- Heaps */

#define NVH_CREATE 0x1U /* make the heap if `dir` is absent or empty */
#define NVH_RDONLY 0x2U /* change nothing; a store through a pointer faults */

/* With either or neither: removing a name, or destroying a container, leaves this handle's pins as
 * it leaves those of others. For a language in which the remover cannot know who has a pointer. */
#define NVH_KEEP_PINS 0x40U

/* Opens the heap in directory `dir`, recovering it after a crash. Others may have it open or
 * mounted. NVHEAP_DURABILITY in the environment overrides the durability mode.
 * -ENOENT if there is none. Something that is not a heap of a known format is left untouched. */
NVH_API int nvh_open(const char *dir, unsigned flags, nvh_heap **heap);

/* Ends this handle's pins and reservations and unmaps its memory. The handle is gone whatever the
 * result. NULL is allowed. */
NVH_API int nvh_close(nvh_heap *heap);

/* ---- Named objects
 *
 * An object is a regular file of the mounted heap, and its name is a path from the root, such as
 * "models/index". A component is 1 to NVH_NAME_MAX bytes, and is not "." or "..". Symbolic links
 * are not followed, and permissions are not checked.
 *
 * A pin keeps an object and its pointer valid, even once someone else has removed its name. Pins
 * are counted for each handle, and end with the process. */

#define NVH_NAME_MAX 255
#define NVH_PATH_MAX 4095
#define NVH_SIZE_MAX (UINT64_C(1) << 40)

/* With neither flag, an object is mappable from 64 KiB up, while the process has mappings to
 * spare. */
#define NVH_MAPPABLE 0x4U /* in a file of its own, page-aligned; the mount can map it directly */
#define NVH_PACKED 0x8U   /* among other objects, 64-byte aligned; it takes no mapping */

/* Makes an object of zeros, and any missing parent directories, durably and in one step, and pins
 * it. Its disk space is reserved, and its size never changes.
 * -EEXIST; -EINVAL for size 0; -EFBIG above NVH_SIZE_MAX; -ENAMETOOLONG; -ENOTDIR. */
NVH_API int nvh_create(nvh_heap *heap, const char *name, size_t size, unsigned flags, void **data);

/* Finds an object and pins it. `size` may be NULL. A file that was made through the mount can never
 * be resized after this; with NVH_RDONLY, only while it is pinned. Do not store to a sealed object.
 * -ENOENT; -EISDIR; -ENOMEM if the process is out of mappings or address space. */
NVH_API int nvh_lookup(nvh_heap *heap, const char *name, void **data, size_t *size);

/* Drops one pin of the object that starts at `data`. After the last, do not use the pointer. */
NVH_API int nvh_release(nvh_heap *heap, void *data);

/* Durably removes a name, or an empty directory, and drops all this handle's pins of the object,
 * unless NVH_KEEP_PINS. Its space goes with its last name and pin. -ENOENT; -ENOTEMPTY. */
NVH_API int nvh_remove(nvh_heap *heap, const char *name);

struct nvh_entry {
    const char *name;     /* within the directory; good until the visit returns */
    uint64_t size;        /* of a directory, the number of its names */
    uint32_t mode;        /* as st_mode; only the type, if the object is damaged */
    uint32_t flags;       /* for a regular file, NVH_MAPPABLE or NVH_PACKED, and those below */
    uint64_t reserved[5]; /* zeros, for later versions */
};

#define NVH_SEALED 0x10U
#define NVH_DAMAGED 0x20U

/* Visits the names in a directory ("" for the root) in no particular order, until `visit` returns
 * other than 0, which is returned. `visit` may call the library. A name that is there throughout is
 * visited exactly once. If damage hides names, the rest are visited and the result is -EUCLEAN. */
NVH_API int nvh_list(nvh_heap *heap, const char *directory,
                     int (*visit)(const struct nvh_entry *entry, void *arg), void *arg);

/* ---- Durability */

/* Makes the stores to a range of one object or block durable. It is not atomic: a crash before it
 * returns may keep any of them, though it never tears an aligned 8-byte word. */
NVH_API int nvh_persist(nvh_heap *heap, const void *addr, size_t len);

/* Completes every create, remove, activation and free that any process has committed, even one that
 * died doing so, and makes it durable. Call it after taking over a lock of your own from a dead
 * process, before you read links; and before a plain store over a link that you learnt of by
 * polling. It does not cover plain stores. */
NVH_API int nvh_sync(nvh_heap *heap);

/* ---- Anonymous blocks
 *
 * Reserve a block, fill it, then activate it. A link is an aligned word in an object or block,
 * which is set to the offset of its target, or to 0 for a NULL target. A NULL link is skipped.
 * Since the block and its links change in one durable step, a crash neither leaks nor leaves a link
 * dangling. */

/* Sets aside a block, 64-byte aligned and with arbitrary contents. It is free again if the process
 * ends before activating it. -EINVAL for size 0; -EFBIG above NVH_SIZE_MAX. */
NVH_API int nvh_reserve(nvh_heap *heap, size_t size, void **block);

/* Makes a block that this handle reserved permanent, with its present contents, and sets the links.
 * If it is refused, the block stays reserved. */
NVH_API int nvh_activate(nvh_heap *heap, void *block, uint64_t *link1, const void *target1,
                         uint64_t *link2, const void *target2);

/* Frees an active block and sets the links. -EINVAL if it is free already. */
NVH_API int nvh_free(nvh_heap *heap, void *block, uint64_t *link1, const void *target1,
                     uint64_t *link2, const void *target2);

/* Gives back a block that was reserved and not activated. */
NVH_API int nvh_cancel(nvh_heap *heap, void *block);

/* ---- Offsets: pointers that hold in every process, and in a copy of the heap. NULL is 0. */

NVH_API int nvh_offset(nvh_heap *heap, const void *pointer, uint64_t *offset);

/* An offset into a mappable object that this handle has not pinned maps it, and takes one pin.
 * -EINVAL if the offset is outside the heap. Whether a block is still there is not checked. */
NVH_API int nvh_pointer(nvh_heap *heap, uint64_t offset, void **pointer);

/* The address that offsets count from, modulo 2^64. Adding an offset to it is the unchecked way to
 * reach a block or a pinned object. */
NVH_API void *nvh_base(const nvh_heap *heap);

#ifdef __cplusplus
}
#endif

/* ---- The rest of the API, a header for each part */

#include <nvheap/counters.h>
#include <nvheap/log.h>
#include <nvheap/map.h>
#include <nvheap/objects.h>
#include <nvheap/primitives.h>
#include <nvheap/protect.h>
#include <nvheap/safe.h>
#include <nvheap/tree.h>
#include <nvheap/tx.h>

#endif
