/* Has the kernel unmount a mount, or change its flags. */
#include "cli/mounts.h"

#include <fcntl.h>
#include <spawn.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/wait.h>
#include <unistd.h>

#include "heap/error.h"

/* The kernel does not pass on the sync that comes with a remount. */
int mounts_set_flags(const struct mount_record *record, unsigned long flags)
{
    flags &= MS_RDONLY | MS_NOSUID | MS_NODEV | MS_NOEXEC; /* which have the values of ST_ */
    if (mount(NULL, record->point, NULL, flags | MS_REMOUNT | MS_NOATIME, NULL) == 0)
        return mounts_sync(record);
    if (errno == EBUSY)
        return fail(EBUSY, "%s is busy: a file in it is open for writing", record->point);
    return fail_errno("cannot remount %s", record->point);
}

int mounts_force(const struct mount_record *mount, bool lazy)
{
    if (umount2(mount->point, UMOUNT_NOFOLLOW | MNT_FORCE | (lazy ? MNT_DETACH : 0)))
        return fail_errno("cannot unmount %s by force", mount->point);
    return 0;
}

static int run_fusermount(const char *point, bool lazy)
{
    int output[2];
    if (pipe2(output, O_CLOEXEC))
        return fail_errno("cannot make a pipe");
    const char *arguments[] = {"fusermount3", lazy ? "-uz" : "-u", "--", point, NULL};
    posix_spawn_file_actions_t actions;
    pid_t pid = 0;
    int err = posix_spawn_file_actions_init(&actions);
    if (!err) {
        err = posix_spawn_file_actions_adddup2(&actions, output[1], STDERR_FILENO);
        if (!err)
            err = posix_spawnp(&pid, arguments[0], &actions, NULL, (char **)arguments, environ);
        posix_spawn_file_actions_destroy(&actions);
    }
    close(output[1]);

    char said[PATH_MAX + 256] = "";
    size_t length = 0;
    ssize_t count;
    while ((count = read(output[0], said + length, sizeof said - 1 - length)) > 0)
        length += (size_t)count;
    close(output[0]);
    if (err)
        return fail(err, "cannot run fusermount3 to unmount %s: %s", point, strerror(err));
    int status;
    if (waitpid(pid, &status, 0) != pid)
        return fail_errno("cannot wait for fusermount3");
    if (length > 0 && said[length - 1] == '\n')
        said[length - 1] = '\0';
    return status ? fail(strstr(said, strerror(EBUSY)) ? EBUSY : EPERM, "%s", said) : 0;
}

int mounts_detach(const struct mount_record *mount, bool lazy)
{
    int err = 0;
    if (umount2(mount->point, UMOUNT_NOFOLLOW | (lazy ? MNT_DETACH : 0)))
        err = errno == EPERM ? run_fusermount(mount->point, lazy)
                             : fail_errno("cannot unmount %s", mount->point);
    if (err == -EBUSY)
        return fail(EBUSY, "%s is busy: a process has a file in it open or mapped, or works in it",
                    mount->point);
    return err;
}
