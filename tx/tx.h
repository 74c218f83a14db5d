/* Transactions as safe pointers and containers use them: by offset, and without the checks that
 * keep a program out of the heap's own records. Errors stick as they do in nvheap/tx.h. */
#ifndef TX_TX_H
#define TX_TX_H

#include "lib/handle.h"

/* Begins a public call: 0 if `tx` is running on this thread and can still commit. */
int tx_check(nvh_tx *tx);

/* Makes an error stick, and returns the one that stuck. If what the transaction has read is no
 * longer current, that is a conflict instead, since stale data may have caused the error. */
int tx_fail(nvh_tx *tx, int err);

/* This thread's running transaction on the heap, or NULL. */
nvh_tx *tx_current(const nvh_heap *heap);

/* EINVAL outside the chunk file and the mapped objects. Writes may go to the root area. */
int tx_read(nvh_tx *tx, uint64_t offset, void *buffer, size_t length);
int tx_write(nvh_tx *tx, uint64_t offset, const void *bytes, size_t length);

/* Reads without copying where it can: `*view` is the heap itself, or else `scratch`, filled in.
 * Another commit may change the bytes under the caller, who must bound every index taken from them,
 * and call tx_confirm before acting on what it saw. A view ends at the next write. */
int tx_view(nvh_tx *tx, uint64_t offset, size_t length, void *scratch, const void **view);
int tx_confirm(nvh_tx *tx);

/* `*bytes` is where the new block can be filled with plain stores, even under write protection.
 * It is zeroed if `zero`. All of it becomes durable with the commit. */
int tx_allocate(nvh_tx *tx, enum block_kind kind, uint64_t size, bool zero, uint64_t *offset,
                void **bytes);
int tx_free(nvh_tx *tx, enum block_kind kind, uint64_t offset);

/* Finds the block that holds a byte, among those that exist for this transaction. EINVAL if there
 * is none, which does not stick. */
int tx_find(nvh_tx *tx, uint64_t offset, struct block *block);

/* Makes the commit conflict with every transaction that has read the line at `offset`, as a write
 * would. Nothing is logged, so the heap may be read-only. */
int tx_touch(nvh_tx *tx, uint64_t offset);

/* Has `step` called within the transaction, once the outermost body has returned 0. Steps run in
 * order, and may add more. */
int tx_before_commit(nvh_tx *tx, int (*step)(nvh_tx *tx, uint64_t argument), uint64_t argument);

/* So much of the end of heap_shared_area() is left to safe pointers. */
#define TX_SPARE_SHARED_BYTES (UINT64_C(32) << 10)

/* Has `hook` called once when this run of the body is over, with no lock held. */
int tx_at_end(nvh_tx *tx, void (*hook)(nvh_heap *heap, uint64_t argument, bool committed),
              uint64_t argument);

#endif
