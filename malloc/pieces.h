/* The memory under the heap's chunks. Each chunk, or each huge block, is a *piece*: a nameless file
 * of its own, which is mapped and then closed. So there is no descriptor for a program to close or
 * replace, and the kernel frees a piece when the last process unmaps it.
 *
 * A fork *freezes* the pieces: parent and child both map them copy-on-write from then on, and
 * nobody writes to those files again. *Thawing* copies a chunk to a new piece. */
#ifndef MALLOC_PIECES_H
#define MALLOC_PIECES_H

#include "heap/transient.h"

extern const struct chunk_supply pieces_supply;

int pieces_start(char *base, uint32_t reach);

/* Whether a huge block that has just been allocated is still all zeros. */
bool pieces_are_fresh(uint64_t offset);

/* For a block that has just been allocated: thaws its chunk, if it is frozen and that is safe. */
void pieces_thaw(uint64_t offset);

/* Frees the pieces that are kept for reuse. False if there were none. */
bool pieces_trim(void);

/* Around a fork, in a signal handler too. Signals are blocked from one to the other. */
void pieces_before_fork(void);
void pieces_after_fork(bool in_child);

#endif
