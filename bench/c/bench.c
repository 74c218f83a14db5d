/* Arguments, timing and payloads for the timed programs. */
#include "bench/c/bench.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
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

uint64_t bench_option(const char *name, uint64_t otherwise)
{
    const char *text = getenv(name);
    if (!text)
        return otherwise;
    char *end;
    uint64_t value = strtoull(text, &end, 10);
    REQUIRE(*text && !*end);
    return value;
}

void bench_report(const char *name, double value)
{
    REQUIRE(printf("%s %f\n", name, value) > 0 && fflush(stdout) == 0);
}

static int compare_doubles(const void *first, const void *second)
{
    double left = *(const double *)first, right = *(const double *)second;
    return (left > right) - (left < right);
}

double bench_percentile(double *values, uint64_t count, unsigned percent)
{
    qsort(values, count, sizeof *values, compare_doubles);
    return values[(count * percent + 99) / 100 - 1];
}

void *bench_shared(size_t size)
{
    void *memory =
        mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
    REQUIRE(memory != MAP_FAILED);
    return memory;
}

double bench_nanoseconds(void)
{
    struct timespec now;
    REQUIRE(clock_gettime(CLOCK_MONOTONIC, &now) == 0);
    return (double)now.tv_sec * 1e9 + (double)now.tv_nsec;
}

void phase_mark(const char *name)
{
    char path[64];
    snprintf(path, sizeof(path), "/dev/null/phase/%s", name);
    REQUIRE(access(path, F_OK) != 0);
}

void phase_begin(const char *name)
{
    phase = name;
    phase_mark(name);
    started = bench_nanoseconds();
}

void phase_end(uint64_t operations)
{
    double elapsed = bench_nanoseconds() - started;
    phase_mark("");
    bench_report(phase, elapsed / (double)operations);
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
