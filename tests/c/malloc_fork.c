/* Fork, with libnvheap-malloc.so preloaded. */
#include <sched.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <ucontext.h>

#include "tests/c/malloc_support.h"

static const size_t sizes[] = {100, 100000, 5 * MIB};

/* Each side stores at once, and looks only when the other has. */
static void check_apart(pid_t (*how)(void))
{
    unsigned char *blocks[COUNT_OF(sizes)];
    for (size_t i = 0; i < COUNT_OF(sizes); i++)
        blocks[i] = filled(sizes[i], 1);
    int stored[2];
    CHECK_OK(pipe(stored));
    pid_t child = how();
    char byte = 0;
    if (!child)
        CHECK_EQ(read(stored[0], &byte, 1), 1);
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        CHECK(holds(blocks[i], sizes[i], 1));
        memset(blocks[i], child ? 2 : 3, sizes[i]);
    }
    if (!child)
        _exit(0);
    CHECK_EQ(write(stored[1], &byte, 1), 1);
    CHECK_OK(child_status(child));
    for (size_t i = 0; i < COUNT_OF(sizes); i++)
        CHECK(holds(blocks[i], sizes[i], 2));
}

static void parent_and_child_each_have_their_own_blocks(const char *path)
{
    (void)path;
    check_apart(start_child);
    check_apart(start_child);
}

static void fork_without_handlers_keeps_the_blocks_apart(const char *path)
{
    (void)path;
    check_apart(_Fork);
}

static void child_of_the_bare_system_call_cannot_harm_its_parent(const char *path)
{
    (void)path;
    unsigned char *block = filled(100, 1);
    pid_t child = (pid_t)syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0);
    if (!child)
        _exit(*(volatile unsigned char *)block = 2);
    CHECK_EQ(WTERMSIG(child_status(child)), SIGSEGV);
    CHECK(holds(block, 100, 1));
}

/* Three generations free, allocate and thaw, each while the others live. */
static void every_generation_returns_to_files_of_its_own(const char *path)
{
    (void)path;
    unsigned char *old = filled(1000, 0);
    unsigned char *huge = filled(5 * MIB, 7);
    free(filled(3 * MIB, 8)); /* an idle piece */
    pid_t child = 0;
    unsigned char generation = 0;
    while (generation < 2 && !(child = start_child()))
        generation++;

    memset(old, generation, 1000);
    CHECK(holds(huge, 5 * MIB, 7));
    free(huge);
    rest();
    unsigned char *small = filled(1000, generation);
    huge = filled(3 * MIB, generation);
    CHECK(lies_in_file(small) && lies_in_file(huge) && lies_in_file(old));
    CHECK(!child || child_status(child) == 0);
    CHECK(holds(old, 1000, generation) && holds(small, 1000, generation));
    CHECK(holds(huge, 3 * MIB, generation));
    if (generation)
        _exit(0);
}

static void forking_takes_no_space_and_thawing_leaks_none(const char *path)
{
    (void)path;
    CHECK(filled(1000, 1));
    size_t before = space_used();
    for (int round = 0; round < 2; round++) {
        pid_t child = start_child();
        if (!child)
            _exit(space_used() != before);
        CHECK_OK(child_status(child));
        rest();
        CHECK(lies_in_file(malloc(1)));
        CHECK_EQ(space_used(), before);
    }
}

static void nothing_thaws_over_a_guard_page(const char *path)
{
    (void)path;
    void *stack;
    CHECK_OK(posix_memalign(&stack, 4096, 4 * 4096));
    check_apart(start_child);
    CHECK_OK(mprotect(stack, 4096, PROT_NONE));
    rest();
    CHECK(!lies_in_file(malloc(1)));
    CHECK_OK(mprotect(stack, 4096, PROT_READ | PROT_WRITE));
    rest();
    CHECK(lies_in_file(malloc(1)));
}

/* ---- Other threads */

static atomic_bool stopping;

/* Counts in a block and in static memory, in step. A child must find them so. */
static volatile uint64_t *counted_in_block;
static volatile uint64_t counted_in_static;

static void *count(void *unused)
{
    while (!stopping) {
        ++*counted_in_block;
        counted_in_static++;
    }
    return unused;
}

