/* nvheap create: makes a zeroed, mappable object in a mount, with its space reserved. */
#include <fcntl.h>
#include <string.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "cli/arguments.h"
#include "cli/commands.h"
#include "cli/mounts.h"
#include "cli/report.h"
#include "cli/size.h"
#include "cli/terminal.h"
#include "objtable/atomic.h"

static const struct syntax syntax = {
    "[--atomic] [--json] FILE SIZE",
    "Makes a zeroed object that is ready to be mapped, and returns once it is durable. FILE is a\n"
    "path in a mount, and must not exist. SIZE is in bytes, or ends in K, M, G or T for a power\n"
    "of 1024, or in KB, MB, GB or TB for a power of 1000.",
    FLAG_ATOMIC | FLAG_JSON, 2, 2};

static int create(const char *path, uint64_t size, bool atomic)
{
    /* O_RDWR is what asks the mount for a backing file. It could also be mapped directly, which
     * an atomic object cannot. */
    int fd = open(path, (atomic ? O_WRONLY : O_RDWR) | O_CREAT | O_EXCL | O_CLOEXEC, 0666);
    if (fd < 0)
        return fail_errno("cannot create %s", path);

    int err = 0;
    if (ftruncate(fd, (off_t)size))
        err = fail_errno("cannot reserve %s for %s", SIZE_TEXT(size), path);
    else if (atomic && fsetxattr(fd, ATOMIC_ATTRIBUTE, "1", 1, 0))
        err = fail_errno("cannot make %s atomic", path);
    else if (fsync(fd))
        err = fail_errno("cannot sync %s", path);
    if (close(fd) && !err)
        err = fail_errno("cannot close %s", path);
    if (err && unlink(path))
        complain("%s is left behind: %s", path, strerror(errno));
    return err;
}

int command_create(int argc, char **argv)
{
    struct arguments arguments;
    if (!arguments_parse(&syntax, argc, argv, &arguments))
        return arguments.status;
    const char *path = arguments.operands[0], *amount = arguments.operands[1];

    uint64_t size = 0;
    int err = size_parse(amount, &size);
    if (err == -EINVAL) {
        complain("invalid size \"%s\": write it as 4096, 64K, 1G or 500MB", amount);
        return EXIT_USAGE;
    }
    if (err || size > OBJECT_MAX_SIZE)
        return complain("size %s is too large: the limit for an object is %s", amount,
                        SIZE_TEXT(OBJECT_MAX_SIZE));

    struct mount_record mount;
    int found = mounts_find(path, &mount);
    if (!found)
        return complain("%s is not in an nvheap mount", path);
    if (found < 0 || create(path, size, arguments.flags & FLAG_ATOMIC))
        return complain("%s", error_message());

    if (arguments.flags & FLAG_JSON) {
        struct report report = report_begin(true);
        report_text(&report, "heap", mount.heap);
        report_text(&report, "name", mount.name);
        report_size(&report, "size", size);
        report_end(&report);
    }
    return EXIT_SUCCESS;
}
