/* Opening and making the files in a heap directory. */
#include "heap/files.h"

#include <dirent.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "heap/backing.h"

int file_open(const struct heap *heap, const char *path, int flags)
{
    /* O_NONBLOCK keeps a FIFO from hanging us, but does not wait for someone's brief lease. */
    flags |= O_CLOEXEC | O_NOCTTY;
    int fd = openat(heap->directory, path, flags | O_NONBLOCK, heap->file_mode);
    if (fd < 0 && errno == EWOULDBLOCK)
        fd = (int)TEMP_FAILURE_RETRY(openat(heap->directory, path, flags, heap->file_mode));
    if (fd < 0 && errno != EISDIR)
        return fail_errno("cannot open %s/%s", heap->path, path);

    struct stat status = {0};
    int err = 0;
    if (fd >= 0 && fstat(fd, &status))
        err = fail_errno("cannot examine %s/%s", heap->path, path);
    else if (!S_ISREG(status.st_mode))
        err = fail(EUCLEAN, "%s/%s is not a regular file", heap->path, path);
    if (err) {
        file_close(&fd);
        return err;
    }

    /* The umask must not lock the heap's other users out. Some file systems have no modes. */
    if (flags & O_CREAT && status.st_size == 0 && (status.st_mode & 0777) != heap->file_mode)
        (void)fchmod(fd, heap->file_mode);
    return fd;
}

int file_remove(const struct heap *heap, const char *path)
{
    if (unlinkat(heap->directory, path, 0) && errno != ENOENT)
        return fail_errno("cannot remove %s/%s", heap->path, path);
    return 0;
}

int file_size(int fd, uint64_t *size)
{
    struct stat status;
    if (fstat(fd, &status))
        return fail_errno("cannot find the size of a file in the heap");
    *size = (uint64_t)status.st_size;
    return 0;
}

void file_close(int *fd)
{
    if (*fd >= 0)
        (void)close(*fd);
    *fd = -1;
}

int directory_visit(int directory, const char *path, int (*visit)(const char *name, void *argument),
                    void *argument)
{
    int fd = openat(directory, path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    DIR *stream = fd < 0 ? NULL : fdopendir(fd);
    if (!stream) {
        int err = errno == ENOENT ? 0 : fail_errno("cannot list \"%s\" in the heap", path);
        file_close(&fd);
        return err;
    }

    int result = 0;
    while (!result) {
        errno = 0;
        const struct dirent *entry = readdir(stream);
        if (!entry) {
            result = errno ? fail_errno("cannot list \"%s\" in the heap", path) : 0;
            break;
        }
        if (strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0)
            result = visit(entry->d_name, argument);
    }
    (void)closedir(stream);
    return result;
}

struct number_visit {
    int (*visit)(uint64_t file, void *argument);
    void *argument;
};

static int visit_if_number(const char *name, void *argument)
{
    const struct number_visit *numbers = argument;
    uint64_t file;
    return heap_file_number(name, &file) ? numbers->visit(file, numbers->argument) : 0;
}

int backing_visit(int directory, int (*visit)(uint64_t file, void *argument), void *argument)
{
    return directory_visit(directory, OBJECTS_DIRECTORY, visit_if_number,
                           &(struct number_visit){visit, argument});
}
