/* nvheap protect and unprotect: fronts for the mount's ioctls. */
#include <fcntl.h>
#include <limits.h>
#include <nvheap_ioctl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cli/arguments.h"
#include "cli/commands.h"
#include "cli/mounts.h"
#include "cli/size.h"
#include "cli/terminal.h"
#include "objtable/protection.h"

/* For the command's own open, and any other that has just been closed, to be released. */
#define ENFORCE_WAIT_MS 1500

#define OPERANDS "FILE is a path in a mount. OFFSET and LENGTH are in bytes, or as in 64K or 1G."

static const struct syntax protect_syntax = {
    "FILE [OFFSET:LENGTH...]",
    "Protects ranges of an object from change, all or none, and returns once that is durable and\n"
    "enforced. If it cannot be enforced yet, the ranges stay recorded and the command says why.\n"
    "With no ranges, it lists those that there are.\n" OPERANDS,
    0, 1, 1 + NVH_PROTECT_RANGES};

static const struct syntax unprotect_syntax = {
    "FILE [OFFSET:LENGTH...]",
    "Ends the protection of ranges of an object, or with none given, of all of it.\n" OPERANDS, 0,
    1, 1 + NVH_PROTECT_RANGES};

static bool parse_range(char *text, struct nvh_range *range)
{
    char *colon = strchr(text, ':');
    if (!colon)
        return false;
    *colon = '\0';
    bool valid = size_parse(text, &range->offset) == 0 &&
                 size_parse(colon + 1, &range->length) == 0 && range->length;
    *colon = ':';
    return valid;
}

static int explain_refusal(const char *path, const struct stat *status)
{
    switch (errno) {
    case EPERM:
        return fail(EPERM, "only its owner or root may change the protection of %s", path);
    case EINVAL:
        return fail(EINVAL, "a range goes past the end of %s, which has %jd bytes", path,
                    (intmax_t)status->st_size);
    case E2BIG:
        return fail(E2BIG, "%s would have more than the limit of %zu protected ranges", path,
                    PROTECTED_RANGES_MAX);
    default:
        return fail_errno("cannot change the protection of %s", path);
    }
}

static int send_batch(const char *path, const struct stat *status, unsigned long command,
                      struct nvh_ioc_protect *batch)
{
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    if (fd < 0)
        return fail_errno("cannot open %s for writing", path);
    int err = ioctl(fd, command, batch) ? explain_refusal(path, status) : 0;
    return close(fd) && !err ? fail_errno("cannot close %s", path) : err;
}

/* The question goes through a directory, since an open of the file would itself be a user. */
static int await_enforcement(const char *path, const struct stat *status)
{
    char directory[PATH_MAX];
    if (!realpath(path, directory))
        return fail_errno("%s", path);
    strrchr(directory, '/')[1] = '\0';
    int fd = open(directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return fail_errno("the ranges of %s are recorded, but %s cannot be asked whether they are "
                          "enforced",
                          path, directory);

    struct nvh_ioc_protection state = {
        .version = NVH_IOC_VERSION, .object = status->st_ino, .timeout_ms = ENFORCE_WAIT_MS};
    int err = 0;
    if (ioctl(fd, NVH_IOC_PROTECTION_WAIT, &state) &&
        (errno != ETIMEDOUT || ioctl(fd, NVH_IOC_PROTECTION, &state)))
        err = fail_errno("the ranges of %s are recorded, but their level is unknown", path);
    else if (state.level == NVH_LEVEL_CHECKED || state.level == NVH_LEVEL_CHECKED_LIBRARY)
        err = fail(EBUSY,
                   "the ranges of %s are recorded, but only checked: a process %s. They are "
                   "enforced once it lets go; until then nvheap-fsck reports a change",
                   path,
                   state.level == NVH_LEVEL_CHECKED ? "has the file open or mapped directly"
                                                    : "points to it through the library");
    close(fd);
    return err;
}

static int list(const char *path)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return fail_errno("cannot open %s", path);
    struct nvh_ioc_protection state = {.version = NVH_IOC_VERSION};
    int err = 0;
    do {
        if (ioctl(fd, NVH_IOC_PROTECTION, &state))
            err = fail_errno("cannot read the protection of %s", path);
        for (uint32_t i = 0; !err && i < state.count; i++) {
            const struct nvh_range *range = &state.ranges[i];
            printf("%ju:%ju %s\n", (uintmax_t)range->offset, (uintmax_t)range->length,
                   state.level == NVH_LEVEL_ENFORCED ? "enforced" : "checked");
            state.start = range->offset + range->length;
        }
    } while (!err && state.count == NVH_PROTECT_RANGES);
    close(fd);
    return err;
}

static int carry_out(const char *path, struct nvh_ioc_protect *batch, bool protect)
{
    struct mount_record mount;
    struct stat status;
    int found = mounts_find(path, &mount);
    if (found <= 0)
        return found ? found : fail(EINVAL, "%s is not in an nvheap mount", path);
    if (stat(path, &status))
        return fail_errno("%s", path);
    if (!S_ISREG(status.st_mode))
        return fail(EINVAL, "%s is not a regular file, so it cannot be protected", path);
    if (protect && !batch->count)
        return list(path);

    batch->flags = batch->count ? 0 : NVH_UNPROTECT_ALL;
    int err = send_batch(path, &status, protect ? NVH_IOC_PROTECT : NVH_IOC_UNPROTECT, batch);
    return err || !protect || batch->level == NVH_LEVEL_ENFORCED ? err
                                                                 : await_enforcement(path, &status);
}

static int run(const struct syntax *syntax, int argc, char **argv, bool protect)
{
    struct arguments arguments;
    if (!arguments_parse(syntax, argc, argv, &arguments))
        return arguments.status;

    struct nvh_ioc_protect batch = {.version = NVH_IOC_VERSION};
    for (char **text = arguments.operands + 1; *text; text++) {
        if (!parse_range(*text, &batch.ranges[batch.count++])) {
            complain("invalid range \"%s\": write it as 0:4096 or 1M:64K, with a length", *text);
            return EXIT_USAGE;
        }
    }
    return carry_out(arguments.operands[0], &batch, protect) ? complain("%s", error_message())
                                                             : EXIT_SUCCESS;
}

int command_protect(int argc, char **argv)
{
    return run(&protect_syntax, argc, argv, true);
}

int command_unprotect(int argc, char **argv)
{
    return run(&unprotect_syntax, argc, argv, false);
}
