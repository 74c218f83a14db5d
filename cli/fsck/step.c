/* Makes steps, syncing each file once for every series of steps on it. */
#include "cli/fsck/step.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "heap/error.h"
#include "heap/format.h"

/* Root may repair anyone's heap, and its owner must be able to use what was made. Others cannot
 * give a file away, nor do they need to. */
static int inherit_ownership(int directory, int fd, mode_t mask)
{
    struct stat parent;
    if (fstat(directory, &parent))
        return -1;
    if (fchown(fd, parent.st_uid, parent.st_gid) && errno != EPERM && errno != EINVAL)
        return -1;
    return fchmod(fd, parent.st_mode & mask);
}

static int close_after_failure(int fd, int number)
{
    close(fd);
    errno = number;
    return -1;
}

int open_regular(int directory, const char *path, int flags)
{
    flags |= O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY;
    int fd = openat(directory, path, flags & ~O_CREAT, 0);
    if (fd < 0 && errno == ENOENT && flags & O_CREAT) {
        fd = openat(directory, path, flags | O_EXCL, 0600);
        if (fd >= 0 && inherit_ownership(directory, fd, 0666))
            return close_after_failure(fd, errno);
    }
    if (fd < 0)
        return -1;

    struct stat status;
    if (fstat(fd, &status))
        return close_after_failure(fd, errno);
    return S_ISREG(status.st_mode) ? fd : close_after_failure(fd, EINVAL);
}

int read_fully(int fd, void *buffer, size_t length, uint64_t offset)
{
    for (size_t done = 0; done < length;) {
        ssize_t count = pread(fd, (char *)buffer + done, length - done, offset + done);
        if (count < 0 && errno != EINTR)
            return -1;
        if (count == 0) {
            memset((char *)buffer + done, 0, length - done);
            break;
        }
        done += count > 0 ? count : 0;
    }
    return 0;
}

int write_fully(int fd, const void *bytes, size_t length, uint64_t offset)
{
    for (size_t done = 0; done < length;) {
        ssize_t count = pwrite(fd, (const char *)bytes + done, length - done, offset + done);
        if (count < 0 && errno != EINTR)
            return -1;
        done += count > 0 ? count : 0;
    }
    return 0;
}

static bool changes_contents(const struct step *step)
{
    return step->type == STEP_WRITE || step->type == STEP_RESIZE || step->type == STEP_RESERVE;
}

static int change_contents(int fd, const struct step *step)
{
    if (step->type == STEP_WRITE)
        return write_fully(fd, step->bytes, step->length, step->offset);
    if (step->type == STEP_RESIZE)
        return ftruncate(fd, step->length);

    /* A heap that is sound but sparse is better than no repair, or a disk filled to the brim. */
    struct statvfs disk;
    if (fstatvfs(fd, &disk))
        return -1;
    if (step->length > (uint64_t)disk.f_bavail * disk.f_frsize / 2 ||
        fallocate(fd, 0, step->offset, step->length) == 0)
        return 0;
    return errno == EOPNOTSUPP || errno == ENOSPC || errno == EDQUOT ? 0 : -1;
}

/* Makes the leading steps that change one file's contents, and returns how many there were. */
static ssize_t change_file(int directory, const struct step *steps, size_t count)
{
    const char *path = steps->path;
    int fd = open_regular(directory, path, O_WRONLY | O_CREAT);
    if (fd < 0)
        return fail_errno("cannot open \"%s\" for writing", path);

    size_t made = 0;
    int err = 0;
    for (; !err && made < count; made++) {
        if (!changes_contents(&steps[made]) || strcmp(steps[made].path, path) != 0)
            break;
        if (change_contents(fd, &steps[made]))
            err = fail_errno("cannot write \"%s\"", path);
    }
    if (!err && fsync(fd))
        err = fail_errno("cannot sync \"%s\"", path);
    close(fd);
    return err ? err : (ssize_t)made;
}

static int make_directory(int directory, const char *path)
{
    if (mkdirat(directory, path, 0700))
        return errno == EEXIST ? 0 : -1;
    int fd = openat(directory, path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (fd < 0)
        return -1;
    if (inherit_ownership(directory, fd, 07777))
        return close_after_failure(fd, errno);
    return close(fd);
}

static int change_name(int directory, const struct step *step)
{
    if (step->type == STEP_DIRECTORY)
        return make_directory(directory, step->path);

    struct stat status;
    if (fstatat(directory, step->path, &status, AT_SYMLINK_NOFOLLOW))
        return errno == ENOENT || errno == ENOTDIR ? 0 : -1;
    if (step->type == STEP_RENAME)
        return renameat(directory, step->path, directory, step->bytes);
    if (step->type == STEP_REMOVE_DIRECTORY)
        return unlinkat(directory, step->path, AT_REMOVEDIR) && errno != ENOTDIR &&
                       errno != ENOTEMPTY
                   ? -1
                   : 0;
    return S_ISREG(status.st_mode) ? unlinkat(directory, step->path, 0) : 0;
}

static int sync_directories(int directory)
{
    int fd = openat(directory, OBJECTS_DIRECTORY, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int err = 0;
    if (fd < 0 ? errno != ENOENT && errno != ENOTDIR : fsync(fd) != 0)
        err = fail_errno("cannot sync \"%s\"", OBJECTS_DIRECTORY);
    if (fd >= 0)
        close(fd);
    if (!err && fsync(directory))
        err = fail_errno("cannot sync the heap directory");
    return err;
}

int steps_make(int directory, const struct step *steps, size_t count)
{
    for (size_t done = 0; done < count;) {
        ssize_t made = 1;
        if (changes_contents(&steps[done]))
            made = change_file(directory, &steps[done], count - done);
        else if (change_name(directory, &steps[done]))
            made = fail_errno("cannot make, move or remove \"%s\"", steps[done].path);
        if (made < 0)
            return (int)made;
        done += made;
    }
    return sync_directories(directory);
}
