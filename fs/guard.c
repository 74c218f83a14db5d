/* An invalidation waits, and no signal ends the wait, for locks that the kernel holds until the
 * daemon has answered other requests. If the daemon is killed just then, that one thread stays, so
 * the device stays open, the requests stay unanswered, and the daemon and its clients hang for
 * good.
 *
 * The guard is a child process that holds nothing of the heap's. It wakes when the daemon is killed
 * and aborts the connection, as closing the device would have. A mount that never shares its heap
 * with the library never starts one. */
#include "fs/guard.h"

#include <poll.h>
#include <semaphore.h>
#include <signal.h>
#include <stdio.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "fs/descriptors.h"
#include "fs/log.h"

static struct {
    pthread_mutex_t mutex;
    pthread_t parent; /* the thread whose death wakes the guard */
    sem_t settled;
    pid_t pid; /* 0 until there is one */
} guard = {.mutex = PTHREAD_MUTEX_INITIALIZER};

/* Through the control file system if it is mounted, else by a forced unmount. The descriptor keeps
 * the mount busy, so that it is left in place, stale, like that of any dead daemon. */
static void abort_connection(int control, const struct server *server)
{
    if (control >= 0 && write(control, "1", 1) == 1)
        return;
    int fd = open(server->point, O_PATH);
    if (fd >= 0 && device_of(fd, "") == server->device)
        umount2(server->point, MNT_FORCE);
}

/* The child of a threaded process: it makes system calls and nothing else. */
static void stand_guard(const struct server *server, const char *control_path, pid_t daemon,
                        int handshake)
{
    close_all_but(0, handshake);
    prctl(PR_SET_NAME, "nvheap-guard");
    int control = open(control_path, O_WRONLY);
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGUSR2);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    struct pollfd events[] = {{.fd = (int)syscall(SYS_pidfd_open, daemon, 0), .events = POLLIN},
                              {.fd = signalfd(-1, &signals, 0), .events = POLLIN}};
    if (events[1].fd < 0 || prctl(PR_SET_PDEATHSIG, SIGUSR2) || getppid() != daemon ||
        write(handshake, "", 1) != 1)
        _exit(1);

    while (poll(events, 2, -1) < 0 && errno == EINTR)
        continue;
    if (!events[0].revents)
        abort_connection(control, server);
    _exit(0);
}

static void *raise_guard(void *argument)
{
    const struct server *server = argument;
    char control_path[64];
    snprintf(control_path, sizeof control_path, "/sys/fs/fuse/connections/%u/abort",
             minor(server->device));

    pid_t daemon = getpid(), pid = -1;
    int handshake[2];
    if (pipe2(handshake, O_CLOEXEC) == 0) {
        pid = fork();
        if (pid == 0)
            stand_guard(server, control_path, daemon, handshake[1]);
        close(handshake[1]);
        char byte;
        if (pid > 0 && read(handshake[0], &byte, 1) == 1)
            guard.pid = pid;
        close(handshake[0]);
    }
    sem_post(&guard.settled);

    /* The child is not reaped here, so that its id stays good for guard_dismiss. */
    siginfo_t outcome;
    while (pid > 0 && waitid(P_PID, (id_t)pid, &outcome, WEXITED | WNOWAIT) && errno == EINTR)
        continue;
    return NULL;
}

void guard_ensure(const struct server *server)
{
    pthread_mutex_lock(&guard.mutex);
    if (!guard.pid) {
        sem_init(&guard.settled, 0, 0);
        if (thread_start(&guard.parent, raise_guard, (void *)server) == 0) {
            while (sem_wait(&guard.settled))
                continue;
            if (!guard.pid)
                pthread_join(guard.parent, NULL);
        }
        if (!guard.pid)
            log_problem("cannot start the guard process; killing the daemon may hang the mount");
    }
    pthread_mutex_unlock(&guard.mutex);
}

void guard_dismiss(void)
{
    pthread_mutex_lock(&guard.mutex);
    if (guard.pid) {
        kill(guard.pid, SIGKILL);
        pthread_join(guard.parent, NULL);
        waitpid(guard.pid, NULL, 0);
        guard.pid = 0;
    }
    pthread_mutex_unlock(&guard.mutex);
}
