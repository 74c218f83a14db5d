/* Work on a program's data that is put off and then done in bulk. It names bytes by their file, so
 * it stays safe when an object is unmapped or removed in between. */
#ifndef HEAP_BATCH_H
#define HEAP_BATCH_H

#include "heap/change.h"

/* `file` is a backing file's number, or MEDIA_CHUNKS. */
struct span {
    uint64_t file, offset, length;
};

/* Names a range as heap_persist would take it. */
int span_of_range(struct heap *heap, uint64_t offset, uint64_t length, struct span *span);

/* The same for one that is about to be stored to: EPERM if it is mapped read-only. */
int span_to_store(struct heap *heap, uint64_t offset, uint64_t length, struct span *span);

/* Names a word as change_link would take it. */
int span_of_word(struct heap *heap, uint64_t offset, struct span *span);

/* change_link of such a word. It is left out if its block or file has gone since. */
int change_store_word(struct change *change, const struct span *word, uint64_t value);

/* So many of them fit one log record. */
#define WORDS_PER_CHANGE 2048

#define BATCH_FILES 32

/* heap_persist of many spans, for one sync of each file among them, or one fence. The first error
 * sticks, and batch_end returns it. The fields belong to batch.c. */
struct batch {
    struct heap *heap;
    int error;
    bool checkpointed, flushed;
    uint64_t low, high; /* what it covers of the chunk file */
    size_t file_count;  /* above BATCH_FILES, the file system is synced instead */
    uint64_t files[BATCH_FILES];
};

/* The stores must all have been made before it begins. */
void batch_begin(struct batch *batch, struct heap *heap);
void batch_add(struct batch *batch, const struct span *span);
int batch_end(struct batch *batch);

#endif
