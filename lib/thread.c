/* Starting a thread with the program's signals blocked. */
#include "lib/thread.h"

#include <signal.h>

#include "heap/error.h"

/* A thread inherits its creator's mask, so no signal can reach it before it is blocked. */
int thread_start(pthread_t *thread, void *(*run)(void *argument), void *argument, const char *title)
{
    sigset_t blocked;
    sigset_t before;
    sigfillset(&blocked);
    sigdelset(&blocked, SIGSEGV);
    sigdelset(&blocked, SIGBUS);
    pthread_sigmask(SIG_SETMASK, &blocked, &before);
    int number = pthread_create(thread, NULL, run, argument);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    errno = number;
    return number ? fail_errno("cannot start %s", title) : 0;
}
