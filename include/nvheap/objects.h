/* What a binding or a tool asks of named objects: their descriptions, further pins, and extended
 * attributes. Part of nvheap.h.
 *
 * `data` is the start of an object that this handle has pinned, so a call reaches that very object
 * whatever has become of its name. Anything else gives -EINVAL. */
#include <nvheap.h>

#ifndef NVHEAP_OBJECTS_H
#define NVHEAP_OBJECTS_H

#ifdef __cplusplus
extern "C" {
#endif

/* Describes what a name ("" for the root) leads to, as nvh_list would, without pinning it or fixing
 * its size. `entry->name` points into `name`. -ENOENT; -ENOTDIR. */
NVH_API int nvh_stat(nvh_heap *heap, const char *name, struct nvh_entry *entry);

/* It has been removed, or the transaction that made it has not ended. */
#define NVH_NAMELESS 0x80U

/* The same for a pinned object, with "" for its name. The size is what `data` reaches. An object
 * that was unsealed under this handle's pins may still be NVH_SEALED here: stores then fault. */
NVH_API int nvh_describe(nvh_heap *heap, const void *data, struct nvh_entry *entry);

/* Takes one more pin, for nvh_release to drop. A transaction that aborts does not drop it. */
NVH_API int nvh_retain(nvh_heap *heap, const void *data);

/* ---- Extended attributes: those that getfattr shows on the mount.
 *
 * A name starts with "user." (else -EOPNOTSUPP), and has up to NVH_NAME_MAX bytes (else
 * -ENAMETOOLONG). Those that start with "user.nvheap." are reserved.
 * A change is atomic and durable, and is no part of a transaction. To make an object appear with
 * its attributes or not at all, set them after nvh_tx_create and before the commit.
 * Only the mount changes "user.nvheap.atomic" (-EPERM). */

#define NVH_ATTRIBUTE_MAX 65536 /* bytes in a value, and in all of an object's names */

/* Copies a value, and sets `*size` to its size. `size` may be NULL, and so may `value`, to copy
 * nothing. -ENODATA; -ERANGE, with `*size` set, if the value is larger than `capacity`. */
NVH_API int nvh_attribute_get(nvh_heap *heap, const void *data, const char *name, void *value,
                              size_t capacity, size_t *size);

#define NVH_ATTRIBUTE_NEW 0x400U /* -EEXIST, rather than replace a value */

/* -E2BIG if the value is above NVH_ATTRIBUTE_MAX; -ENOSPC if the names together would be. */
NVH_API int nvh_attribute_set(nvh_heap *heap, const void *data, const char *name, const void *value,
                              size_t size, unsigned flags);

/* -ENODATA. */
NVH_API int nvh_attribute_remove(nvh_heap *heap, const void *data, const char *name);

/* Visits the names as they were at one moment, in no particular order, until `visit` returns other
 * than 0, which is returned. `visit` may call the library. */
NVH_API int nvh_attribute_list(nvh_heap *heap, const void *data,
                               int (*visit)(const char *name, void *arg), void *arg);

#ifdef __cplusplus
}
#endif

#endif