static size_t *_Atomic set[SET_SIZE];

static void *churn_until_stopped(void *seed)
{
    for (uint64_t random = (uintptr_t)seed; !stopping;)
        churn(set, &random);
    return NULL;
}

static void stop(const pthread_t *threads, size_t number)
{
    stopping = true;
    for (size_t i = 0; i < number; i++)
        CHECK_OK(pthread_join(threads[i], NULL));
    stopping = false;
}

static void child_sees_one_instant_and_the_parent_loses_no_store(const char *path)
{
    (void)path;
    for (int round = 0; round < 10; round++) {
        pthread_t thread;
        if (round == 5) /* locked private mappings are copied early */
            CHECK_OK(mlockall(MCL_FUTURE));
        counted_in_block = calloc(1, 3 * MIB);
        counted_in_static = 0;
        CHECK(lies_in_file((void *)counted_in_block));
        CHECK_OK(pthread_create(&thread, NULL, count, NULL));
        while (!counted_in_static)
            sched_yield();
        pid_t child = start_child();
        if (!child)
            _exit(*counted_in_block - counted_in_static > 1);
        CHECK_OK(child_status(child));
        stop(&thread, 1);
        CHECK_EQ(*counted_in_block, counted_in_static);
    }
}

static void *wait_until_stopped(void *unused)
{
    while (!stopping)
        usleep(1000);
    return unused;
}

static void nothing_thaws_while_another_thread_could_store(const char *path)
{
    (void)path;
    pthread_t thread;
    CHECK_OK(pthread_create(&thread, NULL, wait_until_stopped, NULL));
    check_apart(start_child);
    rest();
    CHECK(!lies_in_file(malloc(1)) && lies_in_file(malloc(5 * MIB)));
    stop(&thread, 1);

    /* The kernel still counts a thread for a moment after it has been joined. */
    for (int tries = 0; rest(), !lies_in_file(malloc(1)); tries++)
        CHECK(tries < 80);
}

static void child_can_allocate_whatever_other_threads_were_doing(const char *path)
{
    (void)path;
    pthread_t threads[3];
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        CHECK_OK(pthread_create(&threads[i], NULL, churn_until_stopped, (void *)i));
    for (uint64_t round = 0; round < 20; round++) {
        pid_t child = start_child();
        for (int i = 0; !child && i < SET_SIZE; i++)
            churn(set, &round);
        if (!child)
            _exit(malloc_trim(0) < 0 || !malloc(5 * MIB));
        CHECK_OK(child_status(child));
    }
    stop(threads, COUNT_OF(threads));
}

static void *try_stream(void *stream)
{
    return ftrylockfile(stream) ? NULL : stream;
}

/* glibc resets the lock of every stream in the child, before any handler. */
static void stream_stays_locked_in_the_parent(const char *path)
{
    FILE *stream = fopen(path, "we");
    CHECK(stream && lies_in_file(stream));
    flockfile(stream);
    for (int round = 0; round < 2; round++) {
        pthread_t thread;
        void *taken;
        CHECK_OK(pthread_create(&thread, NULL, try_stream, stream));
        CHECK_OK(pthread_join(thread, &taken));
        CHECK(!taken);
        pid_t child = start_child();
        if (!child)
            _exit(0);
        CHECK_OK(child_status(child));
    }
}

static atomic_bool stream_locked;

static void *allocate_with_stream_locked(void *stream)
{
    flockfile(stream);
    stream_locked = true;
    usleep(100000);
    free(filled(100, 1));
    funlockfile(stream);
    return NULL;
}

static void *flush_all(void *unused)
{
    CHECK_OK(fflush(NULL));
    return unused;
}

/* fork needs the list of streams, whose holder waits for a stream, whose holder needs malloc. */
static void fork_waits_for_streams_before_it_stops_allocation(const char *path)
{
    pthread_t threads[2];
    CHECK_OK(pthread_create(&threads[0], NULL, allocate_with_stream_locked, fopen(path, "we")));
    while (!stream_locked)
        sched_yield();
    CHECK_OK(pthread_create(&threads[1], NULL, flush_all, NULL));
    usleep(30000);
    pid_t child = start_child();
    if (child) {
        CHECK_OK(child_status(child));
        stop(threads, 2);
    }
    CHECK_OK(pthread_create(&threads[0], NULL, flush_all, NULL)); /* the list is free in both */
    stop(threads, 1);
}

