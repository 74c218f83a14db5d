/* Watches malloc by comparing its heap with a copy after each call. That misses a store that
 * changes nothing, and the bins, which lie outside the heap. So this is a lower bound. */
#include <string.h>
#include <unistd.h>

#include "bench/c/wear.h"

#define PAGE 4096
#define COPY_SIZE (16U << 20)

static const char *heap;
static char *copy;
static size_t known;

void watch_begin(void)
{
    heap = sbrk(0);
    REQUIRE((uintptr_t)heap % PAGE == 0);
    copy = bench_shared(COPY_SIZE);
}

void watch_operation(const void *block, size_t size)
{
    size_t end = (size_t)((const char *)sbrk(0) - heap);
    REQUIRE(end <= COPY_SIZE && (!block || (size_t)((const char *)block - heap) + size <= end));
    if (end < known)
        memset(copy + end, 0, known - end); /* as it will be when the heap grows again */
    known = end;
    for (size_t page = 0; page < end; page += PAGE) {
        if (memcmp(copy + page, heap + page, PAGE) == 0)
            continue;
        for (size_t line = page; line < page + PAGE; line += LINE)
            if (memcmp(copy + line, heap + line, LINE) != 0)
                wear_count(PART_DATA, line, LINE);
        memcpy(copy + page, heap + page, PAGE);
    }
}
