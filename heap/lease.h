/* Who has a heap open. Each fact is a read lock on one byte of the heap directory, which needs no
 * file and no writable medium, and which the kernel drops when its process dies. */
#ifndef HEAP_LEASE_H
#define HEAP_LEASE_H

#include "heap/state.h"

/* The numbers are part of the format: they are how different versions keep out of each other's way.
 */
enum role {
    ROLE_USER,   /* every opener */
    ROLE_JOINED, /* uses the file `shared` */
    ROLE_WRITER,
    ROLE_NO_WRITERS, /* reads without joining, so cannot follow a writer */
    ROLE_EXCLUSIVE,
    ROLE_MOUNT,
    ROLE_LEASES = 16, /* and a byte for each slot */
};

/* The gate lets one process at a time open or close the heap, and take roles. */
int gate_enter(struct heap *heap);
void gate_leave(struct heap *heap);

int role_take(struct heap *heap, uint32_t role);
void roles_drop(struct heap *heap);

/* Returns 1 if another opener has the role, 0 if none has, or an error. */
int role_taken(struct heap *heap, uint32_t role);

/* Inside the gate. */
int lease_begin(struct heap *heap);
void lease_end(struct heap *heap);

#endif
