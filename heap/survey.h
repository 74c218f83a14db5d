/* Looking a heap over, for people and for snapshots. No call here takes a lock or stores anything,
 * so on a heap in use the result is a blend of moments. Damage is stepped over. */
#ifndef HEAP_SURVEY_H
#define HEAP_SURVEY_H

#include "heap/heap.h"

enum extent_type {
    EXTENT_RUN,
    EXTENT_LARGE,
    EXTENT_HUGE,
    EXTENT_RECORDS,     /* a divided chunk's own */
    EXTENT_FREE_BLOCKS, /* within one divided chunk */
    EXTENT_FREE_CHUNKS,
    EXTENT_DAMAGED, /* or changing just then */
};

struct extent {
    enum extent_type type;
    uint64_t offset, length;
    /* Of a run, or of an allocation, which counts as one slot: */
    enum block_kind kind;
    uint64_t slot_size;
    uint32_t slots, active;
};

/* The length of the chunk file, as this opener sees it. */
uint64_t heap_length(const struct heap *heap);

/* Visits extents that cover the first `length` bytes, at most heap_length, in order. */
void heap_survey(const struct heap *heap, uint64_t length,
                 void (*visit)(const struct extent *extent, void *argument), void *argument);

/* Finds the first range from `*start` on, ending by `limit`, that the maps do not show as free. It
 * lies within one chunk. `*start` is a multiple of BLOCK_SIZE. */
bool heap_next_used(const struct heap *heap, uint64_t limit, uint64_t *start, uint64_t *end);

/* How much of a range of the chunk file is not holes, as far as the file system tells. */
uint64_t heap_written_bytes(const struct heap *heap, uint64_t start, uint64_t end);

struct attachment {
    uint32_t pid; /* 0 if it is in another namespace */
    bool writes, mounts, snapshots;
};

/* Finds the next other opener. Start with a `*cursor` of 0. */
bool heap_next_attachment(const struct heap *heap, uint32_t *cursor, struct attachment *attachment);

#endif
