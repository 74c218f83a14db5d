/* The program's blocks, in a transient heap. None of these calls changes errno. */
#ifndef MALLOC_BLOCKS_H
#define MALLOC_BLOCKS_H

#include <stdbool.h>
#include <stddef.h>

int blocks_start(void);

/* False before the start, and while this thread is within the heap, which calls malloc itself. */
bool blocks_available(void);

bool blocks_contain(const void *pointer);

/* `alignment` is a power of two. NULL if there is no room. */
void *block_allocate(size_t size, size_t alignment, bool zeroed);

/* Both end the program if `pointer` is not one that block_allocate gave, or was freed. */
void block_free(void *pointer);
size_t block_usable_size(void *pointer);

/* Gives back what space it can, and says whether there was any. */
bool blocks_trim(void);

/* Waits for the calls under way, and holds off all others. */
void blocks_lock(void);
void blocks_unlock(void);

#endif
