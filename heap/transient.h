/* A transient heap: the allocator alone, for blocks that end with their process. It has no files
 * and no descriptors. Its log, chunk map and hints lie in ordinary memory, and its chunks in what
 * its owner maps for them. Only blocks can be used in it, and it is never closed. */
#ifndef HEAP_TRANSIENT_H
#define HEAP_TRANSIENT_H

#include "heap/heap.h"

/* Chunk N lies at heap_base() + N * CHUNK_SIZE. Any thread may call either function. */
struct chunk_supply {
    /* Makes chunks writable. One that has been taken and not given back must stay as it is. */
    int (*take)(uint32_t first, uint32_t count);
    /* Their contents no longer matter, but they must stay readable. Some were never taken. */
    void (*give_back)(uint32_t first, uint32_t count);
};

/* `reach` is the number of chunks that it has addresses for. If no call is under way at a fork, the
 * child has a heap of its own, once its owner has done the same for the chunks. */
int heap_open_transient(const struct chunk_supply *supply, struct heap **result, uint32_t *reach);

#endif
