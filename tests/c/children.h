/* Child processes of a test: starting, awaiting and killing them, at once or at a chosen step. */
#ifndef TESTS_C_CHILDREN_H
#define TESTS_C_CHILDREN_H

#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include "heap/media.h"
#include "tests/c/check.h"

/* A child that cannot outlive the thread that started it. */
static inline pid_t start_child(void)
{
    pid_t child = fork();
    CHECK(child >= 0);
    if (!child)
        CHECK_OK(prctl(PR_SET_PDEATHSIG, SIGKILL));
    return child;
}

static inline int child_status(pid_t child)
{
    int status;
    CHECK_EQ(TEMP_FAILURE_RETRY(waitpid(child, &status, 0)), child);
    return status;
}

/* Waits for a child that must exit with 0, or if `signal` is not 0 be ended by it. */
static inline void await_child(pid_t child, int signal)
{
    CHECK_EQ(child_status(child), signal);
}

static inline void kill_child(pid_t child)
{
    CHECK_OK(kill(child, SIGKILL));
    await_child(child, SIGKILL);
}

static int steps_to_live;

static inline int count_step(const struct media_event *event)
{
    (void)event;
    if (steps_to_live-- == 0)
        raise(SIGKILL);
    return 0;
}

/* Has this process killed after so many more operations on the medium, whatever the timing. */
static inline void die_after(int steps)
{
    steps_to_live = steps;
    media_observer = count_step;
}

#endif
