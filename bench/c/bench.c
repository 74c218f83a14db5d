/* Arguments, timing and payloads for the timed programs. */
#include "bench/c/bench.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

static const char *phase;
static double started;

void bench_fail(const char *file, int line, const char *condition)
{
    fprintf(stderr, "%s:%d: %s is false (errno: %s)\n", file, line, condition, strerror(errno));
    exit(EXIT_FAILURE);
}

uint64_t bench_count(int argc, char **argv)
{
    REQUIRE(argc == 3);
    uint64_t count = strtoull(argv[2], NULL, 10);
    REQUIRE(count > 0);
    return count;
}

static double nanoseconds(void)
{
    struct timespec now;
    REQUIRE(clock_gettime(CLOCK_MONOTONIC, &now) == 0);
    return (double)now.tv_sec * 1e9 + (double)now.tv_nsec;
}

static void mark(const char *name)
{
    char path[64];
    snprintf(path, sizeof(path), "/dev/null/phase/%s", name);
    REQUIRE(access(path, F_OK) != 0);
}

void phase_begin(const char *name)
{
    phase = name;
    mark(name);
    started = nanoseconds();
}

void phase_end(uint64_t operations)
{
    double elapsed = nanoseconds() - started;
    mark("");
    printf("%s %f\n", phase, elapsed / (double)operations);
}

void payload_fill(void *payload, uint64_t number)
{
    for (unsigned i = 0; i < PAYLOAD_SIZE / 8; i++)
        ((uint64_t *)payload)[i] = number + i;
}

void payload_check(const void *payload, uint64_t number)
{
    uint64_t expected[PAYLOAD_SIZE / 8];
    payload_fill(expected, number);
    REQUIRE(memcmp(payload, expected, PAYLOAD_SIZE) == 0);
}
