/* Low-level persistence: static variables, and flushes that share a fence. Part of nvheap.h. */
#include <nvheap.h>

#ifndef NVHEAP_PRIMITIVES_H
#define NVHEAP_PRIMITIVES_H

#ifdef __cplusplus
extern "C" {
#endif

/* Finds the object "statics/NAME" and pins it. If there is none, it is made holding `initial`, or
 * zeros if that is NULL, in one durable step. -EINVAL if it exists with another size. */
NVH_API int nvh_static(nvh_heap *heap, const char *name, size_t size, const void *initial,
                       void **data);

/* Points a variable at the static of its own name:
 *
 *     static long *runs;
 *     err = NVH_STATIC(heap, runs, &(long){1}); */
#define NVH_STATIC(heap, pointer, initial)                                                         \
    nvh_static(heap, #pointer, sizeof *(pointer), initial, (void **)&(pointer))

/* Marks the stores made so far to a range, for the next nvh_fence. It does not wait. */
NVH_API int nvh_flush(nvh_heap *heap, const void *addr, size_t len);

/* Copies to the heap and flushes the copy. An aligned 8-byte word is stored atomically.
 * To nvh_protect it is a store of the program's. -EPERM if the object is mapped read-only. */
NVH_API int nvh_store_through(nvh_heap *heap, void *dst, const void *src, size_t len);

/* Makes durable all that any thread has flushed through this handle, with one fence, or with one
 * sync for each file among the ranges. Closing does it too. */
NVH_API int nvh_fence(nvh_heap *heap);

/* For benchmarks: makes each of this handle's fences and syncs take so much longer, up to a second,
 * as slower media would. NVHEAP_WRITE_LATENCY_NS sets it at open. */
NVH_API int nvh_set_write_latency(nvh_heap *heap, uint64_t nanoseconds);

#ifdef __cplusplus
}
#endif

#endif
