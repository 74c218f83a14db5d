/* Atomic objects: files whose data and size change only by whole commits.
 *
 * The attribute below makes one. Its single writer opens a stage, after which objtable_write,
 * objtable_resize and objtable_allocate in that process change the stage, and objtable_read and
 * objtable_stat show it. Without a stage those changes are EBUSY. Every other opener, and every
 * opener after a crash, sees the last commit. */
#ifndef OBJTABLE_ATOMIC_H
#define OBJTABLE_ATOMIC_H

#include "objtable/objtable.h"

#define ATOMIC_ATTRIBUTE "user.nvheap.atomic"

/* Setting and removing that attribute, durably; `flags` are those of setxattr(2). Setting it syncs
 * the present contents, which the caller keeps from changing meanwhile. EBUSY if the object may be
 * pointed to, or if it is open or mapped directly and `despite_direct` is not set. In that last
 * case it stays OBJECT_LIVE, and takes plain changes, until objtable_atomic_settle succeeds. */
int objtable_atomic_enable(struct objtable *table, uint64_t id, const void *value, size_t size,
                           int flags, bool despite_direct);
int objtable_atomic_disable(struct objtable *table, uint64_t id);

/* Commits the contents of an atomic object that is still live. EBUSY while it has direct users. */
int objtable_atomic_settle(struct objtable *table, uint64_t id);

/* Pins the object. EBUSY if it has a stage already, in any process, or a reader points to it. */
int objtable_stage_open(struct objtable *table, uint64_t id);

/* Makes all that is staged the object's contents, durably and as one. After ENOSPC nothing has
 * happened, and it can be tried again. Once a write to the stage has failed, so does every commit,
 * as it would lack that write. */
int objtable_stage_commit(struct objtable *table, uint64_t id);

/* Whether the stage differs from the last commit, or lacks a write. */
bool objtable_stage_changed(struct objtable *table, uint64_t id);

/* Discards what was not committed. The stage is gone whatever it returns. */
int objtable_stage_close(struct objtable *table, uint64_t id);

#endif
