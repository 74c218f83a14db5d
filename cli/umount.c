/* nvheap umount: unmounts, waits for the daemon to end, and says whether its last sync worked. */
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "cli/arguments.h"
#include "cli/commands.h"
#include "cli/mount.h"
#include "cli/terminal.h"
#include "fs/daemon.h"

/* A daemon that has not noticed the unmount by then is serving a copy of the mount in another
 * mount namespace. */
#define NOTICE_MS 2000

/* How long to wait for a daemon that cannot be watched. */
#define BLIND_WAIT_MS 60000
#define POLL_MS 10

static const struct syntax syntax = {
    "MOUNT_POINT",
    "Unmounts a heap, and returns once all of it is durable. It also clears a mount whose daemon\n"
    "has died.",
    0, 1, 1};

/* Ways to follow the daemon. Either is -1 if it cannot be had, and `process` is to be trusted only
 * beside a pipe. */
struct watch {
    int exit_pipe, process;
};

/* Returns the pipe that the daemon has named, or -1. A daemon can name any process, and root could
 * drain the pipe and signal the process whoever's they were. So both must be the mount owner's. */
static int open_exit_pipe(const struct nvh_ioc_status *status, uid_t owner)
{
    char path[64];
    struct stat file;
    snprintf(path, sizeof path, "/proc/%u/fd", status->pid);
    if (stat(path, &file) || file.st_uid != owner)
        return -1;

    /* Opening a device can have effects, so what is opened is what has been looked at. */
    snprintf(path, sizeof path, "/proc/%u/fd/%d", status->pid, status->exit_pipe);
    int named = open(path, O_PATH | O_CLOEXEC);
    if (named < 0)
        return -1;
    bool fits = fstat(named, &file) == 0 && S_ISFIFO(file.st_mode) && file.st_uid == owner;
    snprintf(path, sizeof path, "/proc/self/fd/%d", named);
    int fd = fits ? open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC) : -1;
    close(named);
    return fd;
}

/* The process is taken hold of before it is checked, as its id could pass to another in between. */
static struct watch watch_daemon(const struct mount_record *mount)
{
    struct watch watch = {-1, -1};
    struct nvh_ioc_status status;
    struct stat namespace;
    if (mounts_status(mount, 0, &status) || stat("/proc/self/ns/pid", &namespace) ||
        namespace.st_ino != status.pid_namespace)
        return watch;
    watch.process = (int)syscall(SYS_pidfd_open, status.pid, 0);
    watch.exit_pipe = open_exit_pipe(&status, mount->owner);
    return watch;
}

static bool await_input(int fd, int milliseconds)
{
    struct pollfd event = {.fd = fd, .events = POLLIN};
    int count;
    while ((count = poll(&event, 1, milliseconds)) < 0 && errno == EINTR)
        continue;
    return count > 0;
}

/* Returns 1 if the daemon synced the heap and ended, or is left to serve others; 0 if it ended
 * without saying; or its error. With `everywhere`, a daemon that goes on is told to stop. */
static int await_verdict(const struct watch *watch, bool everywhere)
{
    if (!await_input(watch->exit_pipe, NOTICE_MS)) {
        if (!everywhere)
            return 1;
        if ((watch->process < 0 ||
             syscall(SYS_pidfd_send_signal, watch->process, SIGTERM, NULL, 0)) &&
            !await_input(watch->exit_pipe, BLIND_WAIT_MS))
            return fail(EBUSY,
                        "unmounted here, but the daemon goes on, and cannot be told to stop; "
                        "it may be mounted in another namespace");
    }

    char said[2048] = "";
    size_t length = 0;
    ssize_t count;
    while (await_input(watch->exit_pipe, -1) &&
           (count = read(watch->exit_pipe, said + length, sizeof said - 1 - length)) > 0)
        length += (size_t)count;
    if (watch->process >= 0)
        await_input(watch->process, -1);

    const char *verdict = said + (said[0] == DAEMON_STOPPING);
    if (*verdict == DAEMON_FAILED)
        return fail(EIO, "unmounted, but recent changes may be lost: %s", verdict + 1);
    return *verdict == DAEMON_SYNCED;
}

static int await_unmounted(const struct mount_record *mount)
{
    for (int waited = 0; waited < BLIND_WAIT_MS; waited += POLL_MS) {
        struct heap_usage usage;
        int err = mounts_usage(mount, &usage);
        if (err || !usage.mounted)
            return err;
        usleep(POLL_MS * 1000);
    }
    return fail(ETIMEDOUT, "unmounted, but the daemon of %s is still running", mount->heap);
}

/* Does what a daemon that died, or could not be watched, may have left undone. Recovery can make
 * files, so another user's heap is only synced as it lies. */
static int settle(const struct mount_record *mount, bool wait)
{
    int directory = open(mount->heap, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (directory < 0)
        return errno == ENOENT ? 0 : fail_errno("unmounted, but cannot sync %s", mount->heap);
    struct stat status;
    bool ours = fstat(directory, &status) == 0 && status.st_uid == geteuid();
    int err = wait ? await_unmounted(mount) : 0;
    if (!err && !ours && syncfs(directory))
        err = fail_errno("unmounted, but cannot sync %s", mount->heap);
    close(directory);
    if (err || !ours || mount->read_only)
        return err;

    struct heap *heap;
    err = heap_open(mount->heap, &(struct heap_options){0}, &heap);
    if (!err) {
        err = heap_sync_all(heap);
        int closed = heap_close(heap);
        err = err ? err : closed;
    }
    return err ? fail(-err, "unmounted, but cannot sync the heap: %s", error_message()) : 0;
}

static int unmount_live(const struct mount_record *mount, bool everywhere)
{
    struct watch watch = watch_daemon(mount);
    struct mount_record other;
    bool last = mounts_of_heap(mount->heap, &other) <= 1 || other.device != mount->device;

    /* Where the daemon's verdict may not be heard, it is asked for now. A failure is reported,
     * and does not keep the heap mounted. */
    bool synced = true;
    if (!last || !everywhere || watch.exit_pipe < 0) {
        int err = mounts_sync(mount);
        if (err && err != -EACCES && err != -ENOTCONN)
            synced = !complain("%s", error_message());
    }

    int err = mounts_detach(mount, false);
    if (!err && last) {
        int verdict = watch.exit_pipe >= 0 ? await_verdict(&watch, everywhere) : 0;
        err = verdict == 0 ? settle(mount, everywhere) : verdict < 0 ? verdict : 0;
    }
    if (watch.exit_pipe >= 0)
        close(watch.exit_pipe);
    if (watch.process >= 0)
        close(watch.process);
    return err || synced ? err : fail(EIO, "unmounted, but recent changes may be lost");
}

int mount_remove(const struct mount_record *mount, bool everywhere)
{
    if (!mounts_stale(mount))
        return unmount_live(mount, everywhere);

    /* Its users can do nothing more with it, so it does not wait for them. */
    int err = mounts_detach(mount, true);
    return err ? err : settle(mount, false);
}

int command_umount(int argc, char **argv)
{
    struct arguments arguments;
    if (!arguments_parse(&syntax, argc, argv, &arguments))
        return arguments.status;

    struct mount_record mount;
    if (mounts_at(arguments.operands[0], &mount) || mount_remove(&mount, true))
        return complain("%s", error_message());
    return EXIT_SUCCESS;
}
