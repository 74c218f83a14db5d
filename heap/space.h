/* The heap's address range, and the mappings of the chunk file and the log. */
#ifndef HEAP_SPACE_H
#define HEAP_SPACE_H

#include "heap/state.h"

/* Reserves the range, and maps both files shared. `others` is how many heaps this process has open
 * besides. */
int space_create(struct heap *heap, unsigned others);
void space_destroy(struct heap *heap);

/* The chunks that the file has now. */
int space_file_chunks(const struct heap *heap, uint32_t *count);

/* Maps the chunk file copy-on-write, for a private replay, and once that is over protects it. */
int space_private_view(struct heap *heap);
int space_protect_view(struct heap *heap);

/* Goes back to the shared pages, once a writer has recovered the heap. */
int space_share_view(struct heap *heap);

/* The mmap flags for a file of this heap. */
int space_shared_flags(const struct heap *heap);

/* Replaces a mapping within the range by nothing accessible. A failure sets errno alone, so that it
 * does not hide the message of the one being cleaned up after. */
int space_reserve_again(void *address, size_t length);

#endif
