/* Making files that have no name, so that the kernel frees them however the process ends. */
#include "malloc/directory.h"

#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "heap/error.h"

#define VARIABLE "NVHEAP_MALLOC_DIR"

static char setting[sizeof VARIABLE + PATH_MAX] = VARIABLE "=";
static char *const path = setting + sizeof VARIABLE;

const char *directory_path(void)
{
    return path;
}

/* Where the file system has no O_TMPFILE, a file has a name between two system calls. */
static int open_nameless(void)
{
    int fd = open(path, O_TMPFILE | O_EXCL | O_RDWR | O_CLOEXEC, 0600);
    if (fd >= 0 || errno != EOPNOTSUPP)
        return fd < 0 ? -errno : fd;

    static const char pattern[] = "/nvheap-malloc-XXXXXX";
    char name[PATH_MAX + sizeof pattern];
    memcpy(stpcpy(name, path), pattern, sizeof pattern);
    fd = mkostemp(name, O_CLOEXEC);
    if (fd >= 0 && unlink(name) == 0)
        return fd;
    int err = -errno;
    if (fd >= 0)
        (void)close(fd);
    return err;
}

/* Trying regardless would raise SIGXFSZ, or fill the disk for everyone before it failed. */
static int check_room(int fd, uint64_t size)
{
    struct rlimit limit;
    struct statvfs status;
    if (getrlimit(RLIMIT_FSIZE, &limit) || fstatvfs(fd, &status))
        return -errno;
    uint64_t room = (uint64_t)status.f_bfree * status.f_frsize;
    return size > limit.rlim_cur || (status.f_blocks && size > room) ? -ENOSPC : 0;
}

int directory_make_file(uint64_t size)
{
    int fd = open_nameless();
    int err = fd < 0 ? fd : check_room(fd, size);
    if (!err) {
        do
            err = -posix_fallocate(fd, 0, (off_t)size);
        while (err == -EINTR);
    }
    if (!err)
        return fd;
    if (fd >= 0)
        (void)close(fd);
    return err == -EDQUOT || err == -EFBIG || err == -ENOMEM ? -ENOSPC : err;
}

/* The programs that this one runs get the absolute path, as they may start elsewhere. */
static void pass_on(void)
{
    for (char **entry = environ; *entry; entry++)
        if (strncmp(*entry, setting, sizeof VARIABLE) == 0)
            *entry = setting;
}

int directory_choose(void)
{
    const char *chosen = secure_getenv(VARIABLE);
    if (!chosen || !*chosen)
        chosen = secure_getenv("TMPDIR");
    if (!chosen || !*chosen)
        chosen = "/tmp";

    int fd = realpath(chosen, path) ? open_nameless() : -errno;
    if (fd < 0) {
        errno = -fd;
        return fail_errno("cannot make files in %s (set " VARIABLE " to a directory)", chosen);
    }
    (void)close(fd);
    if (*chosen != '/')
        pass_on();
    return 0;
}
