/* Cache line counters: durable updates that nobody waits for. Part of nvheap.h.
 *
 *     nvh_sgroup(heap, &counter);
 *     log->records[n] = record;
 *     nvh_group_wrote(heap, counter, &log->records[n], sizeof record);
 *     nvh_group_store(heap, counter, &log->length, n + 1);
 *     nvh_group_end(heap, counter);
 *
 * A background thread makes the ranges of many groups durable at once, and then runs their actions.
 * After any crash, a deferred store that is there has all of its group's data, and the data and
 * stores of the groups that ended before it. A counter that was seen at zero has both.
 *
 * Know this first:
 *   - Write, then declare, then defer. When every counter is taken, a group gets counter 0 and each
 *     of those calls takes effect at once.
 *   - Data is not atomic, and may reach the medium early. Write where nothing points yet.
 *   - A load sees a deferred store only once it is durable. Keep your own copy of the newest value.
 *   - nvh_free, nvh_cancel, nvh_release, nvh_remove and nvh_close wait for the groups that have
 *     ended. An exit without nvh_close is like a crash.
 *   - If a group fails, so do all later ones of the handle, and none of their stores is made.
 *   - A counter belongs to one handle in one process. Any other gives -ESTALE for it, as a forked
 *     child does, and a number that was never a counter gives -ESTALE or -EINVAL. */
#include <nvheap.h>

#ifndef NVHEAP_COUNTERS_H
#define NVHEAP_COUNTERS_H

#ifdef __cplusplus
extern "C" {
#endif

/* How many groups of a handle can be unfinished. A counter is free again once its group has
 * finished, whether or not anyone checks it, and its number goes on reading as zero. */
#define NVH_COUNTERS 8192

/* Opens an update group. A thread may have several open, and any thread may add to one. */
NVH_API int nvh_sgroup(nvh_heap *heap, uint64_t *counter);

/* Declares a range of one object or block that the group has written. This call and the next three
 * give -EBADF for a group that has ended. */
NVH_API int nvh_group_wrote(nvh_heap *heap, uint64_t counter, const void *addr, size_t len);

/* Defers an atomic, durable store to an aligned word of an object or block. Stores are made in the
 * order in which their groups ended, and then in the order of these calls. */
NVH_API int nvh_group_store(nvh_heap *heap, uint64_t counter, uint64_t *word, uint64_t value);

/* Defers a call. Callbacks run in the same order on the background thread, each once the data and
 * stores of its own group and all earlier ones are durable, and before its counter reaches zero.
 * If the group fails, `result` is the error. A callback may use the library, but it holds up later
 * groups, so waiting for one is -EDEADLK, and it must not take a lock that a waiter holds. */
NVH_API int nvh_group_call(nvh_heap *heap, uint64_t counter,
                           void (*callback)(nvh_heap *heap, int result, void *arg), void *arg);

/* Hands the group to the background thread. Groups finish in the order of these calls. One that is
 * still open at nvh_close is dropped, with its actions. */
NVH_API int nvh_group_end(nvh_heap *heap, uint64_t counter);

/* Gives the 64-byte lines and the actions that the group still waits for, and at least 1 until it
 * has finished; or the error that it failed with. Counter 0 is always at zero. */
NVH_API int nvh_scheck(nvh_heap *heap, uint64_t counter);

/* Waits until the counter is at zero, for ever if `timeout_ms` is negative.
 * -ETIMEDOUT; -EBUSY if the group has not ended. */
NVH_API int nvh_swait(nvh_heap *heap, uint64_t counter, int timeout_ms);

#ifdef __cplusplus
}
#endif

#endif
