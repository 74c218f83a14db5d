/* Locks and wake-ups between processes, in shared memory. */
#ifndef HEAP_LOCK_H
#define HEAP_LOCK_H

#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>

enum {
    LOCK_ABANDONED = 1, /* taken, from a holder that died: finish its work */
    LOCK_BUSY,
};

int lock_init(pthread_mutex_t *lock);

/* Taking returns 0, one of the above or a negative errno. */
int lock_take(pthread_mutex_t *lock);

/* For a lock that is held for less time than it takes to sleep. */
int lock_take_spinning(pthread_mutex_t *lock);

/* Turns what a pthread call returned into one of those results. */
int lock_result(pthread_mutex_t *lock, int number);

static inline int lock_try(pthread_mutex_t *lock)
{
    int number = pthread_mutex_trylock(lock);
    return number ? lock_result(lock, number) : 0;
}

/* The kernel knows a lock's holder by its thread id. If a waiter with the same id, in another
 * namespace, is killed in its sleep, the lock is taken for abandoned. After this call, this
 * process's waiters sleep apart from the lock, and poll it. */
void lock_poll_from_now_on(void);

/* Sleeps while the word is `seen`, for at most `milliseconds` if that is not 0. It may wake early.
 */
void word_wait(_Atomic uint32_t *word, uint32_t seen, unsigned milliseconds);
void word_wait_briefly(_Atomic uint32_t *word, uint32_t seen, unsigned microseconds);

/* Wakes all who sleep on the word. word_signal first increments it. */
void word_wake(_Atomic uint32_t *word);
void word_signal(_Atomic uint32_t *word);

/* Sleeping and waking in groups, numbered below 32. */
void word_wait_in_group(_Atomic uint32_t *word, uint32_t seen, unsigned group,
                        unsigned milliseconds);
void word_wake_group(_Atomic uint32_t *word, unsigned group, int most);

/* Monotonic, and right to a scheduler tick. */
uint64_t clock_milliseconds(void);

#endif
