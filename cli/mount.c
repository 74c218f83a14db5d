/* nvheap mount: checks the heap and the mount point, and starts the daemon. */
#include "cli/mount.h"

#include <dirent.h>
#include <getopt.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/statfs.h>
#include <sys/un.h>
#include <sys/wait.h>

#include "cli/commands.h"
#include "cli/terminal.h"
#include "fs/daemon.h"
#include "fs/descriptors.h"

static const char usage[] =
    "Usage: nvheap mount [-f] [-o OPTIONS] HEAP MOUNT_POINT\n"
    "Mount a heap, making it and the mount point if they are absent.\n"
    "\n"
    "  -f, --foreground       stay in the foreground, and log to stderr instead of syslog\n"
    "  -h, --help             print this help\n"
    "  -o, --options OPTIONS  a comma-separated list of:\n"
    "      ro               read-only\n"
    "      allow_other      let other users in, as far as file modes allow\n"
    "      nodirect         serve every mapping from the kernel's cache\n"
    "      sparse           do not reserve disk space when a file is sized\n"
    "      durability=MODE  disk, pmem or process\n"
    "      nonempty         mount over a directory that holds files\n"
    "      remount          change ro, suid, dev or noexec of a heap that is mounted\n"
    "      suid, dev, noexec, noatime and their like, as for mount(8)\n";

struct launch {
    char heap[PATH_MAX], point[PATH_MAX];
    struct mount_request request;
    int point_fd; /* the directory under the mount, locked against a second mount */
    bool made_point;
    int ready_fd; /* on which a daemon in the background tells its starter that it is ready */
    bool ready;
};

static int check_device(void)
{
    int fd = open("/dev/fuse", O_RDWR | O_CLOEXEC);
    if (fd >= 0) {
        close(fd);
        return 0;
    }
    if (errno == ENOENT || errno == ENODEV || errno == ENXIO)
        return fail(ENODEV, "/dev/fuse is missing: run modprobe fuse, or give the container that "
                            "device");
    return fail_errno("cannot open /dev/fuse");
}

/* Whether `inner` is `outer` or lies in it. Either may be absent, or a bind mount of the other. */
static bool lies_in(const char *inner, const char *outer)
{
    struct stat goal, step;
    bool exists = stat(outer, &goal) == 0;
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s", inner);
    for (char *end = strchr(path, '\0'); end; end = strrchr(path, '/')) {
        *end = '\0';
        const char *ancestor = *path ? path : "/";
        if (strcmp(ancestor, outer) == 0 ||
            (exists && stat(ancestor, &step) == 0 && step.st_dev == goal.st_dev &&
             step.st_ino == goal.st_ino))
            return true;
    }
    return false;
}

/* Finds the two paths, and refuses what could never work. It changes nothing. */
static int check_paths(struct launch *launch)
{
    const char *heap = launch->request.heap, *point = launch->request.point;
    int err = mounts_resolve(heap, launch->heap);
    if (!err)
        err = mounts_resolve(point, launch->point);
    if (err)
        return err;
    if (lies_in(launch->heap, launch->point))
        return fail(EINVAL, "the heap %s lies inside the mount point %s, which would hide it", heap,
                    point);
    if (lies_in(launch->point, launch->heap))
        return fail(EINVAL, "the mount point %s lies inside the heap %s", point, heap);

    /* Any user can give a mount any source. A true one of theirs is found by the heap's lock. */
    struct mount_record mount;
    int found = mounts_of_heap(launch->heap, &mount);
    if (found > 0 && (mount.owner == 0 || mount.owner == geteuid()) && !mounts_stale(&mount))
        return fail(EBUSY, "%s is already mounted on %s", heap, mount.point);
    return found < 0 ? found : 0;
}

static int clear_stale_mounts(const char *point)
{
    struct mount_record mount;
    int found;
    while ((found = mounts_find(point, &mount)) > 0 && mount.at_point && mounts_stale(&mount)) {
        int err = mounts_detach(&mount, true);
        if (err)
            return err;
    }
    return found < 0 ? found : 0;
}

