/* The malloc family, with libnvheap-malloc.so preloaded on a file system of its own. */
#include <dlfcn.h>
#include <fcntl.h>
#include <signal.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include "tests/c/malloc_support.h"

void *__libc_malloc(size_t size);

static const size_t sizes[] = {0, 1, 64, 65, 8192, 8193, 2 * MIB, 2 * MIB + 1, 9 * MIB};

/* Hides a value from the compiler's warnings. */
static size_t opaque(size_t value)
{
    volatile size_t copy = value;
    return copy;
}

static void *opaque_pointer(void *pointer)
{
    return (void *)opaque((uintptr_t)pointer);
}

static void check_block(void *block, size_t size, size_t alignment)
{
    CHECK(block && (uintptr_t)block % alignment == 0);
    size_t usable = malloc_usable_size(block);
    CHECK(usable >= size && usable > 0);
    CHECK(lies_in_file((char *)block + usable - 1));
    ((char *)block)[0] = ((char *)block)[usable - 1] = 1;
    free(block);
}

static void every_function_gives_blocks_in_the_file(const char *path)
{
    for (const size_t *size = sizes; size < sizes + COUNT_OF(sizes); size++) {
        check_block(malloc(*size), *size, 16);
        check_block(calloc(*size, 1), *size, 16);
        check_block(realloc(NULL, *size), *size, 16);
        check_block(reallocarray(NULL, 1, *size), *size, 16);
        check_block(valloc(*size), *size, 4096);
        check_block(pvalloc(*size), (*size + 4095) / 4096 * 4096, 4096);
    }
    check_block(strdup(path), strlen(path), 16); /* glibc's own calls come to us too */
    CHECK_EQ(malloc_usable_size(NULL), 0);
    free(NULL);
}

static void aligned_blocks_are_aligned_and_can_be_resized(const char *path)
{
    (void)path;
    for (size_t alignment = 8; alignment <= 16 * MIB; alignment *= 8) {
        for (size_t size = 0; size < 30000; size = size * 100 + 100) {
            void *block = NULL;
            CHECK_OK(posix_memalign(&block, alignment, size));
            check_block(block, size, alignment);
            check_block(aligned_alloc(alignment, size), size, alignment);
            check_block(memalign(opaque(alignment - 1), size), size, alignment);
        }
        unsigned char *block = realloc(memset(memalign(alignment, 100), 7, 100), 50000);
        CHECK(holds(block, 100, 7));
        free(block);
    }
}

static void sized_frees_free(const char *path)
{
    (void)path;
    void (*sized)(void *, size_t);
    void (*aligned_sized)(void *, size_t, size_t);
    *(void **)&sized = dlsym(RTLD_DEFAULT, "free_sized");
    *(void **)&aligned_sized = dlsym(RTLD_DEFAULT, "free_aligned_sized");
    size_t before = space_used();
    sized(malloc(20 * MIB), 20 * MIB);
    aligned_sized(aligned_alloc(MIB, 20 * MIB), MIB, 20 * MIB);
    CHECK(space_used() < before + 10 * MIB);
}

#define CHECK_REFUSED(call, number) (errno = 0, CHECK(!(call)), CHECK_EQ(errno, number))

