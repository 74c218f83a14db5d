/* Short forms of the heap's calls, for the tests that go below the library. */
#ifndef TESTS_C_HEAP_SUPPORT_H
#define TESTS_C_HEAP_SUPPORT_H

#include <fcntl.h>
#include <sys/stat.h>

#include "heap/backing.h"
#include "heap/change.h"
#include "heap/media.h"
#include "tests/c/children.h"
#include "tests/c/common.h"

static inline struct heap *open_with(const char *path, unsigned flags)
{
    struct heap *heap;
    CHECK_OK(heap_open(path, &(struct heap_options){.flags = flags}, &heap));
    return heap;
}

static inline struct heap *open_heap(const char *path)
{
    return open_with(path, HEAP_CREATE);
}

static inline struct heap_usage usage_of(struct heap *heap)
{
    struct heap_usage usage;
    CHECK_OK(heap_usage(heap, &usage));
    return usage;
}

static inline uint64_t *word_at(struct heap *heap, uint64_t offset)
{
    return (void *)(heap_base(heap) + offset);
}

/* Activates a reserved block, and stores its offset at `link` unless that is 0. */
static inline int activate_block(struct heap *heap, uint64_t offset, uint64_t link)
{
    struct change change;
    struct block block;
    change_begin(&change, heap);
    if (!change_activate(&change, KIND_ANONYMOUS, offset, &block))
        change_publish(&change, offset, block.size);
    if (link)
        change_link(&change, link, offset);
    return change_commit(&change, COMMIT_DURABLE);
}

static inline uint64_t allocate(struct heap *heap, uint64_t size, int fill, uint64_t link)
{
    uint64_t offset;
    CHECK_OK(heap_reserve(heap, KIND_ANONYMOUS, size, &offset));
    memset(heap_base(heap) + offset, fill, size);
    CHECK_OK(activate_block(heap, offset, link));
    return offset;
}

static inline int free_block(struct heap *heap, uint64_t offset, uint64_t link)
{
    struct change change;
    change_begin(&change, heap);
    change_free(&change, KIND_ANONYMOUS, offset);
    if (link)
        change_link(&change, link, 0);
    return change_commit(&change, COMMIT_DURABLE);
}

static inline uint64_t count_blocks(struct heap *heap)
{
    uint64_t count = 0;
    CHECK_OK(heap_walk(heap, KIND_ANONYMOUS, count_block, &count));
    return count;
}

static inline uint64_t chunk_file_disk_bytes(struct heap *heap)
{
    struct stat status;
    CHECK_OK(fstatat(heap_directory(heap), CHUNKS_FILE, &status, 0));
    return (uint64_t)status.st_blocks * 512;
}

/* splitmix64 */
static inline uint64_t next_random(uint64_t *state)
{
    uint64_t value = *state += UINT64_C(0x9E3779B97F4A7C15);
    value = (value ^ value >> 30) * UINT64_C(0xBF58476D1CE4E5B9);
    value = (value ^ value >> 27) * UINT64_C(0x94D049BB133111EB);
    return value ^ value >> 31;
}

#endif
