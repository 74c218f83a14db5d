/* A new heap NAME is built in .NAME.partial beside it, and renamed when it is whole and durable.
 * The builder holds a lock on that directory, so one with no lock is a dead builder's. */
#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "heap/backing.h"
#include "heap/files.h"
#include "snapshot/internal.h"

/* Far from the bytes that the heap's own openers lock. */
#define BUILDER_BYTE (INT64_C(1) << 40)

#define WAIT_MICROSECONDS 20000U

static int remove_backing_file(const char *name, void *objects)
{
    uint64_t file;
    if (heap_file_number(name, &file))
        (void)unlinkat(*(int *)objects, name, 0);
    return 0;
}

/* Only a heap's own names go. What cannot be removed is met again when it is to be made. */
static void empty(int directory)
{
    static const char *const names[] = {LOG_FILE,    SUPERBLOCK_FILE, CHUNKS_FILE,
                                        SHARED_FILE, PINS_FILE,       CREATING_FILE};
    int objects =
        openat(directory, OBJECTS_DIRECTORY, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (objects >= 0)
        (void)directory_visit(objects, ".", remove_backing_file, &objects);
    file_close(&objects);
    (void)unlinkat(directory, OBJECTS_DIRECTORY, AT_REMOVEDIR);
    for (size_t i = 0; i < sizeof names / sizeof *names; i++)
        (void)unlinkat(directory, names[i], 0);
}

static int find_place(struct staging *staging, const char *path)
{
    *staging = (struct staging){.path = path, .parent = -1, .directory = -1};
    char for_parent[PATH_MAX];
    char for_name[PATH_MAX];
    if (!*path)
        return fail(ENOENT, "the new heap's path is empty");
    if (snprintf(for_parent, PATH_MAX, "%s", path) >= PATH_MAX)
        return fail(ENAMETOOLONG, "the new heap's path is too long");
    memcpy(for_name, for_parent, PATH_MAX);
    const char *parent = dirname(for_parent);
    const char *name = basename(for_name);

    (void)snprintf(staging->hidden_name, NAME_MAX + 1, ".%.240s.partial", name);
    if (snprintf(staging->name, NAME_MAX + 1, "%s", name) > NAME_MAX ||
        snprintf(staging->hidden_path, PATH_MAX, "%s/%s", parent, staging->hidden_name) >= PATH_MAX)
        return fail(ENAMETOOLONG, "the new heap's path is too long");
    staging->parent = open(parent, O_PATH | O_DIRECTORY | O_CLOEXEC);
    return staging->parent < 0 ? fail_errno("cannot make %s", path) : 0;
}

static int check_vacant(const struct staging *staging)
{
    struct stat status;
    if (fstatat(staging->parent, staging->name, &status, AT_SYMLINK_NOFOLLOW) == 0)
        return fail(EEXIST, "%s exists already; name a new heap", staging->path);
    return errno == ENOENT ? 0 : fail_errno("cannot make %s", staging->path);
}

/* A directory takes only read locks, so each builder takes one and then looks for another's.
 * Returns 1 if it is ours, 0 if it is not, or an error. */
static int lock_directory(const struct staging *staging, int fd)
{
    struct flock ours = {.l_type = F_RDLCK, .l_start = BUILDER_BYTE, .l_len = 1};
    struct flock other = {.l_type = F_WRLCK, .l_start = BUILDER_BYTE, .l_len = 1};
    struct stat opened;
    struct stat named;
    if (fcntl(fd, F_OFD_SETLK, &ours) || fcntl(fd, F_OFD_GETLK, &other) || fstat(fd, &opened))
        return fail_errno("cannot lock %s", staging->hidden_path);
    return other.l_type == F_UNLCK &&
           fstatat(staging->parent, staging->hidden_name, &named, AT_SYMLINK_NOFOLLOW) == 0 &&
           named.st_ino == opened.st_ino;
}

static int check_owner(const struct staging *staging, int fd)
{
    struct stat status;
    if (fstat(fd, &status))
        return fail_errno("cannot examine %s", staging->hidden_path);
    if (status.st_uid != geteuid())
        return fail(EEXIST, "%s is in the way, and belongs to another user", staging->hidden_path);
    return 1;
}

/* Returns as lock_directory does. */
static int claim(struct staging *staging, bool made_here)
{
    int fd = openat(staging->parent, staging->hidden_name,
                    O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (fd < 0)
        return errno == ENOENT ? 0 : fail_errno("cannot open %s", staging->hidden_path);
    int result = lock_directory(staging, fd);
    if (result > 0 && !made_here)
        result = check_owner(staging, fd);
    if (result > 0)
        staging->directory = fd;
    else
        file_close(&fd);
    return result;
}

static int discard(struct staging *staging)
{
    empty(staging->directory);
    int result = unlinkat(staging->parent, staging->hidden_name, AT_REMOVEDIR) ? -errno : 0;
    file_close(&staging->directory);
    return result;
}

/* A directory that we did not make is never built in: it could be anyone's, with any mode. */
static int try_to_begin(struct staging *staging)
{
    int result = check_vacant(staging);
    if (result)
        return result;
    bool made = mkdirat(staging->parent, staging->hidden_name, 0700) == 0;
    if (!made && errno != EEXIST)
        return fail_errno("cannot make %s", staging->path);
    result = claim(staging, made);
    if (result <= 0 || made)
        return result;
    errno = -discard(staging);
    return errno ? fail_errno("cannot remove %s, which is in the way", staging->hidden_path) : 0;
}

int staging_begin(struct staging *staging, const char *path, struct progress *progress)
{
    int result = find_place(staging, path);
    for (bool again = false; !result; again = true) {
        result = try_to_begin(staging);
        if (!result && again)
            result = progress_step(progress, STAGE_WAITING);
        if (!result) /* unevenly, so that two who met do not meet again */
            (void)usleep(WAIT_MICROSECONDS + (unsigned)getpid() % 16 * 1000);
    }
    return result < 0 ? result : 0;
}

static int sync_parent(const struct staging *staging)
{
    int fd = openat(staging->parent, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int err = (fd < 0 ? syncfs(staging->directory) : fsync(fd))
                  ? fail_errno("%s is whole, but its name cannot be synced", staging->path)
                  : 0;
    file_close(&fd);
    return err;
}

/* Where a rename cannot be told not to replace, it still replaces only an empty directory. */
int staging_publish(struct staging *staging)
{
    int parent = staging->parent;
    if (renameat2(parent, staging->hidden_name, parent, staging->name, RENAME_NOREPLACE) &&
        (errno != EINVAL || renameat(parent, staging->hidden_name, parent, staging->name)))
        return fail_errno("cannot make %s", staging->path);
    int err = sync_parent(staging);
    file_close(&staging->directory);
    return err;
}

void staging_end(struct staging *staging)
{
    char cause[ERROR_MESSAGE_SIZE];
    (void)snprintf(cause, sizeof cause, "%s", error_message());
    if (staging->directory >= 0)
        (void)discard(staging);
    file_close(&staging->parent);
    error_set("%s", cause);
}

void snapshot_clear(const char *path)
{
    struct staging staging;
    if (find_place(&staging, path) == 0)
        (void)claim(&staging, false);
    staging_end(&staging);
}