static void impossible_requests_fail_and_change_nothing(const char *path)
{
    (void)path;
    void *block = filled(100, 5);
    void *untouched = block;
    for (size_t size = opaque(SIZE_MAX); size > (size_t)1 << 39; size /= 2) {
        CHECK_REFUSED(malloc(size), ENOMEM);
        CHECK_REFUSED(calloc(size, 1), ENOMEM);
        CHECK_REFUSED(calloc(size / 2 + 2, opaque(MIB << 12)), ENOMEM);
        CHECK_REFUSED(realloc(opaque_pointer(block), size), ENOMEM);
        CHECK_REFUSED(reallocarray(opaque_pointer(block), size / 2 + 2, opaque(MIB << 12)), ENOMEM);
        CHECK_REFUSED(memalign(4096, size), ENOMEM);
        CHECK_REFUSED(aligned_alloc(size / 2 + 1, 1), ENOMEM);
        CHECK_REFUSED(pvalloc(size), ENOMEM);
        CHECK_EQ(posix_memalign(&untouched, 4096, size), ENOMEM);
    }
    CHECK_REFUSED(memalign(opaque(SIZE_MAX), 1), EINVAL);
    CHECK_REFUSED(aligned_alloc(opaque(24), 1), EINVAL);
    CHECK_EQ(posix_memalign(&untouched, 0, 1), EINVAL);
    CHECK_EQ(posix_memalign(&untouched, 4, 1), EINVAL);
    CHECK_EQ(posix_memalign(&untouched, 24, 1), EINVAL);
    CHECK(untouched == block && holds(block, 100, 5));
}

static void success_leaves_errno_alone(const char *path)
{
    (void)path;
    for (const size_t *size = sizes; size < sizes + COUNT_OF(sizes); size++) {
        errno = EDOM;
        free(realloc(memalign(4096, *size), *size * 2 + 1));
        CHECK_EQ(errno, EDOM);
    }
}

static void calloc_zeroes_what_was_used_before(const char *path)
{
    (void)path;
    static const size_t lengths[] = {100, 20000, 3 * MIB, 9 * MIB};
    void *old[COUNT_OF(lengths)];
    for (size_t i = 0; i < COUNT_OF(lengths); i++)
        old[i] = filled(lengths[i], 0xFF);
    for (size_t i = 0; i < COUNT_OF(lengths); i++)
        free(opaque_pointer(old[i]));
    rest();
    for (size_t i = 0; i < COUNT_OF(lengths); i++) {
        unsigned char *block = NULL;
        for (int tries = 0; block != old[i]; tries++) {
            block = calloc(lengths[i], 1);
            CHECK(tries < 1000 && block && holds(block, lengths[i], 0));
        }
    }
}

static void huge_calloc_writes_nothing(const char *path)
{
    (void)path;
    struct rusage before;
    struct rusage after;
    CHECK_OK(getrusage(RUSAGE_SELF, &before));
    CHECK(calloc(100, MIB));
    CHECK_OK(getrusage(RUSAGE_SELF, &after));
    CHECK(after.ru_maxrss < before.ru_maxrss + 20000);
}

static void realloc_keeps_contents_and_seldom_moves(const char *path)
{
    (void)path;
    unsigned char *block = NULL;
    unsigned moves = 0;
    for (size_t size = 0; size < 5 * MIB; size += 100) {
        uintptr_t old = (uintptr_t)block;
        CHECK((block = realloc(block, size + 100)));
        memset(block + size, 9, 100);
        moves += (uintptr_t)block != old;
    }
    CHECK(moves < 40 && holds(block, 5 * MIB, 9));
    block = realloc(block, 10);
    CHECK(holds(block, 10, 9) && malloc_usable_size(block) == 64);
    CHECK(!realloc(block, opaque(0)));
}

static void blocks_of_glibc_can_be_measured_resized_and_freed(const char *path)
{
    (void)path;
    unsigned char *block = memset(__libc_malloc(5000), 3, 5000);
    CHECK(!lies_in_file(block) && malloc_usable_size(block) >= 5000);
    block = realloc(block, 50000);
    CHECK(holds(block, 5000, 3));
    size_t before = mallinfo2().uordblks;
    free(block);
    CHECK(mallinfo2().uordblks <= before - 50000);
}

/* ---- Wear and space */

static bool overlap(uintptr_t first, uintptr_t second, size_t length)
{
    return first < second + length && second < first + length;
}

