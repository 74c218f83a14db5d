/* The functions that replace glibc's, and the library's start. glibc's own allocator still serves
 * what is asked for before the start, and what the heap needs for itself. Addresses tell whose a
 * block is. Parameters are named as in glibc's headers. */
#include <dlfcn.h>
#include <malloc.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "heap/heap.h"
#include "malloc/blocks.h"
#include "malloc/directory.h"
#include "malloc/fork.h"
#include "malloc/report.h"

#define EXPORT __attribute__((visibility("default")))

void *__libc_malloc(size_t size);
void *__libc_calloc(size_t nmemb, size_t size);
void *__libc_realloc(void *ptr, size_t size);
void *__libc_memalign(size_t alignment, size_t size);
void __libc_free(void *ptr);

/* From C23. */
EXPORT void free_sized(void *ptr, size_t size);
EXPORT void free_aligned_sized(void *ptr, size_t alignment, size_t size);

/* It runs even before glibc's, which has yet to set `environ`. */
__attribute__((constructor)) static void start(int argc, char **argv, char **environment)
{
    (void)argc, (void)argv;
    if (!environ)
        environ = environment;
    int number = errno;
    report_start();
    if (directory_choose() || fork_start() || blocks_start()) {
        report("%s", error_message());
        _exit(EXIT_CANNOT_RUN);
    }
    errno = number;
}

static void *refuse(int number)
{
    errno = number;
    return NULL;
}

static void *allocate(size_t size, size_t alignment, bool zeroed)
{
    void *ptr = block_allocate(size, alignment, zeroed);
    return ptr ? ptr : refuse(ENOMEM);
}

EXPORT void *malloc(size_t size)
{
    return blocks_available() ? allocate(size, 1, false) : __libc_malloc(size);
}

EXPORT void *calloc(size_t nmemb, size_t size)
{
    size_t total;
    if (__builtin_mul_overflow(nmemb, size, &total))
        return refuse(ENOMEM);
    return blocks_available() ? allocate(total, 1, true) : __libc_calloc(nmemb, size);
}

/* ---- Freeing */

/* A signal handler that interrupts one of our calls cannot enter the heap, so its block is lost. */
EXPORT void free(void *ptr)
{
    if (!blocks_contain(ptr))
        __libc_free(ptr);
    else if (blocks_available())
        block_free(ptr);
}

EXPORT void free_sized(void *ptr, size_t size)
{
    (void)size;
    free(ptr);
}

EXPORT void free_aligned_sized(void *ptr, size_t alignment, size_t size)
{
    (void)alignment, (void)size;
    free(ptr);
}

EXPORT int malloc_trim(size_t pad)
{
    (void)pad;
    return blocks_available() && blocks_trim();
}

/* ---- Sizes */

EXPORT size_t malloc_usable_size(void *ptr)
{
    if (blocks_contain(ptr))
        return blocks_available() ? block_usable_size(ptr) : 0;

    static void *_Atomic found;
    if (ptr && !found)
        found = dlsym(RTLD_NEXT, "malloc_usable_size");
    size_t (*usable_size)(void *);
    *(void **)&usable_size = found;
    return usable_size ? usable_size(ptr) : 0;
}

/* A block cannot grow in place. So one that is growing by small steps gets half as much again, and
 * its bytes are copied a few times in all, not once a step. */
static void *resize(void *ptr, size_t size)
{
    size_t old = block_usable_size(ptr);
    if (size <= old && round_up(size, LINE_SIZE) > old / 2)
        return ptr;

    size_t ample = old + old / 2;
    void *moved = size > old && size < ample ? block_allocate(ample, 1, false) : NULL;
    if (!moved)
        moved = block_allocate(size, 1, false);
    if (!moved)
        return size <= old ? ptr : refuse(ENOMEM);
    memcpy(moved, ptr, smaller(size, old));
    block_free(ptr);
    return moved;
}

EXPORT void *realloc(void *ptr, size_t size)
{
    if (!ptr)
        return malloc(size);
    if (!blocks_contain(ptr))
        return __libc_realloc(ptr, size);
    if (!size) {
        free(ptr);
        return NULL;
    }
    return blocks_available() ? resize(ptr, size) : refuse(ENOMEM);
}

EXPORT void *reallocarray(void *ptr, size_t nmemb, size_t size)
{
    size_t total;
    return __builtin_mul_overflow(nmemb, size, &total) ? refuse(ENOMEM) : realloc(ptr, total);
}

/* ---- Alignment */

static bool is_power_of_two(size_t number)
{
    return number && !(number & (number - 1));
}

/* As in glibc, any other alignment is rounded up to a power of two. */
EXPORT void *memalign(size_t alignment, size_t size)
{
    if (alignment > SIZE_MAX / 2 + 1)
        return refuse(EINVAL);
    size_t power = 1;
    while (power < alignment)
        power *= 2;
    return blocks_available() ? allocate(size, power, false) : __libc_memalign(power, size);
}

EXPORT void *aligned_alloc(size_t alignment, size_t size)
{
    return is_power_of_two(alignment) ? memalign(alignment, size) : refuse(EINVAL);
}

EXPORT int posix_memalign(void **memptr, size_t alignment, size_t size)
{
    if (!is_power_of_two(alignment) || alignment < sizeof(void *))
        return EINVAL;
    int number = errno;
    void *ptr = memalign(alignment, size);
    errno = number;
    if (!ptr)
        return ENOMEM;
    *memptr = ptr;
    return 0;
}

EXPORT void *valloc(size_t size)
{
    return memalign((size_t)getpagesize(), size);
}

EXPORT void *pvalloc(size_t size)
{
    size_t page = (size_t)getpagesize();
    return size > SIZE_MAX - page ? refuse(ENOMEM) : valloc(round_up(size, page));
}
