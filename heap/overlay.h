/* The overlay: the table's lines that are in the log, or about to be, and not yet in place.
 * Every call is under the table lock. */
#ifndef HEAP_OVERLAY_H
#define HEAP_OVERLAY_H

#include "heap/state.h"

/* Reads the chunk file as it will be once the overlay is in place. */
void overlay_read(const struct heap *heap, uint64_t offset, char *bytes, size_t length);

/* Whether any line of the range is pending. */
bool overlay_touches(const struct heap *heap, uint64_t offset, size_t length);

int overlay_write(struct heap *heap, uint64_t offset, const char *lines, size_t length);

/* Drops lines of a freed block that now holds data. */
void overlay_forget(struct heap *heap, uint64_t offset, uint64_t length);

/* The lines written so far will be in place at `position`. */
void overlay_committed(struct heap *heap, uint64_t position);

/* Empties the overlay if all of it is in place. */
void overlay_expire(struct heap *heap);

/* Puts the committed lines in place, and drops the rest. The overlay may be in any state. */
void overlay_discard(struct heap *heap);

#endif
