/* What write protection needs from the heap. The program's view, at heap_base(), can be made
 * read-only page by page once the library has mappings of its own to store through. */
#ifndef HEAP_VIEW_H
#define HEAP_VIEW_H

#include "heap/heap.h"

/* Told, with any of the heap's locks held, when a range changes hands: it is reserved, cancelled or
 * about to be freed or unmapped, or its object is attached or let go. */
struct view_watcher {
    void (*changes_hands)(struct view_watcher *watcher, enum block_kind kind, uint64_t offset,
                          uint64_t length);
};

/* Gives heap_store_base() a mapping of its own, for good, and sets the watcher. */
int view_split(struct heap *heap, struct view_watcher *watcher);
void view_unwatch(struct heap *heap);

/* The same for the mapped backing file that holds `offset`, until it is unmapped. */
int view_split_file(struct heap *heap, uint64_t offset);

/* Tells the watcher, if there is one. */
void view_changes_hands(struct heap *heap, enum block_kind kind, uint64_t offset, uint64_t length);

/* The length to which the chunk file can grow in this process. */
uint64_t view_reach(const struct heap *heap);

static inline bool kind_holds_data(enum block_kind kind)
{
    return kind == KIND_ANONYMOUS || kind == KIND_OBJECT || kind == KIND_TYPED;
}

/* Whether the byte at `offset` in the chunk file is known to be in one of the heap's own records.
 * It only reads the maps and headers, so a signal handler may ask. */
bool view_is_metadata(const struct heap *heap, uint64_t offset);

/* Whether that byte may be a program's: active, reserved here, or hidden by damage. */
bool view_is_data(struct heap *heap, uint64_t offset);

#endif
