/* Objects that are found, or else made with first contents. */
#ifndef TX_PRIMITIVES_STATICS_H
#define TX_PRIMITIVES_STATICS_H

#include "lib/handle.h"

/* Pins the object at `path`. If there is none and `*size` is not 0, it is made packed, holding
 * `length` bytes of `initial` and then zeros. Gives its real size. */
int find_or_make(nvh_heap *heap, const char *path, const void *initial, size_t length, size_t *size,
                 void **data);

#endif
