/* Reads the mount table, and sends ioctls to the daemons that it names. Finding a mount sends no
 * request, so it works as well when the daemon is dead or stopped. */
#include "cli/mounts.h"

#include <fcntl.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#include "heap/error.h"

#define MOUNT_TABLE "/proc/self/mountinfo"
#define MOUNT_TYPE "fuse.nvheap"
#define MAX_LINKS 40

/* ---- Paths */

static int join(char result[PATH_MAX], const char *directory, const char *name)
{
    size_t length = strlen(directory);
    const char *slash = !*name || length == 0 || directory[length - 1] == '/' ? "" : "/";
    if (snprintf(result, PATH_MAX, "%s%s%s", directory, slash, name) >= PATH_MAX)
        return fail(ENAMETOOLONG, "the path is too long: %s", directory);
    return 0;
}

/* Cuts the last component off an absolute path. */
static void go_up(char *path)
{
    char *slash = strrchr(path, '/');
    slash[slash == path] = '\0';
}

/* Takes a component at a time, and asks only whether it is a link. The kernel answers that for a
 * mount point without the daemon. */
int mounts_resolve(const char *path, char resolved[PATH_MAX])
{
    char pending[PATH_MAX], next[PATH_MAX], target[PATH_MAX];
    if (!*path)
        return fail(ENOENT, "the path is empty");
    if (path[0] == '/')
        snprintf(resolved, PATH_MAX, "/");
    else if (!getcwd(resolved, PATH_MAX))
        return fail_errno("cannot find the working directory");

    int err = join(pending, path, ""), links = 0;
    for (char *rest = pending; rest && !err;) {
        const char *name = strsep(&rest, "/");
        if (strcmp(name, "..") == 0)
            go_up(resolved);
        if (!*name || strcmp(name, ".") == 0 || strcmp(name, "..") == 0)
            continue;
        if ((err = join(next, resolved, name)))
            break;
        ssize_t length = readlink(next, target, sizeof target - 1);
        if (length < 0) {
            err = join(resolved, next, "");
            continue;
        }
        if (++links > MAX_LINKS)
            return fail(ELOOP, "%s: too many levels of symbolic links", path);
        target[length] = '\0';
        if (target[0] == '/')
            resolved[1] = '\0';
        if (!(err = join(next, target, rest ? rest : "")))
            err = join(pending, next, "");
        rest = pending;
    }
    return err;
}

/* ---- The mount table */

struct table_row {
    long id;
    dev_t device;
    char *root, *point, *options, *type, *source;
};

/* The kernel writes an awkward byte as a backslash and three octal digits. */
static char *unescape(char *text)
{
    char *out = text;
    for (const char *in = text; *in; out++) {
        if (in[0] == '\\' && strspn(in + 1, "01234567") >= 3) {
            *out = (char)((in[1] - '0') << 6 | (in[2] - '0') << 3 | (in[3] - '0'));
            in += 4;
        } else {
            *out = *in++;
        }
    }
    *out = '\0';
    return text;
}

static bool parse_row(char *line, struct table_row *row)
{
    enum { ID, PARENT, DEVICE, ROOT, POINT, OPTIONS, FIELDS };
    char *fields[FIELDS], *tail = strstr(line, " - ");
    if (!tail)
        return false;
    *tail = '\0';
    tail += strlen(" - ");
    for (int i = 0; i < FIELDS; i++)
        if (!(fields[i] = strsep(&line, " ")))
            return false;
    row->type = strsep(&tail, " ");
    row->source = strsep(&tail, " ");
    char *minor_number = strchr(fields[DEVICE], ':');
    if (!row->source || !minor_number)
        return false;

    row->id = strtol(fields[ID], NULL, 10);
    row->device = makedev((unsigned)strtoul(fields[DEVICE], NULL, 10),
                          (unsigned)strtoul(minor_number + 1, NULL, 10));
    row->root = unescape(fields[ROOT]);
    row->point = unescape(fields[POINT]);
    row->options = fields[OPTIONS];
    unescape(row->source);
    return true;
}

struct query {
    const char *path; /* resolved */
    long id;          /* of the mount that the path lies in; -1 to look for `path` as a heap */
    bool is_point;    /* out: some file system is mounted at the path */
};

static int fill_record(const struct table_row *row, const char *path, struct mount_record *mount)
{
    size_t length = strlen(row->point);
    const char *inside = strncmp(path, row->point, length) == 0 ? path + length : "";
    inside += strspn(inside, "/");
    mount->device = row->device;
    mount->read_only = strncmp(row->options, "ro", 2) == 0;
    mount->at_point = strcmp(path, row->point) == 0;
    int err = join(mount->point, row->point, "");
    if (!err)
        err = join(mount->heap, row->source, "");
    return err ? err : join(mount->name, row->root + 1, inside);
}

/* Returns the number of nvheap mounts that answer the query, and describes the first. */
static int search_table(struct query *query, struct mount_record *mount)
{
    FILE *table = fopen(MOUNT_TABLE, "re");
    if (!table)
        return fail_errno("cannot read " MOUNT_TABLE);

    int count = 0, err = 0;
    char *line = NULL;
    size_t capacity = 0;
    struct table_row row;
    while (!err && getline(&line, &capacity, table) > 0) {
        if (!parse_row(line, &row))
            continue;
        if (row.id == query->id)
            query->is_point = strcmp(row.point, query->path) == 0;
        bool wanted = query->id < 0 ? strcmp(row.source, query->path) == 0 : row.id == query->id;
        if (wanted && strcmp(row.type, MOUNT_TYPE) == 0 && count++ == 0)
            err = fill_record(&row, query->id < 0 ? "" : query->path, mount);
    }
    if (!err && ferror(table))
        err = fail(EIO, "cannot read " MOUNT_TABLE);
    free(line);
    fclose(table);
    return err ? err : count;
}

