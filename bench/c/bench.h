/* What the timed programs share. Each is run as `program PATH COUNT`, checks its own results, and
 * prints a line "PHASE NANOSECONDS" with each phase's time for one operation. */
#ifndef BENCH_C_BENCH_H
#define BENCH_C_BENCH_H

#include <stddef.h>
#include <stdint.h>

#define PAYLOAD_SIZE 64

#define REQUIRE(condition) ((condition) ? (void)0 : bench_fail(__FILE__, __LINE__, #condition))

__attribute__((noreturn)) void bench_fail(const char *file, int line, const char *condition);

/* Returns COUNT. */
uint64_t bench_count(int argc, char **argv);

/* Both also leave a mark that strace can see, so that syncs are counted by phase. */
void phase_begin(const char *name);
void phase_end(uint64_t operations);

/* The bytes that block `number` holds. */
void payload_fill(void *payload, uint64_t number);
void payload_check(const void *payload, uint64_t number);

#endif
