/* The fork handlers. The pieces are frozen before the fork and not after it, since glibc stores to
 * allocated memory in the child before any handler runs, and the parent's other threads never stop.
 * From then on the kernel copies the heap on write, like the rest of the process. */
#include "malloc/fork.h"

#include <dlfcn.h>
#include <pthread.h>
#include <unistd.h>

#include "malloc/blocks.h"
#include "malloc/pieces.h"

/* glibc's recursive lock on its list of streams. */
void _IO_list_lock(void);
void _IO_list_unlock(void);
void _IO_list_resetlock(void);

static pid_t (*bare_fork)(void);

/* Not so if the fork comes from a signal handler that has interrupted one of our calls. */
static _Thread_local bool blocks_locked;

/* fork will want the list of streams, whose holder may be waiting for a thread that allocates. */
static void before_fork(void)
{
    int number = errno;
    bool locking = blocks_available();
    if (locking) {
        _IO_list_lock();
        blocks_lock();
    }
    pieces_before_fork();
    blocks_locked = locking; /* now that no signal can come */
    errno = number;
}

static void after_fork(bool in_child)
{
    int number = errno;
    bool locked = blocks_locked;
    pieces_after_fork(in_child);
    if (locked) {
        blocks_unlock();
        (in_child ? _IO_list_resetlock : _IO_list_unlock)();
    }
    errno = number;
}

static void after_fork_in_parent(void)
{
    after_fork(false);
}

static void after_fork_in_child(void)
{
    after_fork(true);
}

/* glibc's runs no handlers. Its child may read and write its blocks, though not always allocate. */
__attribute__((visibility("default"))) pid_t _Fork(void)
{
    pieces_before_fork();
    pid_t child = bare_fork();
    int number = errno;
    pieces_after_fork(child == 0);
    errno = number;
    return child;
}

int fork_start(void)
{
    *(void **)&bare_fork = dlsym(RTLD_NEXT, "_Fork");
    if (!bare_fork)
        return fail(ENOSYS, "glibc 2.34 or later is needed");
    errno = pthread_atfork(before_fork, after_fork_in_parent, after_fork_in_child);
    return errno ? fail_errno("cannot prepare for fork") : 0;
}
