/* Finds mounts in the mount table. That sends no request, so it works as well when the daemon is
 * dead or stopped. */
#include "cli/mounts.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>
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
    uid_t owner;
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
    const char *owner = tail ? strstr(tail, ",user_id=") : NULL;
    row->owner = owner ? (uid_t)strtoul(owner + strlen(",user_id="), NULL, 10) : (uid_t)-1;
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
    mount->owner = row->owner;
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
