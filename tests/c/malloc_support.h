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
#include <sys/wait.h>

#include "tests/c/check.h"

#define MIB ((size_t)1 << 20)

/* Longer than the wear delay can be, and than the wait before a thaw. */
#define REST_MICROSECONDS 250000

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
        char *rest;
        uintptr_t start = strtoull(line, &rest, 16);
        uintptr_t end = strtoull(rest + 1, &rest, 16);
        found = (uintptr_t)pointer - start < end - start && strncmp(rest, " rw-s", 5) == 0 &&
                strstr(rest, chosen_directory());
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

static inline pid_t fork_checked(void)
{
    pid_t child = fork();
    CHECK(child >= 0);
    if (!child)
        alarm(60);
    return child;
}

static inline int status_of(pid_t child)
{
    int status;
    CHECK_EQ(TEMP_FAILURE_RETRY(waitpid(child, &status, 0)), child);
    return status;
}

#endif
