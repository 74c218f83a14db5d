/* Robust mutexes and futexes. */
#include "heap/lock.h"

#include <limits.h>
#include <linux/futex.h>
#include <stdbool.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "heap/clock.h"
#include "heap/error.h"

#define POLL_MICROSECONDS 30
#define SPINS 1000

int lock_result(pthread_mutex_t *lock, int number)
{
    if (number == 0)
        return 0;
    if (number == EBUSY)
        return LOCK_BUSY;
    if (number == EOWNERDEAD && pthread_mutex_consistent(lock) == 0)
        return LOCK_ABANDONED;
    errno = number;
    return fail_errno("a lock in the heap's shared state is unusable");
}

int lock_init(pthread_mutex_t *lock)
{
    pthread_mutexattr_t attributes;
    int number = pthread_mutexattr_init(&attributes);
    if (!number) {
        number = pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
        if (!number)
            number = pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
        if (!number)
            number = pthread_mutex_init(lock, &attributes);
        pthread_mutexattr_destroy(&attributes);
    }
    errno = number;
    return number ? fail_errno("cannot make a shared lock") : 0;
}

static atomic_bool polling;

void lock_poll_from_now_on(void)
{
    polling = true;
}

/* Returns as clock_gettime does. */
static int real_time_after(unsigned milliseconds, struct timespec *deadline)
{
    *deadline = (struct timespec){0};
    int result = clock_gettime(CLOCK_REALTIME, deadline);
    deadline->tv_nsec += milliseconds * 1000000L;
    deadline->tv_sec += deadline->tv_nsec / 1000000000;
    deadline->tv_nsec %= 1000000000;
    return result;
}

/* A waiter that is killed just after being woken takes the wake-up with it, and if a third party
 * has taken the lock meanwhile, the kernel does not pass it on. So no wait is without an end. */
int lock_take(pthread_mutex_t *lock)
{
    int number = pthread_mutex_trylock(lock);
    while (number == EBUSY || number == ETIMEDOUT) {
        if (polling) {
            usleep(POLL_MICROSECONDS);
            number = pthread_mutex_trylock(lock);
            continue;
        }
        struct timespec deadline;
        if (real_time_after(100, &deadline))
            return fail_errno("cannot read the clock");
        number = pthread_mutex_timedlock(lock, &deadline);
    }
    return lock_result(lock, number);
}

int lock_take_spinning(pthread_mutex_t *lock)
{
    int result = LOCK_BUSY;
    for (int tries = polling ? 0 : SPINS; tries && (result = lock_try(lock)) == LOCK_BUSY; tries--)
        continue;
    return result == LOCK_BUSY ? lock_take(lock) : result;
}

/* Every way for the call to fail is an early wake-up, which callers allow for. */
void word_wait(_Atomic uint32_t *word, uint32_t seen, unsigned milliseconds)
{
    struct timespec limit = {milliseconds / 1000, milliseconds % 1000 * 1000000L};
    (void)syscall(SYS_futex, word, FUTEX_WAIT, seen, milliseconds ? &limit : NULL, NULL, 0);
}

void word_wake(_Atomic uint32_t *word)
{
    (void)syscall(SYS_futex, word, FUTEX_WAKE, INT_MAX, NULL, NULL, 0);
}

void word_wait_briefly(_Atomic uint32_t *word, uint32_t seen, unsigned microseconds)
{
    struct timespec limit = {microseconds / 1000000, microseconds % 1000000 * 1000L};
    (void)syscall(SYS_futex, word, FUTEX_WAIT, seen, &limit, NULL, 0);
}

void word_signal(_Atomic uint32_t *word)
{
    ++*word;
    word_wake(word);
}

void word_wait_in_group(_Atomic uint32_t *word, uint32_t seen, unsigned group,
                        unsigned milliseconds)
{
    struct timespec deadline = clock_deadline(milliseconds);
    (void)syscall(SYS_futex, word, FUTEX_WAIT_BITSET, seen, &deadline, NULL, 1U << group);
}

void word_wake_group(_Atomic uint32_t *word, unsigned group, int most)
{
    (void)syscall(SYS_futex, word, FUTEX_WAKE_BITSET, most, NULL, NULL, 1U << group);
}

uint64_t clock_milliseconds(void)
{
    struct timespec now = {0};
    (void)clock_gettime(CLOCK_MONOTONIC_COARSE, &now); /* cannot fail for this clock */
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}
