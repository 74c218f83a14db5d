/* A change: edits that go into one log record, and so happen whole or not at all.
 *
 *     struct change change;
 *     change_begin(&change, heap);
 *     change_free(&change, KIND_ANONYMOUS, block);
 *     change_link(&change, link, 0);
 *     return change_commit(&change, COMMIT_DURABLE);
 *
 * The first error sticks: later edits do nothing but return it, and change_commit aborts and
 * returns it. Every change ends in change_commit or change_abort, on the thread that began it. */
#ifndef HEAP_CHANGE_H
#define HEAP_CHANGE_H

#include "heap/heap.h"

/* The most that one change can log; more is E2BIG. */
#define CHANGE_MAX_BYTES LOG_LANE_SIZE
#define CHANGE_MAX_SPILL_BYTES (UINT64_C(3100) << 20)

/* Its fields belong to change.c, but for `error` and `position`, which may be read. It must not be
 * copied. */
struct change {
    struct heap *heap;
    int error;
    bool wrote_table, stores_to_files, may_spill;
    uint32_t length, capacity;
    uint32_t block_count, block_capacity;
    uint64_t position; /* after the commit: where it is in place, for heap_applied */
    char *record;
    struct change_block {
        uint64_t offset;
        bool huge;
        bool own; /* reserved by the change, which cancels it at an abort */
    } * blocks, first_blocks[4];
    uint64_t first_record[96];
};

void change_begin(struct change *change, struct heap *heap);

/* Raises the limit to CHANGE_MAX_SPILL_BYTES. A change that needs it takes that much free space for
 * a moment, is always committed durably, and costs four syncs. */
static inline void change_allow_spill(struct change *change)
{
    change->may_spill = true;
}

/* Activates a block that this process reserved, and describes it. If the change aborts, the block
 * stays reserved. Its contents are the caller's to write or publish. */
int change_activate(struct change *change, enum block_kind kind, uint64_t offset,
                    struct block *block);

/* Reserves and activates. If the change aborts, the block is free again. */
int change_allocate(struct change *change, enum block_kind kind, uint64_t size, uint64_t *offset);

/* Frees the block that starts at `offset`. It needs no space. EINVAL if there is no such block of
 * that kind, and EUCLEAN if the allocator's records of it are damaged. */
int change_free(struct change *change, enum block_kind kind, uint64_t offset);

/* Writes whole lines that the table lock guards; heap_read shows them at once. The lock is held
 * from here until the change ends. */
int change_write(struct change *change, uint64_t offset, const void *lines, size_t length);

/* The same, logging only the lines that differ. Not for a new block, whose old bytes are not
 * durable. */
int change_update(struct change *change, uint64_t offset, const void *lines, size_t length);

/* Stores bytes in a program's data, in the chunk file or a mapped backing file, once the change is
 * durable. An aligned word is stored atomically. */
int change_store(struct change *change, uint64_t offset, const void *bytes, size_t length);

/* The same for a backing file, mapped or not, that is durably long enough and has no direct user.
 */
int change_store_file(struct change *change, uint64_t file, uint64_t offset, const void *bytes,
                      size_t length);

/* EINVAL unless a word of the chunk file is aligned and lies in a program's data. */
int link_check(struct heap *heap, uint64_t offset);

/* change_store of one word, after link_check. */
int change_link(struct change *change, uint64_t offset, uint64_t value);

/* Makes data that is in place in the chunk file durable no later than the change. On a disk up to
 * 64 KiB and a line travel in the record; more costs a sync of its own, now. */
int change_publish(struct change *change, uint64_t offset, uint64_t length);

/* Zeroes data in place, now, and publishes it. */
int change_zero(struct change *change, uint64_t offset, uint64_t length);

/* Records that a backing file, just made with heap_file_create, exists: if a power cut keeps the
 * change and loses the file, recovery makes it again, empty. */
int change_create_file(struct change *change, uint64_t file);

/* Unlinks a backing file once the change is durable. File numbers are never used twice. */
int change_remove_file(struct change *change, uint64_t file);

enum commit {
    /* Returns with the change durable and in place. */
    COMMIT_DURABLE,
    /* Returns with it in the shared log, where it outlives this process. It is durable and in
     * place after anyone's next heap_flush or durable commit. Changes become durable in the order
     * of their commits. To share a sync, commit so under the table lock, unlock, then flush. */
    COMMIT_DEFERRED,
};

int change_commit(struct change *change, enum commit how);

/* After change_write or change_update this costs a flush, so check arguments first. */
void change_abort(struct change *change);

#endif
