/* Joining the other users of a heap, and leaving them. Both happen inside the gate. */
#ifndef HEAP_ATTACH_H
#define HEAP_ATTACH_H

#include "heap/state.h"

/* Reads the environment, so that a bad setting is refused before anything is made. */
int attach_read_settings(struct heap *heap);

/* Refuses an opener that cannot share the heap with those who have it. */
int attach_admit(struct heap *heap);

/* Takes a lease. The first opener builds the shared state; the first writer recovers the heap and
 * sets its mode. */
int attach(struct heap *heap);

/* The last writer leaves the heap closed, with an empty log. */
int detach(struct heap *heap);

#endif