/* Where the next block starts depends on what else has rested by then, so any overlap counts. */
static void freed_block_rests_and_is_then_used_again(const char *path)
{
    (void)path;
    static const size_t lengths[] = {8000, 500000, 3 * MIB};
    for (size_t i = 0; i < COUNT_OF(lengths); i++) {
        uintptr_t first = (uintptr_t)malloc(lengths[i]);
        uint64_t freed = milliseconds_now();
        free((void *)opaque(first));
        void *block;
        for (int tries = 0;
             block = malloc(lengths[i]), !overlap(first, (uintptr_t)block, lengths[i]); tries++) {
            CHECK(tries < 2000);
            usleep(10000);
            free(block);
        }
        CHECK(milliseconds_now() >= freed + 100);
    }
}

static void freed_space_goes_back(const char *path)
{
    (void)path;
    static void *blocks[400];
    size_t before = space_used();
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        CHECK((blocks[i] = malloc(i ? MIB / 2 : 50 * MIB)));
    CHECK(space_used() > before + 240 * MIB);
    for (size_t i = 0; i < COUNT_OF(blocks); i++)
        free(blocks[i]);
    CHECK(space_used() <= before + 140 * MIB);
    CHECK_EQ(malloc_trim(0), 1);
    CHECK(space_used() <= before + 4 * MIB);
}

/* Returns a list of all that it got, which it fills only once the disk is full. */
static void **exhaust(size_t size, size_t *total)
{
    void **list = NULL;
    for (void **block; errno = 0, (block = malloc(size)); list = block, *total += size)
        *block = list;
    CHECK_EQ(errno, ENOMEM);
    for (void **block = list; block; block = *block)
        memset(block + 1, 1, size - sizeof *block);
    return list;
}

static void small_disk_gives_null_and_recovers(const char *path)
{
    (void)path;
    static const size_t lengths[] = {3000, 100000, 7 * MIB, 3000};
    unsigned char *kept = filled(1000, 4);
    for (size_t i = 0; i < COUNT_OF(lengths); i++) {
        size_t total = 0;
        void **list = exhaust(lengths[i], &total);
        CHECK(total >= 14 * MIB);
        CHECK_REFUSED(realloc(opaque_pointer(kept), 7 * MIB), ENOMEM);
        if (i == COUNT_OF(lengths) - 1) { /* forking needs no space */
            pid_t child = start_child();
            memset(list + 1, 2, 1000);
            if (!child)
                _exit(!holds(kept, 1000, 4));
            CHECK_OK(child_status(child));
        }
        for (void **next; list; list = next) {
            next = *list;
            free(list);
        }
    }
    CHECK(holds(kept, 1000, 4));
}

static void limit_on_file_size_gives_null_and_no_signal(const char *path)
{
    (void)path;
    CHECK_OK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){8 * MIB, 8 * MIB}));
    CHECK_REFUSED(malloc(9 * MIB), ENOMEM);
    check_block(malloc(7 * MIB), 7 * MIB, 16);
}

/* ---- Descriptors */

static void closing_or_replacing_every_descriptor_does_no_harm(const char *path)
{
    unsigned char *old = filled(5 * MIB, 1);
    CHECK_ERROR(fcntl(3, F_GETFD) < 0 ? -errno : 0, EBADF);
    CHECK_OK(close_range(3, ~0U, 0));
    check_block(malloc(5 * MIB), 5 * MIB, 16);
    int fd = open(path, O_RDWR | O_CREAT, 0600);
    for (int other = fd + 1; other < 500; other++)
        CHECK_EQ(dup2(fd, other), other);
    check_block(malloc(5 * MIB), 5 * MIB, 16);
    CHECK(holds(old, 5 * MIB, 1));
    free(old);
    struct stat status;
    CHECK(fstat(499, &status) == 0 && status.st_size == 0 && status.st_blocks == 0);
}

