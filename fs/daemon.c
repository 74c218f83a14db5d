/* The daemon's life: mount, open the heap, serve, and close down in an order that loses nothing.
 * Workers serve the requests, and the first thread waits for signals. */
#include "fs/daemon.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>

#include "fs/atomic.h"
#include "fs/coherence.h"
#include "fs/counters.h"
#include "fs/descriptors.h"
#include "fs/direct.h"
#include "fs/keeper.h"
#include "fs/log.h"
#include "fs/protection.h"
#include "fs/workers.h"
#include "heap/notice.h"

/* How long the heap's last daemon gets to finish, if its mount has only just gone. */
#define HANDOVER_MS 10000
#define POLL_MS 10

#define SIGNAL_LOOP_ENDED SIGUSR2

/* From libfuse 3.17 on there are two sets of flags, and INIT may be refused if both change. */
static void want(struct fuse_conn_info *connection, unsigned feature, bool wanted)
{
#ifdef FUSE_CAP_PASSTHROUGH
    if (wanted)
        fuse_set_feature_flag(connection, feature);
    else
        fuse_unset_feature_flag(connection, feature);
#else
    if (wanted)
        connection->want |= connection->capable & feature;
    else
        connection->want &= ~feature;
#endif
}

static void on_init(void *server, struct fuse_conn_info *connection)
{
    /* The kernel truncates with a request of its own, and its cache is dropped only on demand. */
    want(connection,
         FUSE_CAP_ATOMIC_O_TRUNC | FUSE_CAP_HANDLE_KILLPRIV | FUSE_CAP_AUTO_INVAL_DATA |
             FUSE_CAP_SPLICE_READ | FUSE_CAP_SPLICE_MOVE,
         false);
    want(connection, FUSE_CAP_SPLICE_WRITE, true);
    want(connection, FUSE_CAP_IOCTL_DIR, true);
    want(connection, FUSE_CAP_CACHE_SYMLINKS, true);
    direct_negotiate(server, connection);
}

/* The heap's path becomes the mount's source, by which the tools find the one from the other. */
static int make_arguments(const struct daemon_plan *plan, struct fuse_args *arguments)
{
    unsigned flags = plan->options.flags;
    char *source = NULL, *list = NULL;
    if (asprintf(&source, "fsname=%s", plan->heap) < 0)
        return -1;
    int failed = fuse_opt_add_opt_escaped(&list, source) ||
                 fuse_opt_add_opt(&list, "subtype=nvheap,default_permissions,noatime") ||
                 (flags & OPTION_READ_ONLY && fuse_opt_add_opt(&list, "ro")) ||
                 (flags & OPTION_ALLOW_OTHER && fuse_opt_add_opt(&list, "allow_other")) ||
                 (flags & OPTION_SUID && fuse_opt_add_opt(&list, "suid")) ||
                 (flags & OPTION_DEVICES && fuse_opt_add_opt(&list, "dev")) ||
                 (flags & OPTION_NO_EXEC && fuse_opt_add_opt(&list, "noexec")) ||
                 fuse_opt_add_arg(arguments, "nvheap") || fuse_opt_add_arg(arguments, "-o") ||
                 fuse_opt_add_arg(arguments, list);
    free(list);
    free(source);
    return failed;
}

static int mount_session(struct server *server, const struct daemon_plan *plan)
{
    struct fuse_lowlevel_ops operations = {.init = on_init};
    attributes_register(&operations);
    files_register(&operations);
    ioctl_register(&operations);
    listing_register(&operations);
    names_register(&operations);
    opening_register(&operations);

    struct fuse_args arguments = FUSE_ARGS_INIT(0, NULL);
    if (make_arguments(plan, &arguments) == 0)
        server->session = fuse_session_new(&arguments, &operations, sizeof operations, server);
    fuse_opt_free_args(&arguments);
    if (!server->session)
        return fail(ENOMEM, "cannot start a FUSE session");
    if (fuse_session_mount(server->session, plan->point)) {
        fuse_session_destroy(server->session);
        return fail(EPERM, "cannot mount on %s", plan->point);
    }
    server->device = device_of(AT_FDCWD, plan->point);
    return 0;
}

/* If the mount has been detached, what is at its place now is someone else's. */
static void unmount_session(struct server *server)
{
    if (device_of(AT_FDCWD, server->point) == server->device)
        fuse_session_unmount(server->session);
    fuse_session_destroy(server->session);
}

static int watch(struct heap *heap)
{
    int err = heap_watch(heap);
    for (int waited = 0; err == -EBUSY && waited < HANDOVER_MS; waited += POLL_MS) {
        usleep(POLL_MS * 1000);
        err = heap_watch(heap);
    }
    return err;
}