static int check_empty(const char *point)
{
    DIR *directory = opendir(point);
    if (!directory)
        return fail_errno("cannot read the mount point %s", point);
    const struct dirent *entry;
    errno = 0;
    while ((entry = readdir(directory)) &&
           (strcmp(entry->d_name, ".") == 0 || strcmp(entry->d_name, "..") == 0))
        continue;
    bool empty = !entry;
    int err = empty && errno ? fail_errno("cannot read the mount point %s", point) : 0;
    closedir(directory);
    if (!empty)
        return fail(ENOTEMPTY, "the mount point %s is not empty; -o nonempty mounts over its files",
                    point);
    return err;
}

static int check_vacant(const struct launch *launch)
{
    const char *point = launch->point;
    struct mount_record mount;
    int mounted = mounts_is_point(point);
    if (mounted > 0 && launch->request.may_cover)
        mounted = mounts_find(point, &mount);
    if (mounted > 0)
        return fail(EBUSY, "the mount point %s is busy: something is mounted there", point);
    return mounted;
}

/* The second look, under the lock, is for another nvheap mount that got there first. */
static int claim_point(struct launch *launch)
{
    const char *point = launch->point;
    int err = clear_stale_mounts(point);
    if (err || (err = check_vacant(launch)))
        return err;
    launch->made_point = mkdir(point, ACCESSPERMS) == 0;
    if (!launch->made_point && errno != EEXIST)
        return fail_errno("cannot make the mount point %s", point);
    launch->point_fd = open(point, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (launch->point_fd < 0)
        return fail_errno("cannot use %s as a mount point", point);
    if (flock(launch->point_fd, LOCK_EX | LOCK_NB) && errno == EWOULDBLOCK)
        err = fail(EBUSY, "the mount point %s is busy: something is being mounted there", point);
    if (err || (err = check_vacant(launch))) {
        launch->made_point = false; /* it is the other's now */
        return err;
    }
    return launch->request.options.flags & OPTION_NONEMPTY ? 0 : check_empty(point);
}

static void release_point(struct launch *launch)
{
    if (launch->point_fd >= 0)
        close(launch->point_fd);
    launch->point_fd = -1;
}

/* The protocol of sd_notify(3), which is one datagram. */
static void tell_service_manager(void)
{
    static const char message[] = "READY=1";
    const char *path = getenv("NOTIFY_SOCKET");
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    size_t length = path ? strlen(path) : 0;
    if (length == 0 || length >= sizeof address.sun_path)
        return;
    memcpy(address.sun_path, path, length + 1);
    if (path[0] == '@')
        address.sun_path[0] = '\0';

    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (fd < 0 || sendto(fd, message, sizeof message - 1, 0, (struct sockaddr *)&address,
                         (socklen_t)(offsetof(struct sockaddr_un, sun_path) + length)) < 0)
        complain("cannot tell the service manager at %s: %s", path, strerror(errno));
    if (fd >= 0)
        close(fd);
}

/* A daemon in the background lets go of the terminal, or of a pipe whose reader waits for its end.
 * It leaves its process group only now, as autofs makes all other groups wait for the mount. */
static void on_ready(void *argument)
{
    struct launch *launch = argument;
    launch->ready = true;
    release_point(launch);
    if (launch->request.foreground) {
        tell_service_manager();
        return;
    }
    /* These cannot fail: a new child leads no group, and all three descriptors are open. */
    (void)setsid();
    (void)dup2(STDIN_FILENO, STDOUT_FILENO);
    (void)dup2(STDIN_FILENO, STDERR_FILENO);
    (void)dprintf(launch->ready_fd, "\n");
    close(launch->ready_fd);
}

static int run_daemon(struct launch *launch)
{
    struct daemon_plan plan = {.heap = launch->heap,
                               .point = launch->point,
                               .options = launch->request.options,
                               .use_syslog = !launch->request.foreground,
                               .ready = on_ready,
                               .argument = launch};
    return chdir("/") ? fail_errno("cannot change to /") : daemon_run(&plan);
}

/* The daemon sends a line: an empty one once it is ready, or else why it has given up. */
static int await_daemon(struct launch *launch, pid_t pid, int fd)
{
    char said[PATH_MAX] = "";
    size_t length = 0;
    ssize_t count;
    while (said[0] != '\n' &&
           (count = TEMP_FAILURE_RETRY(read(fd, said + length, sizeof said - 1 - length))) > 0)
        length += (size_t)count;
    if (said[0] == '\n') {
        launch->ready = true;
        struct statfs figures;
        return statfs(launch->point, &figures) ? fail_errno("%s does not answer", launch->point)
                                               : 0;
    }
    if (TEMP_FAILURE_RETRY(waitpid(pid, NULL, 0)) < 0)
        return fail_errno("cannot wait for the daemon");
    if (length > 0)
        return fail(EIO, "%s", said);
    int err = clear_stale_mounts(launch->point);
    return err ? err : fail(EIO, "the daemon died while it was starting");
}

/* Its input is /dev/null, which on_ready makes its output too. */
static _Noreturn void become_daemon(struct launch *launch, int ready_fd)
{
    (void)prctl(PR_SET_NAME, "nvheap"); /* and not that of a helper; any name is accepted */
    int null = open("/dev/null", O_RDWR);
    int err = null < 0 || dup2(null, STDIN_FILENO) < 0 ? fail_errno("cannot open /dev/null") : 0;
    close_all_but(STDERR_FILENO + 1, ready_fd);
    launch->point_fd = -1;
    launch->ready_fd = ready_fd;
    if (!err)
        err = run_daemon(launch);
    if (err && !launch->ready)
        (void)dprintf(ready_fd, "%s", error_message());
    exit(err ? EXIT_FAILURE : EXIT_SUCCESS);
}

static int start_in_background(struct launch *launch)
{
    int channel[2];
    if (pipe2(channel, O_CLOEXEC))
        return fail_errno("cannot make a pipe");
    pid_t pid = fork();
    if (pid == 0)
        become_daemon(launch, channel[1]);
    int err = pid < 0 ? fail_errno("cannot start the daemon") : 0;
    close(channel[1]);
    if (!err)
        err = await_daemon(launch, pid, channel[0]);
    close(channel[0]);
    return err;
}

/* A closed standard descriptor would be given to a file of the heap, and then written to. */
static int fill_standard_descriptors(void)
{
    int fd;
    do
        fd = open("/dev/null", O_RDWR);
    while (fd >= 0 && fd <= STDERR_FILENO);
    if (fd < 0)
        return fail_errno("cannot open /dev/null");
    close(fd);
    return 0;
}

static int launch_mount(struct launch *launch)
{
    int err = fill_standard_descriptors();
    if (!err)
        err = check_device();
    if (!err)
        err = check_paths(launch);
    if (!err)
        err = claim_point(launch);
    if (!err)
        err = launch->request.foreground ? run_daemon(launch) : start_in_background(launch);
    if (!launch->ready && launch->made_point)
        (void)rmdir(launch->point); /* it stays if someone has begun to use it */
    release_point(launch);
    return err;
}

int mount_perform(const struct mount_request *request)
{
    if (request->options.flags & OPTION_REMOUNT)
        return mount_change(request);
    struct launch launch = {.request = *request, .point_fd = -1};
    return request->only_check ? check_paths(&launch) : launch_mount(&launch);
}

int command_mount(int argc, char **argv)
{
    static const struct option long_options[] = {{"foreground", no_argument, NULL, 'f'},
                                                 {"options", required_argument, NULL, 'o'},
                                                 {"help", no_argument, NULL, 'h'},
                                                 {0}};
    struct mount_request request = {0};
    int option;
    while ((option = getopt_long(argc, argv, "fo:h", long_options, NULL)) != -1) {
        if (option == 'h') {
            fputs(usage, stdout);
            return finish_output() ? EXIT_FAILURE : EXIT_SUCCESS;
        }
        if (option == 'f') {
            request.foreground = true;
        } else if (option != 'o') {
            fputs(usage, stderr);
            return EXIT_USAGE;
        } else if (options_parse(optarg, false, &request.options)) {
            complain("%s", error_message());
            return EXIT_USAGE;
        }
    }
    if (argc - optind != 2) {
        fputs(usage, stderr);
        return EXIT_USAGE;
    }
    request.heap = argv[optind];
    request.point = argv[optind + 1];
    return mount_perform(&request) ? complain("%s", error_message()) : EXIT_SUCCESS;
}
