/* The torn-bit log on the medium: a header, then a ring of words.
 *
 * A position counts words from the log's creation. The top bit of a word is its torn bit: 1 on even
 * passes round the ring, 0 on odd ones. So a record is whole if each of its words has this pass's
 * bit, and no commit record or second fence is needed. The first word of a record has its size in
 * bytes below 32 bits of a check, and the rest have 63 bits of it each. */
#ifndef TX_PRIMITIVES_RING_H
#define TX_PRIMITIVES_RING_H

#include "heap/heap.h"

#define RING_MAGIC "nvh-log1"

struct ring_header {
    char magic[8];
    uint64_t words; /* the object's size must agree */
    uint64_t unused[6];
    /* The first record's position, below 12 bits of a check. It has a line to itself. */
    uint64_t head;
    uint64_t unused_after_head[7];
};
static_assert(sizeof(struct ring_header) == 2 * LINE_SIZE, "on-media size");

struct ring {
    struct heap *heap;
    uint64_t offset; /* of the header */
    uint64_t words;
    uint64_t head, tail;
};

static inline uint64_t ring_record_words(uint64_t size)
{
    return 1 + (size * 8 + 62) / 63;
}

void ring_header_make(struct ring_header *header, uint64_t words);

/* Finds the head and the tail of the ring in an object, and on a writable heap erases what a torn
 * append left. */
int ring_open(struct ring *ring, struct heap *heap, uint64_t offset, uint64_t size);

/* The record must fit. */
int ring_append(struct ring *ring, const void *record, uint64_t size);

/* The size of the record at a position between the head and the tail. */
int ring_size_at(const struct ring *ring, uint64_t position, uint64_t *size);
void ring_copy(const struct ring *ring, uint64_t position, void *record, uint64_t size);

int ring_set_head(struct ring *ring, uint64_t position);

#endif