static int open_heap(struct server *server, const struct daemon_plan *plan)
{
    struct heap_options options = {
        .flags = plan->options.flags & OPTION_READ_ONLY ? HEAP_RDONLY : HEAP_CREATE,
        .durability = plan->options.durability,
    };
    int err = heap_open(plan->heap, &options, &server->heap);
    if (!err)
        err = watch(server->heap);
    if (!err)
        err = objtable_open(server->heap, &server->table);
    if (!err)
        err = direct_prepare(server);
    if (!err)
        err = nodes_create(server);
    if (!err)
        err = protection_start(server);
    if (!err)
        err = keeper_start(server);
    if (!err)
        err = coherence_start(server);
    if (!err)
        err = counters_start(server);
    return err;
}

/* The first of several failures, whose sentence later calls would overwrite. */
struct outcome {
    int err;
    char message[1024];
};

static void note(struct outcome *outcome, int err)
{
    if (err && !outcome->err) {
        outcome->err = err;
        snprintf(outcome->message, sizeof outcome->message, "%s", error_message());
    }
}

static void close_heap(struct server *server, struct outcome *outcome)
{
    keeper_stop(server);
    nodes_destroy(server);
    if (server->table)
        note(outcome, objtable_close(server->table));
    if (server->table && heap_writable(server->heap))
        note(outcome, heap_sync_all(server->heap));
    if (server->heap)
        note(outcome, heap_close(server->heap));
}

static void interrupt(int number)
{
    (void)number;
}

/* Blocks the signals that end the daemon, in every thread to come, and returns them. */
static sigset_t take_signals(void)
{
    struct sigaction action = {.sa_handler = interrupt};
    sigaction(SIGNAL_WAKE, &action, NULL);
    action.sa_handler = SIG_IGN;
    sigaction(SIGPIPE, &action, NULL);
    sigaction(SIGXFSZ, &action, NULL);
    sigaction(SIGIO, &action, NULL);

    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGHUP);
    sigaddset(&signals, SIGNAL_LOOP_ENDED);
    pthread_sigmask(SIG_SETMASK, &signals, NULL);
    return signals;
}

/* An aborted connection ends the loop as an unmount does, but with writers midway. It leaves the
 * mount in place, or, if that was detached, leaves the kernel its inodes while a file is open. */
static bool is_unmounted(const struct server *server)
{
    return device_of(AT_FDCWD, server->point) != server->device &&
           fuse_lowlevel_notify_inval_inode(server->session, FUSE_ROOT_ID, -1, 0) != 0;
}

static int serve(struct server *server, const struct daemon_plan *plan, const sigset_t *signals)
{
    int err = workers_start(server, SIGNAL_LOOP_ENDED);
    if (err)
        return err;
    if (plan->use_syslog)
        log_use_syslog();
    plan->ready(plan->argument);

    int number = 0;
    sigwait(signals, &number);
    if (number != SIGNAL_LOOP_ENDED) {
        counters_stop(server);
        coherence_write_back(server);
        protection_stop(server);
        coherence_stop(server);
    }
    err = workers_stop(server);

    atomic_stop(server, number == SIGNAL_LOOP_ENDED && !err && is_unmounted(server));
    if (err && err != -ECONNABORTED)
        return fail(-err, "cannot read from /dev/fuse: %s", strerror(-err));
    return 0;
}

/* Each open mappable object takes a descriptor, whichever client has it open. */
static void raise_descriptor_limit(void)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
        limit.rlim_cur = limit.rlim_max;
        setrlimit(RLIMIT_NOFILE, &limit);
    }
}

/* Fails, harmlessly, if nobody has opened the pipe to listen. */
static void announce(const struct server *server, char event, const char *text)
{
    (void)dprintf(server->exit_pipe, "%c%s", event, text);
}

/* The mount comes first, since it can be undone and the making of a heap should not be. Requests
 * wait in the kernel until the loop starts. */
int daemon_run(const struct daemon_plan *plan)
{
    sigset_t signals = take_signals();
    raise_descriptor_limit();
    log_capture_libfuse();

    int exit_pipe[2];
    if (pipe2(exit_pipe, O_CLOEXEC | O_NONBLOCK))
        return fail_errno("cannot make a pipe");
    close(exit_pipe[0]);
    struct server server = {
        .options = plan->options.flags, .point = plan->point, .exit_pipe = exit_pipe[1]};
    int err = mount_session(&server, plan);
    if (err) {
        close(server.exit_pipe);
        return err;
    }

    struct outcome outcome = {0};
    note(&outcome, open_heap(&server, plan));
    bool served = !outcome.err;
    if (served)
        note(&outcome, serve(&server, plan, &signals));
    announce(&server, DAEMON_STOPPING, "");
    counters_destroy(&server);
    protection_destroy(&server);
    coherence_destroy(&server);
    unmount_session(&server);
    close_heap(&server, &outcome);

    /* The pipe is left for the process's exit to close, which is how that is noticed. */
    announce(&server, outcome.err ? DAEMON_FAILED : DAEMON_SYNCED, outcome.message);
    if (outcome.err && served && plan->use_syslog)
        log_problem("%s", outcome.message);
    return outcome.err ? fail(-outcome.err, "%s", outcome.message) : 0;
}
