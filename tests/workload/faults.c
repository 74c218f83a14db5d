/* Makes one call of the C library fail, in the program that this is linked into with --wrap.
 *
 * NVHEAP_FAULT is "KIND N FILE". The first call from the Nth distinct call stack of that kind
 * fails, and FILE is made to name its kind, function and stack. The kind "any" counts them all.
 * Counting stacks reaches every path, without repeating a loop's failure at each of its turns. */
#include <errno.h>
#include <execinfo.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/uio.h>
#include <unistd.h>
#include <xxhash.h>

#include "tests/workload/faults.h"

#define MAX_STACKS 4096

enum kind { NONE, ALLOCATION, WRITE, SPACE, SYNC, MAPPING, OPEN, ANY, KINDS };

static const struct {
    const char *name;
    int number;
} kinds[KINDS] = {
    [ALLOCATION] = {"allocation", ENOMEM},
    [WRITE] = {"write", EIO},
    [SPACE] = {"space", ENOSPC},
    [SYNC] = {"sync", EIO},
    [MAPPING] = {"mapping", ENOMEM},
    [OPEN] = {"open", EMFILE},
    [ANY] = {"any", 0},
};

atomic_bool faults_suspended;

static enum kind armed;
static unsigned long chosen;
static const char *witness;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static uint64_t stacks[MAX_STACKS];
static unsigned long stack_count;

int __real_open(const char *path, int flags, ...);
int __real_openat(int directory, const char *path, int flags, ...);

__attribute__((constructor)) static void arm(void)
{
    const char *setting = getenv("NVHEAP_FAULT");
    if (!setting)
        return;
    size_t length = strcspn(setting, " ");
    for (enum kind kind = ALLOCATION; kind < KINDS; kind++) {
        if (strncmp(setting, kinds[kind].name, length) == 0)
            armed = kind;
    }
    char *end = NULL;
    chosen = strtoul(setting + length, &end, 10);
    if (!armed || chosen >= MAX_STACKS || *end != ' ')
        abort();
    witness = end + 1;
}

static bool is_new(uint64_t stack)
{
    for (unsigned long i = 0; i < stack_count; i++) {
        if (stacks[i] == stack)
            return false;
    }
    stacks[stack_count++] = stack;
    return true;
}

static bool fails(enum kind kind, const char *function)
{
    if ((kind != armed && armed != ANY) || faults_suspended)
        return false;
    void *frames[32];
    int depth = backtrace(frames, 32);

    pthread_mutex_lock(&lock);
    bool now = stack_count < chosen && is_new(XXH3_64bits(frames, depth * sizeof(void *))) &&
               stack_count == chosen;
    pthread_mutex_unlock(&lock);
    if (!now)
        return false;

    int fd = __real_open(witness, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    if (fd < 0)
        abort();
    dprintf(fd, "%s %s\n", kinds[kind].name, function);
    backtrace_symbols_fd(frames, depth, fd);
    close(fd);
    errno = kinds[kind].number;
    return true;
}

#define WRAP(kind, type, name, failure, parameters, arguments)                                     \
    type __real_##name parameters;                                                                 \
    type __wrap_##name parameters;                                                                 \
    type __wrap_##name parameters                                                                  \
    {                                                                                              \
        return fails(kind, #name) ? (failure) : __real_##name arguments;                           \
    }

/* CMakeLists.txt reads the names from these lines. */
/* clang-format off */
WRAP(ALLOCATION, void *, malloc, NULL, (size_t a), (a))
WRAP(ALLOCATION, void *, calloc, NULL, (size_t a, size_t b), (a, b))
WRAP(ALLOCATION, void *, realloc, NULL, (void *a, size_t b), (a, b))
WRAP(ALLOCATION, void *, reallocarray, NULL, (void *a, size_t b, size_t c), (a, b, c))
WRAP(ALLOCATION, void *, aligned_alloc, NULL, (size_t a, size_t b), (a, b))
WRAP(ALLOCATION, int, posix_memalign, ENOMEM, (void **a, size_t b, size_t c), (a, b, c))
WRAP(ALLOCATION, char *, strdup, NULL, (const char *a), (a))
WRAP(ALLOCATION, char *, strndup, NULL, (const char *a, size_t b), (a, b))
WRAP(ALLOCATION, int, pthread_create, EAGAIN,
     (pthread_t *a, const pthread_attr_t *b, void *(*c)(void *), void *d), (a, b, c, d))
WRAP(WRITE, ssize_t, pwrite, -1, (int a, const void *b, size_t c, off_t d), (a, b, c, d))
WRAP(WRITE, ssize_t, pwritev, -1, (int a, const struct iovec *b, int c, off_t d), (a, b, c, d))
WRAP(SPACE, int, fallocate, -1, (int a, int b, off_t c, off_t d), (a, b, c, d))
WRAP(SPACE, int, posix_fallocate, ENOSPC, (int a, off_t b, off_t c), (a, b, c))
WRAP(SPACE, int, ftruncate, -1, (int a, off_t b), (a, b))
WRAP(SYNC, int, fsync, -1, (int a), (a))
WRAP(SYNC, int, fdatasync, -1, (int a), (a))
WRAP(SYNC, int, syncfs, -1, (int a), (a))
WRAP(SYNC, int, msync, -1, (void *a, size_t b, int c), (a, b, c))
WRAP(MAPPING, void *, mmap, MAP_FAILED, (void *a, size_t b, int c, int d, int e, off_t f),
     (a, b, c, d, e, f))
WRAP(MAPPING, int, mprotect, -1, (void *a, size_t b, int c), (a, b, c))
/* clang-format on */

int __wrap_open(const char *path, int flags, ...);
int __wrap_openat(int directory, const char *path, int flags, ...);
int __wrap_asprintf(char **text, const char *format, ...) __attribute__((format(printf, 2, 3)));

static int open_or_fail(int directory, const char *path, int flags, va_list rest)
{
    bool has_mode = (flags & O_CREAT) || (flags & O_TMPFILE) == O_TMPFILE;
    mode_t mode = has_mode ? va_arg(rest, mode_t) : 0;
    return fails(OPEN, "open") ? -1 : __real_openat(directory, path, flags, mode);
}

int __wrap_open(const char *path, int flags, ...)
{
    va_list rest;
    va_start(rest, flags);
    int fd = open_or_fail(AT_FDCWD, path, flags, rest);
    va_end(rest);
    return fd;
}

int __wrap_openat(int directory, const char *path, int flags, ...)
{
    va_list rest;
    va_start(rest, flags);
    int fd = open_or_fail(directory, path, flags, rest);
    va_end(rest);
    return fd;
}

int __wrap_asprintf(char **text, const char *format, ...)
{
    va_list rest;
    va_start(rest, format);
    int length = fails(ALLOCATION, "asprintf") ? -1 : vasprintf(text, format, rest);
    va_end(rest);
    return length;
}