/* The id of the mount that holds the path, or its nearest ancestor that can be reached. Paths in
 * the table would not tell, since one mount can hide another. */
static long mount_id(const char *resolved)
{
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s", resolved);
    int fd;
    while ((fd = open(path, O_PATH | O_CLOEXEC)) < 0 && path[1])
        go_up(path);
    if (fd < 0)
        return fail_errno("cannot look at %s", resolved);

    char text[256] = "";
    snprintf(path, sizeof path, "/proc/self/fdinfo/%d", fd);
    int details = open(path, O_RDONLY | O_CLOEXEC);
    bool readable = details >= 0 && read(details, text, sizeof text - 1) > 0;
    if (details >= 0)
        close(details);
    close(fd);
    const char *field = readable ? strstr(text, "mnt_id:") : NULL;
    if (!field)
        return fail(ENOENT, "cannot tell which mount holds %s: is /proc mounted?", resolved);
    return strtol(field + strlen("mnt_id:"), NULL, 10);
}

static int locate(const char *path, struct mount_record *mount, bool *is_point)
{
    char resolved[PATH_MAX];
    int err = mounts_resolve(path, resolved);
    if (err)
        return err;
    struct query query = {.path = resolved, .id = mount_id(resolved)};
    int found = query.id < 0 ? (int)query.id : search_table(&query, mount);
    *is_point = query.is_point;
    return found;
}

int mounts_find(const char *path, struct mount_record *mount)
{
    bool is_point;
    return locate(path, mount, &is_point);
}

int mounts_at(const char *path, struct mount_record *mount)
{
    int found = mounts_find(path, mount);
    if (found <= 0)
        return found ? found : fail(EINVAL, "%s is not an nvheap mount", path);
    if (!mount->at_point)
        return fail(EINVAL, "%s is not a mount point; it lies in %s", path, mount->point);
    return 0;
}

int mounts_is_point(const char *path)
{
    struct mount_record mount;
    bool is_point = false;
    int found = locate(path, &mount, &is_point);
    return found < 0 ? found : is_point;
}

int mounts_of_heap(const char *heap, struct mount_record *mount)
{
    char resolved[PATH_MAX];
    int err = mounts_resolve(heap, resolved);
    struct query query = {.path = resolved, .id = -1};
    return err ? err : search_table(&query, mount);
}

/* ---- Talking to the daemon */

static bool means_dead(int number)
{
    return number == ENOTCONN || number == ECONNABORTED;
}

bool mounts_stale(const struct mount_record *mount)
{
    struct statfs figures;
    return statfs(mount->point, &figures) && means_dead(errno);
}

/* Returns 0 or a negative errno, with a sentence only for what concerns the mount as a whole. */
static int send_ioctl(const char *directory, unsigned long command, void *argument)
{
    int fd = open(directory, O_RDONLY | O_CLOEXEC);
    int err = fd < 0 || ioctl(fd, command, argument) ? errno : 0;
    if (fd >= 0)
        close(fd);
    if (means_dead(err))
        return fail(ENOTCONN, "%s: the mount's daemon has died; mount it again", directory);
    return err ? fail(err, "%s: %s", directory, strerror(err)) : 0;
}

int mounts_status(const struct mount_record *mount, uint64_t object, struct nvh_ioc_status *status)
{
    *status = (struct nvh_ioc_status){.version = NVH_IOC_VERSION, .object = object};
    return send_ioctl(mount->point, NVH_IOC_STATUS, status);
}

int mounts_sync(const struct mount_record *mount)
{
    int err = send_ioctl(mount->point, NVH_IOC_SYNC, NULL);
    if (err && err != -ENOTCONN && err != -EACCES)
        return fail(-err, "cannot sync %s: %s", mount->heap, strerror(-err));
    return err;
}

const char *mounts_direct_obstacle(uint32_t direct)
{
    switch (direct) {
    case NVH_DIRECT_ON:
        return NULL;
    case NVH_DIRECT_DISABLED:
        return "mounted with -o nodirect";
    case NVH_DIRECT_NO_KERNEL:
        return "the kernel has no FUSE passthrough, which came with Linux 6.9";
    case NVH_DIRECT_NO_PRIVILEGE:
        return "the daemon lacks CAP_SYS_ADMIN";
    case NVH_DIRECT_STACKED:
        return "the heap lies on a stacked file system, such as overlayfs";
    case NVH_DIRECT_UNRECOVERED:
        return "the mount is read-only and the heap awaits recovery";
    default:
        return "the kernel refused the heap's files";
    }
}

int mounts_seal(const char *path, bool sealed)
{
    char directory[PATH_MAX];
    int err = mounts_resolve(path, directory);
    if (err)
        return err;
    struct stat status;
    if (stat(directory, &status))
        return fail_errno("%s", path);
    if (!S_ISREG(status.st_mode))
        return fail(EINVAL, "%s is not a regular file, so it cannot have a seal", path);

    struct nvh_ioc_name argument = {.version = NVH_IOC_VERSION};
    snprintf(argument.name, sizeof argument.name, "%s", strrchr(directory, '/') + 1);
    go_up(directory);
    err = send_ioctl(directory, sealed ? NVH_IOC_SEAL : NVH_IOC_UNSEAL, &argument);
    if (err == -EBUSY)
        return fail(EBUSY, "%s is in use; close and unmap it first", path);
    if (err == -EPERM)
        return fail(EPERM, "only its owner or root may change the seal of %s", path);
    if (err && err != -ENOTCONN)
        return fail(-err, "%s: %s", path, strerror(-err));
    return err;
}

/* ---- Remounting and unmounting */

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
