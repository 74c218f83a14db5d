/* The monotonic clock, in nanoseconds. */
#ifndef HEAP_CLOCK_H
#define HEAP_CLOCK_H

#include <stdint.h>
#include <time.h>

#define NS_PER_MS UINT64_C(1000000)
#define NS_PER_SECOND UINT64_C(1000000000)

static inline uint64_t clock_nanoseconds(void)
{
    struct timespec now = {0};
    (void)clock_gettime(CLOCK_MONOTONIC, &now); /* cannot fail for this clock */
    return (uint64_t)now.tv_sec * NS_PER_SECOND + (uint64_t)now.tv_nsec;
}

static inline struct timespec timespec_of(uint64_t nanoseconds)
{
    return (struct timespec){(time_t)(nanoseconds / NS_PER_SECOND),
                             (long)(nanoseconds % NS_PER_SECOND)};
}

/* For a timed wait on CLOCK_MONOTONIC. */
static inline struct timespec clock_deadline(unsigned milliseconds)
{
    return timespec_of(clock_nanoseconds() + milliseconds * NS_PER_MS);
}

/* A signal handler may cut it short. */
static inline void clock_pause(uint64_t nanoseconds)
{
    struct timespec length = timespec_of(nanoseconds);
    (void)nanosleep(&length, NULL);
}

#endif
