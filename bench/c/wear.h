/* Counts the writes to each 64 B line. Each wear_NAME file watches one contender. */
#ifndef BENCH_C_WEAR_H
#define BENCH_C_WEAR_H

#include "bench/c/store.h"

#define LINE 64

enum part { PART_DATA, PART_LINKS, PART_HEADERS, PART_MAPS, PART_LOG, PART_ANCHORS, PART_COUNT };

/* Counts a write to a range of the store, at offsets of the watcher's choosing below WEAR_REACH. A
 * write to the line that was written last is not counted again. */
#define WEAR_REACH (UINT64_C(1) << 34)
void wear_count(enum part part, uint64_t offset, uint64_t length);

void watch_begin(void);

/* Called after each allocation with the block, all of which has been written, and after each free
 * with NULL. */
void watch_operation(const void *block, size_t size);

#endif
