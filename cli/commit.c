/* nvheap commit: commits an atomic object on behalf of its writer. */
#include <fcntl.h>
#include <libgen.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <nvheap_ioctl.h>

#include "cli/arguments.h"
#include "cli/commands.h"
#include "cli/mounts.h"
#include "cli/terminal.h"
#include "heap/error.h"

static const struct syntax syntax = {
    "FILE",
    "Commits all that the writer of an atomic object has changed so far, and returns once that is\n"
    "durable. The writer should be storing nothing meanwhile. FILE is a path in a mount.",
    0, 1, 1};

/* A reader's sync commits nothing, but has the kernel hand over the dirty pages and keep them. */
static bool write_back(const char *path)
{
    int fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    bool written = fd >= 0 && fsync(fd) == 0;
    if (fd >= 0)
        close(fd);
    return written;
}

static int commit(const char *path, char *resolved)
{
    struct nvh_ioc_name argument = {.version = NVH_IOC_VERSION,
                                    .flags = write_back(resolved) ? NVH_COMMIT_WRITTEN : 0};
    strncpy(argument.name, strrchr(resolved, '/') + 1, sizeof argument.name - 1);
    int directory = open(dirname(resolved), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int err = 0;
    if (directory < 0 || ioctl(directory, NVH_IOC_COMMIT_NAME, &argument))
        err = errno == EINVAL || errno == ENOTTY
                  ? fail(EINVAL, "%s is not an atomic object; see nvheap create --help", path)
                  : fail_errno("cannot commit %s", path);
    if (directory >= 0)
        close(directory);
    return err;
}

int command_commit(int argc, char **argv)
{
    struct arguments arguments;
    if (!arguments_parse(&syntax, argc, argv, &arguments))
        return arguments.status;
    const char *path = arguments.operands[0];

    char resolved[PATH_MAX];
    if (!realpath(path, resolved))
        return complain("cannot find %s: %s", path, strerror(errno));
    struct mount_record mount;
    int found = mounts_find(resolved, &mount);
    if (!found)
        return complain("%s is not in an nvheap mount", path);
    return found < 0 || commit(path, resolved) ? complain("%s", error_message()) : EXIT_SUCCESS;
}
