/* What the tests of the heap and those of the library both use. */
#ifndef TESTS_C_COMMON_H
#define TESTS_C_COMMON_H

#include "heap/heap.h"
#include "heap/media.h"
#include "tests/c/check.h"

#define KIB UINT64_C(1024)
#define MIB (KIB * KIB)

static inline bool is_filled(const void *bytes, size_t size, int fill)
{
    const char *text = bytes;
    return !size || (text[0] == (char)fill && memcmp(text, text + 1, size - 1) == 0);
}

/* For heap_walk, with a uint64_t. */
static inline int count_block(const struct block *block, void *count)
{
    (void)block;
    ++*(uint64_t *)count;
    return 0;
}

/* For media_observer. */
static inline int fail_syncs(const struct media_event *event)
{
    return event->operation == MEDIA_SYNC ? -EIO : 0;
}

#endif
