/* What the timed programs share. Each is run as `program PATH COUNT`, checks its own results, and
 * prints a line "PHASE NANOSECONDS" with each phase's time for one operation. */
#ifndef BENCH_C_BENCH_H
#define BENCH_C_BENCH_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define PAYLOAD_SIZE 64
#define WORKERS_MAX 64

#define REQUIRE(condition) ((condition) ? (void)0 : bench_fail(__FILE__, __LINE__, #condition))

__attribute__((noreturn)) void bench_fail(const char *file, int line, const char *condition);

/* Returns COUNT. */
uint64_t bench_count(int argc, char **argv);

/* The number in an environment variable, or `otherwise` if it is not set. */
uint64_t bench_option(const char *name, uint64_t otherwise);

double bench_nanoseconds(void);

/* Prints a figure other than a phase's time, in the same form. */
void bench_report(const char *name, double value);

/* The least value that so many percent do not exceed. It sorts them. */
double bench_percentile(double *values, uint64_t count, unsigned percent);

/* Zeroed memory that forked children share. */
void *bench_shared(size_t size);

/* The same number in every run, and unrelated to that of any other argument. */
static inline uint64_t bench_random(uint64_t number)
{
    number = (number + 1) * UINT64_C(0x9E3779B97F4A7C15);
    number = (number ^ number >> 32) * UINT64_C(0xD6E8FEB86659FD93);
    return number ^ number >> 32;
}

/* Both also leave a mark that strace can see, so that syncs are counted by phase. */
void phase_begin(const char *name);
void phase_end(uint64_t operations);

/* The mark alone. "" ends a phase. */
void phase_mark(const char *name);

/* With COPIES in the environment, forks into so many programs, and gives each a path of its own.
 * They run each phase together and share nothing else, which shows what the machine allows. */
const char *bench_copies(const char *path);

/* WORKERS in the environment, or 1. They are threads, or with PROCESSES=1 forked children. */
unsigned bench_workers(void);

/* A whole phase: each worker calls `operation` with the numbers below `count`. The time reported is
 * the wall clock's, over the operations of all. PROBE=latency also reports "PHASE.p99", and
 * PROBE=fences "PHASE.fences" and "PHASE.instructions"; either spoils the time. */
typedef void bench_operation(unsigned worker, uint64_t number);
void phase_run(const char *name, uint64_t count, bench_operation *operation);

/* The bytes that block `number` holds. */
void payload_fill(void *payload, uint64_t number);
void payload_check(const void *payload, uint64_t number);

#ifdef __cplusplus
}
#endif

#endif
