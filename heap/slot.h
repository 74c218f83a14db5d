/* Activating or freeing a small anonymous block with its links, at less cost than change.h. */
#ifndef HEAP_SLOT_H
#define HEAP_SLOT_H

#include "heap/heap.h"

struct slot_links {
    uint32_t count;
    struct {
        uint64_t offset, value;
    } items[2];
};

/* Nothing was done, and the caller must make a change instead. */
#define SLOT_UNUSUAL 1

/* Each commits durably. Returns 0, SLOT_UNUSUAL or the commit's error. */
int slot_activate(struct heap *heap, uint64_t offset, const struct slot_links *links);
int slot_free(struct heap *heap, uint64_t offset, const struct slot_links *links);

#endif