/* Its warning must not land in the file that has taken the place of stderr. */
static void ordinary_memory_serves_while_there_is_no_descriptor(const char *path)
{
    struct rlimit limit;
    CHECK_OK(getrlimit(RLIMIT_NOFILE, &limit));
    int saved = dup(2);
    CHECK_EQ(dup2(open(path, O_RDWR | O_CREAT, 0600), 2), 2);
    CHECK_OK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, limit.rlim_max}));
    unsigned char *blocks[] = {filled(2 * MIB, 1), filled(2 * MIB, 2), filled(5 * MIB, 3)};
    CHECK_OK(setrlimit(RLIMIT_NOFILE, &limit));
    off_t written = lseek(2, 0, SEEK_END);
    CHECK_EQ(dup2(saved, 2), 2);
    CHECK_EQ(written, 0);
    CHECK(!lies_in_file(blocks[2]));
    rest();
    for (int i = 0; i < 20; i++)
        CHECK(lies_in_file(malloc(MIB / 2)));
    CHECK(lies_in_file(blocks[1]) && holds(blocks[1], 2 * MIB, 2));
}

/* ---- Threads */

static void *churn_shared_set(void *seed)
{
    static size_t *_Atomic set[SET_SIZE];
    uint64_t random = (uintptr_t)seed;
    for (int i = 0; i < 20000; i++)
        churn(set, &random);
    return strdup("made by a thread that has ended");
}

static void threads_free_each_others_blocks(const char *path)
{
    (void)path;
    pthread_t threads[6];
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        CHECK_OK(pthread_create(&threads[i], NULL, churn_shared_set, (void *)i));
    for (size_t i = 0; i < COUNT_OF(threads); i++) {
        void *text;
        CHECK_OK(pthread_join(threads[i], &text));
        check_block(text, 30, 16);
    }
}

static void *allocate_when_cancelled(void *unused)
{
    (void)unused;
    CHECK_OK(pthread_cancel(pthread_self()));
    return malloc(5 * MIB);
}

static void malloc_is_no_cancellation_point(const char *path)
{
    (void)path;
    pthread_t thread;
    void *block;
    CHECK_OK(pthread_create(&thread, NULL, allocate_when_cancelled, NULL));
    CHECK_OK(pthread_join(thread, &block));
    CHECK(block != PTHREAD_CANCELED);
    check_block(block, 5 * MIB, 16);
}

/* ---- Misuse, which ends the program */

static void misuse_double_free(const char *path)
{
    void *block = strdup(path);
    free(opaque_pointer(block));
    free(block);
}

static void misuse_inner_pointer(const char *path)
{
    (void)path;
    char *block = malloc(5 * MIB);
    free(opaque_pointer(block + 4096 + 64));
}

static void misuse_underrun(const char *path)
{
    (void)path;
    char *block = malloc(20000);
    memset((char *)opaque_pointer(block) - 64, 'x', 64);
    free(block);
}

static const struct test_case cases[] = {
    TEST_CASE(every_function_gives_blocks_in_the_file),
    TEST_CASE(aligned_blocks_are_aligned_and_can_be_resized),
    TEST_CASE(sized_frees_free),
    TEST_CASE(impossible_requests_fail_and_change_nothing),
    TEST_CASE(success_leaves_errno_alone),
    TEST_CASE(calloc_zeroes_what_was_used_before),
    TEST_CASE(huge_calloc_writes_nothing),
    TEST_CASE(realloc_keeps_contents_and_seldom_moves),
    TEST_CASE(blocks_of_glibc_can_be_measured_resized_and_freed),
    TEST_CASE(freed_block_rests_and_is_then_used_again),
    TEST_CASE(freed_space_goes_back),
    TEST_CASE(small_disk_gives_null_and_recovers),
    TEST_CASE(limit_on_file_size_gives_null_and_no_signal),
    TEST_CASE(closing_or_replacing_every_descriptor_does_no_harm),
    TEST_CASE(ordinary_memory_serves_while_there_is_no_descriptor),
    TEST_CASE(threads_free_each_others_blocks),
    TEST_CASE(malloc_is_no_cancellation_point),
    TEST_CASE(misuse_double_free),
    TEST_CASE(misuse_inner_pointer),
    TEST_CASE(misuse_underrun),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
