/* A clock that a case can stop, so that the machine's speed has no say in how long the heap thinks
 * that space has rested or lain spare. Link with --wrap=clock_gettime. */
#ifndef TESTS_C_CLOCK_H
#define TESTS_C_CLOCK_H

#include <stdint.h>
#include <time.h>

static uint64_t stopped_at; /* milliseconds, or 0 while the clock runs */

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the linker's names */
int __real_clock_gettime(clockid_t clock, struct timespec *time);
int __wrap_clock_gettime(clockid_t clock, struct timespec *time);

/* The heap's periods go by the coarse clock, and the deadlines of its waits by others. */
int __wrap_clock_gettime(clockid_t clock, struct timespec *time)
{
    if (!stopped_at || clock != CLOCK_MONOTONIC_COARSE)
        return __real_clock_gettime(clock, time);
    *time = (struct timespec){(time_t)(stopped_at / 1000), (long)(stopped_at % 1000) * 1000000};
    return 0;
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

/* Before the heap is opened. From then on only pass_time moves it. */
static inline void stop_clock(void)
{
    stopped_at = 1000000;
}

static inline void pass_time(unsigned milliseconds)
{
    stopped_at += milliseconds;
}

#endif
