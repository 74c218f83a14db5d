/* Transactions: atomic, durable and serializable, across threads and processes. Part of nvheap.h.
 *
 * Know this first:
 *   - A body may run more than once, so it must have no effect outside the transaction, other than
 *     on results that each run sets anew.
 *   - Transactions are isolated from each other only. Reach data that they share through
 *     nvh_tx_read and nvh_tx_write: a plain load sees a write once it is durable, and a plain
 *     store, nvh_activate or nvh_free goes unnoticed.
 *   - Pass errors on. Once a call has given a conflict or failed to make a change, the transaction
 *     cannot commit, and every later call gives the same error. */
#include <nvheap.h>

#ifndef NVHEAP_TX_H
#define NVHEAP_TX_H

#ifdef __cplusplus
extern "C" {
#endif

/* Good on the body's thread until the body returns. After that, calls on it give -EBADF. */
typedef struct nvh_tx nvh_tx;

/* What a call gives when another transaction got in the way. */
#define NVH_CONFLICT (-11) /* -EAGAIN */

/* The most that one transaction can write, less a little for each separate range. */
#define NVH_TX_BYTES_MAX (UINT64_C(3) << 30)

/* Runs `body`, and commits if it returns 0. Any other value aborts and is returned, except that
 * after a conflict the body runs again, whatever it returned: what it decided may have rested on
 * stale data. Every transaction gets through in the end.
 *
 * Called within a body on the same heap, it joins that transaction: nothing commits before the
 * outermost does, and a failure of the inner body aborts it all. A transaction cannot span heaps
 * (-EXDEV). One that only reads syncs nothing, and works with NVH_RDONLY. */
NVH_API int nvh_transact(nvh_heap *heap, int (*body)(nvh_tx *tx, void *arg), void *arg);

/* The same without waiting for the medium. The transaction is atomic, later transactions see it at
 * once, and it outlives the process. It outlives a power cut, and plain loads see it, once
 * `*counter` is at zero (nvheap/counters.h). Commits become durable in order. With a NULL
 * `counter`, nvh_sync does the waiting. */
NVH_API int nvh_transact_relaxed(nvh_heap *heap, int (*body)(nvh_tx *tx, void *arg), void *arg,
                                 uint64_t *counter);

/* NULL unless the transaction is running on this thread. */
NVH_API nvh_heap *nvh_tx_heap(const nvh_tx *tx);

/* Copies from the heap, as this transaction sees it: one consistent state, with its own writes. */
NVH_API int nvh_tx_read(nvh_tx *tx, void *dst, const void *src, size_t len);

/* Copies to one block or object of the heap, at the commit. */
NVH_API int nvh_tx_write(nvh_tx *tx, void *dst, const void *src, size_t len);

/* Allocates a zeroed anonymous block, 64-byte aligned, which exists only if the transaction
 * commits. Until then nobody else can see it, so it may be filled with plain stores. */
NVH_API int nvh_tx_alloc(nvh_tx *tx, size_t size, void **block);

/* Frees an anonymous block at the commit. */
NVH_API int nvh_tx_free(nvh_tx *tx, void *block);

/* nvh_create, nvh_lookup and nvh_remove, taking effect at the commit. The pins of a run that aborts
 * are dropped, so release them only after the commit, never in the body. -EEXIST and -ENOENT are
 * answers, after which the transaction can go on. One transaction can create and remove
 * NVH_TX_NAMES_MAX names (-E2BIG), none of them directories. */
#define NVH_TX_NAMES_MAX 32
NVH_API int nvh_tx_create(nvh_tx *tx, const char *name, size_t size, unsigned flags, void **data);
NVH_API int nvh_tx_lookup(nvh_tx *tx, const char *name, void **data, size_t *size);
NVH_API int nvh_tx_remove(nvh_tx *tx, const char *name);

#ifdef __cplusplus
}
#endif

#endif
