/* Safe pointers: typed objects that are freed when the last reference goes. Part of nvheap.h.
 *
 * Know this first:
 *   - An object's address is good until its transaction ends, or for as long as it is held.
 *   - Reach pointer fields only through the calls here, and other fields through nvh_tx_read and
 *     nvh_tx_write, which refuses to overwrite a pointer.
 *   - A cycle of strong pointers stays until nvheap-fsck collects it. Make back pointers weak.
 *   - Any error aborts the transaction. */
#include <nvheap.h>

#ifndef NVHEAP_SAFE_H
#define NVHEAP_SAFE_H

#ifdef __cplusplus
extern "C" {
#endif

struct nvh_tx;

/* Fields of typed objects. Zeros are NULL. A strong pointer keeps its target; a weak one turns NULL
 * when its target goes. */
typedef struct nvh_strong {
    uint64_t offset;
} nvh_strong;

typedef struct nvh_weak {
    uint64_t offset, serial;
} nvh_weak;

/* ---- Types */

#define NVH_FIELD_WEAK 1U

/* `count` pointers in a row. */
struct nvh_field {
    size_t offset, count;
    unsigned flags;     /* 0 for strong pointers, or NVH_FIELD_WEAK */
    const char *target; /* the name of the type that they lead to, or NULL for any */
};

/* Describe a member that is a pointer, or an array of them. */
/* clang-format off */
#define NVH_STRONG(type, member, target) \
    {offsetof(type, member), sizeof(((type *)0)->member) / 8, 0, target}
#define NVH_WEAK(type, member, target) \
    {offsetof(type, member), sizeof(((type *)0)->member) / 16, NVH_FIELD_WEAK, target}
/* clang-format on */

#define NVH_TYPE_POINTERS_MAX 4096

struct nvh_type {
    const char *name; /* 1 to NVH_NAME_MAX bytes */
    size_t size;      /* below 4 GiB */
    const struct nvh_field *fields;
    size_t field_count;
};

/* Stores a type in the heap, or checks it against the one of that name that is there. Call it for
 * each type after nvh_open, outside any transaction (-EBUSY). A target need not be registered yet.
 * The first call on a writable handle also does the work of nvh_safe_collect.
 * -EPROTOTYPE if the heap's type differs; -EROFS if a read-only heap does not have it. */
NVH_API int nvh_safe_register(nvh_heap *heap, const struct nvh_type *type);

/* ---- Objects
 *
 * Where a call takes a type, it must be registered (-EINVAL). A pointer that is not the address of
 * an object of this heap is -EINVAL, and an object of the wrong type is -EPROTOTYPE. */

/* Makes a zeroed array of `count` elements, 32-byte aligned. It lasts only if something refers to
 * it at the commit. Until then, fields that are not pointers may be filled with plain stores. */
NVH_API int nvh_safe_new(struct nvh_tx *tx, const struct nvh_type *type, size_t count,
                         void **object);

struct nvh_safe_info {
    const char *type;     /* good until nvh_close */
    size_t count;         /* of elements */
    uint64_t references;  /* strong pointers and roots */
    uint64_t reserved[5]; /* zeros, for later versions */
};

NVH_API int nvh_safe_describe(struct nvh_tx *tx, const void *object, struct nvh_safe_info *info);

/* ---- Pointers. `field` lies in a typed object, and `target` may be NULL.
 *
 * An object that has no reference left at the commit is destroyed, and then all that only it kept.
 * Until then it can still be used, and linked again. */

NVH_API int nvh_safe_get(struct nvh_tx *tx, const nvh_strong *field, void **target);
NVH_API int nvh_safe_set(struct nvh_tx *tx, nvh_strong *field, const void *target);
NVH_API int nvh_safe_get_weak(struct nvh_tx *tx, const nvh_weak *field, void **target);
NVH_API int nvh_safe_set_weak(struct nvh_tx *tx, nvh_weak *field, const void *target);

/* ---- Roots: strong pointers with names of 1 to NVH_NAME_MAX bytes, apart from those of files */

/* Gives NULL if there is no such root. With a NULL `type`, any will do. */
NVH_API int nvh_safe_get_root(struct nvh_tx *tx, const char *name, const struct nvh_type *type,
                              void **target);

/* A NULL target removes the root. */
NVH_API int nvh_safe_set_root(struct nvh_tx *tx, const char *name, const void *target);

/* Visits the roots in no particular order, until `visit` returns other than 0, which is returned.
 * `visit` may set or remove the root that it is given, and no other. */
NVH_API int nvh_safe_list_roots(struct nvh_tx *tx,
                                int (*visit)(const char *name, void *target, void *arg), void *arg);

/* ---- Holds: references from a process */

/* If the transaction commits, keeps the object until nvh_safe_release, nvh_close or the end of the
 * process. Holds are counted for each handle, and a forked child inherits none. Taking one writes
 * nothing to the medium, and works with NVH_RDONLY. */
NVH_API int nvh_safe_hold(struct nvh_tx *tx, const void *object);

/* Drops one hold. Within a transaction, it does so if that commits. -EINVAL if there is none. */
NVH_API int nvh_safe_release(nvh_heap *heap, const void *object);

/* Destroys what only dead processes held, and finishes any destruction that was interrupted. Both
 * also happen by themselves, in time. Call it outside any transaction (-EBUSY). */
NVH_API int nvh_safe_collect(nvh_heap *heap);

#ifdef __cplusplus
}
#endif

#endif
