/* Counters as the other modules use them. Programs use nvheap/counters.h. */
#ifndef CLC_CLC_H
#define CLC_CLC_H

#include "lib/handle.h"

/* Gives a counter that reaches zero once every change committed so far is durable and in place. It
 * takes none of the NVH_COUNTERS, and need never be checked. */
int counter_after_log(nvh_heap *heap, uint64_t *counter);

#endif
