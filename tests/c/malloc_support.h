/* For the programs that run with libnvheap-malloc.so preloaded. They ask the kernel, and not the
 * library, where a block lies. */
#ifndef TESTS_C_MALLOC_SUPPORT_H
#define TESTS_C_MALLOC_SUPPORT_H

#include <limits.h>
#include <malloc.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/statvfs.h>
#include <time.h>

#include "tests/c/children.h"

#define MIB ((size_t)1 << 20)

/* By the library's clock, which a busy host can leave well behind the exact one. */
static inline uint64_t milliseconds_now(void)
{
    struct timespec now;
    CHECK_OK(clock_gettime(CLOCK_MONOTONIC_COARSE, &now));
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

/* For longer than the wear delay can be, and than the wait before a thaw. */
static inline void rest(void)
{
    for (uint64_t end = milliseconds_now() + 250; milliseconds_now() < end;)
        usleep(10000);
}

static inline const char *chosen_directory(void)
{
    const char *directory = getenv("NVHEAP_MALLOC_DIR");
    CHECK(directory);
    return directory;
}

/* Whether stores to the address go to a file in the chosen directory. */
static inline bool lies_in_file(const void *pointer)
{
    FILE *maps = fopen("/proc/self/maps", "re");
    CHECK(maps);
    char line[PATH_MAX];
    bool found = false;
    while (!found && fgets(line, sizeof line, maps)) {
        char *after;
        uintptr_t start = strtoull(line, &after, 16);
        uintptr_t end = strtoull(after + 1, &after, 16);
        found = (uintptr_t)pointer - start < end - start && strncmp(after, " rw-s", 5) == 0 &&
                strstr(after, chosen_directory());
    }
    CHECK_OK(fclose(maps));
    return found;
}

static inline size_t space_used(void)
{
    struct statvfs status;
    CHECK_OK(statvfs(chosen_directory(), &status));
    return (status.f_blocks - status.f_bfree) * status.f_frsize;
}

static inline unsigned char *filled(size_t size, unsigned char byte)
{
    unsigned char *block = malloc(size);
    CHECK(block);
    return memset(block, byte, size);
}

static inline bool holds(const unsigned char *block, size_t size, unsigned char byte)
{
    return !size || (block[0] == byte && memcmp(block, block + 1, size - 1) == 0);
}

static inline uint32_t next_random(uint64_t *state)
{
    *state = *state * UINT64_C(6364136223846793005) + 1;
    return (uint32_t)(*state >> 33);
}

/* Replaces a random block of a set that threads share, and checks the old one. A block starts with
 * its size, whose low byte fills the rest. */
#define SET_SIZE 500
static inline void churn(size_t *_Atomic *set, uint64_t *random)
{
    uint32_t rarity = next_random(random) % 4000;
    size_t size = 8 + next_random(random) % (rarity > 100 ? 600 : rarity ? 30000 : 5 * MIB);
    size_t *block = (void *)filled(size, (unsigned char)size);
    *block = size;
    block = atomic_exchange(&set[next_random(random) % SET_SIZE], block);
    if (block)
        CHECK(holds((void *)(block + 1), *block - 8, (unsigned char)*block));
    free(block);
}

#endif