/* ---- Handlers */

static pthread_mutex_t library_lock = PTHREAD_MUTEX_INITIALIZER;
static unsigned char *made_before_fork;

static void library_prepares(void)
{
    pthread_mutex_lock(&library_lock);
    made_before_fork = filled(100, 1);
}

static void library_goes_on(void)
{
    free(made_before_fork);
    pthread_mutex_unlock(&library_lock);
}

/* Earlier than any library's constructor could. */
static void start_library(void)
{
    CHECK_OK(pthread_atfork(library_prepares, library_goes_on, library_goes_on));
}
__attribute__((section(".preinit_array"), used)) static void (*const early)(void) = start_library;

static void *allocate_under_lock(void *held)
{
    pthread_mutex_lock(&library_lock);
    *(atomic_bool *)held = true;
    usleep(50000);
    free(filled(100, 1));
    pthread_mutex_unlock(&library_lock);
    return NULL;
}

static void earliest_fork_handler_may_allocate_and_wait_for_others_who_do(const char *path)
{
    (void)path;
    pthread_t thread;
    atomic_bool held = false;
    CHECK_OK(pthread_create(&thread, NULL, allocate_under_lock, &held));
    while (!held)
        sched_yield();
    pid_t child = start_child();
    if (!child)
        _exit(0);
    CHECK_OK(child_status(child));
    CHECK_OK(pthread_join(thread, NULL));
}

static volatile sig_atomic_t forks;

static void fork_and_wait(int number)
{
    (void)number;
    pid_t child = _Fork();
    if (!child)
        _exit(0);
    CHECK_OK(child_status(child));
    forks++;
}

static void signal_handler_may_fork_in_the_middle_of_a_call(const char *path)
{
    (void)path;
    CHECK_OK(sigaction(SIGPROF, &(struct sigaction){.sa_handler = fork_and_wait}, NULL));
    uint64_t random = 1;
    for (int round = 0; round < 15; round++) {
        CHECK_OK(setitimer(ITIMER_PROF, &(struct itimerval){.it_value.tv_usec = 1000}, NULL));
        while (forks == round)
            churn(set, &random);
    }
}

static void fork_rest_and_allocate(void)
{
    check_apart(start_child);
    rest();
    CHECK(holds(filled(100, 1), 100, 1));
}

static void stack_may_be_a_block(const char *path)
{
    (void)path;
    ucontext_t caller;
    ucontext_t coroutine;
    CHECK_OK(getcontext(&coroutine));
    coroutine.uc_stack = (stack_t){.ss_sp = malloc(MIB), .ss_size = MIB};
    coroutine.uc_link = &caller;
    makecontext(&coroutine, fork_rest_and_allocate, 0);
    CHECK_OK(swapcontext(&caller, &coroutine));
}

static const struct test_case cases[] = {
    TEST_CASE(parent_and_child_each_have_their_own_blocks),
    TEST_CASE(fork_without_handlers_keeps_the_blocks_apart),
    TEST_CASE(child_of_the_bare_system_call_cannot_harm_its_parent),
    TEST_CASE(every_generation_returns_to_files_of_its_own),
    TEST_CASE(forking_takes_no_space_and_thawing_leaks_none),
    TEST_CASE(nothing_thaws_over_a_guard_page),
    TEST_CASE(child_sees_one_instant_and_the_parent_loses_no_store),
    TEST_CASE(nothing_thaws_while_another_thread_could_store),
    TEST_CASE(child_can_allocate_whatever_other_threads_were_doing),
    TEST_CASE(stream_stays_locked_in_the_parent),
    TEST_CASE(fork_waits_for_streams_before_it_stops_allocation),
    TEST_CASE(earliest_fork_handler_may_allocate_and_wait_for_others_who_do),
    TEST_CASE(signal_handler_may_fork_in_the_middle_of_a_call),
    TEST_CASE(stack_may_be_a_block),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
