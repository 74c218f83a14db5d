/* The life of the table of pins. heap.h has the calls that use it. */
#ifndef HEAP_PINS_H
#define HEAP_PINS_H

#include "heap/state.h"

/* For the first opener, so that pinning works on a disk that fills later. */
int pins_reserve_space(struct heap *heap);

/* For the last to leave. Nothing relies on it. */
void pins_erase(struct heap *heap);

void pins_unmap(struct heap *heap);

#endif
