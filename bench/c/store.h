/* An allocator with a table of links to its blocks. Each store_NAME file gives one contender this
 * form, so that one program does the same work on all. */
#ifndef BENCH_C_STORE_H
#define BENCH_C_STORE_H

#include "bench/c/bench.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Makes a store with so many empty links. One that cannot grow makes room for `bytes` of blocks.
 * `size` is that of every block, or 0 if they differ. */
void store_create(const char *path, uint64_t links, uint64_t bytes, size_t size);
void store_close(void);

/* Allocates, stamps the first `stamped` bytes and sets the link: in one durable step, if the store
 * has such a thing. */
void store_allocate(uint64_t link, size_t size, size_t stamped, uint64_t stamp);

/* Frees and clears the link, likewise. */
void store_free(uint64_t link);

/* NULL if the link is empty. */
void *store_block(uint64_t link);

/* Only whole words are stamped. */
static inline void stamp_fill(void *block, size_t stamped, uint64_t stamp)
{
    for (size_t i = 0; i < stamped / 8; i++)
        ((uint64_t *)block)[i] = stamp + i;
}

static inline void stamp_check(const void *block, size_t stamped, uint64_t stamp)
{
    REQUIRE(block);
    for (size_t i = 0; i < stamped / 8; i++)
        REQUIRE(((const uint64_t *)block)[i] == stamp + i);
}

#define RANDOM_SIZE_MIN 10
#define RANDOM_SIZE_MAX 4096

static inline size_t random_size(uint64_t number)
{
    return RANDOM_SIZE_MIN + bench_random(~number) % (RANDOM_SIZE_MAX - RANDOM_SIZE_MIN + 1);
}

#ifdef __cplusplus
}
#endif

#endif
