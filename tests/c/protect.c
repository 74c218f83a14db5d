/* nvheap/protect.h: which stores fault, which go on, and how many system calls that takes. */
#include <pthread.h>
#include <setjmp.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <time.h>

#include "heap/change.h"
#include "tests/c/library_support.h"

#define PAGE (4 * KIB)
#define PATIENCE_MS 20000

static atomic_uint mprotect_calls;
static atomic_bool stall_next_call;
static struct gate stalled, released;

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the linker's names */
int __real_mprotect(void *address, size_t length, int protection);
int __wrap_mprotect(void *address, size_t length, int protection);

int __wrap_mprotect(void *address, size_t length, int protection)
{
    if (atomic_exchange(&stall_next_call, false)) {
        open_gate(stalled);
        wait_at(released);
    } else {
        mprotect_calls++;
    }
    return __real_mprotect(address, length, protection);
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

static _Thread_local sigjmp_buf *escape;
static _Thread_local void *faulted_at;

static void on_stray_store(int number, siginfo_t *info, void *context)
{
    (void)number;
    (void)context;
    if (!escape)
        FAIL("a store to %p faulted", info->si_addr);
    faulted_at = info->si_addr;
    siglongjmp(*escape, 1);
}

/* The library's handler comes later, and must pass stray stores on to this one. */
static nvh_heap *start(const char *path)
{
    struct sigaction action = {.sa_sigaction = on_stray_store, .sa_flags = SA_SIGINFO};
    CHECK_OK(sigaction(SIGSEGV, &action, NULL));
    return open_heap(path, NVH_CREATE);
}

/* Stores the byte that is there. */
static bool faults(void *address)
{
    sigjmp_buf here;
    if (sigsetjmp(here, 1)) {
        escape = NULL;
        CHECK(faulted_at == address);
        return true;
    }
    escape = &here;
    atomic_signal_fence(memory_order_seq_cst);
    *(volatile char *)address = *(volatile char *)address;
    atomic_signal_fence(memory_order_seq_cst);
    escape = NULL;
    return false;
}

/* Whether a system call could store there. Unlike a store, asking changes no protection. */
static bool is_open(const void *address)
{
    char *page = (char *)address - (uintptr_t)address % PAGE;
    return madvise(page, PAGE, MADV_POPULATE_WRITE) == 0;
}

static void await_page(const void *address, bool open)
{
    for (unsigned waited = 0; is_open(address) != open; waited++) {
        CHECK(waited < PATIENCE_MS);
        nanosleep(&(struct timespec){.tv_nsec = 1000000}, NULL);
    }
}

static void protect_now(nvh_heap *heap, const void *address, size_t length)
{
    CHECK_OK(nvh_protect(heap, address, length));
    CHECK_OK(nvh_protect_wait(heap));
}

static char *allocate(nvh_heap *heap, size_t size)
{
    void *block;
    CHECK_OK(nvh_reserve(heap, size, &block));
    CHECK_OK(nvh_activate(heap, block, NULL, NULL, NULL, NULL));
    return block;
}

static void a_stray_store_faults_in_every_home(const char *path)
{
    nvh_heap *heap = start(path);
    const size_t sizes[] = {100, 5000, 70 * KIB + 1, 3 * MIB};
    for (size_t i = 0; i < 3 * COUNT_OF(sizes); i++) {
        size_t size = sizes[i / 3];
        char *data =
            i % 3 ? create(heap, numbered("o", i), size, i % 3 == 1 ? NVH_PACKED : NVH_MAPPABLE)
                  : allocate(heap, size);
        protect_now(heap, data, size);
        CHECK(faults(data) && faults(data + size / 2) && faults(data + size - 1));
        CHECK_OK(nvh_unprotect(heap, data, size));
        fill(data, size, i);
        protect_now(heap, data, size);
        CHECK(faults(data) && filled(data, size, i));
    }
    CHECK_OK(nvh_close(heap));
}

static void requests_take_effect_with_nobody_waiting(const char *path)
{
    nvh_heap *heap = start(path);
    char *data = create(heap, "a", 4 * PAGE, NVH_MAPPABLE);
    const unsigned delays[] = {NVH_PROTECT_DELAY_MAX, 2000, NVH_PROTECT_LOW_LATENCY};
    for (size_t i = 0; i < COUNT_OF(delays); i++) {
        CHECK_OK(nvh_protect_delay(heap, delays[i]));
        CHECK_OK(nvh_protect(heap, data, PAGE));
        await_page(data, false);
        CHECK_OK(nvh_write_begin(heap, data, 8));
        CHECK(is_open(data));
        CHECK_OK(nvh_write_end(heap, data, 8));
        await_page(data, false);
        CHECK_OK(nvh_unprotect(heap, data, PAGE));
        await_page(data, true);
    }
    CHECK_OK(nvh_close(heap));
}

static void an_announcement_opens_only_the_pages_stored_to(const char *path)
{
    nvh_heap *heap = start(path);
    char *data = create(heap, "a", 8 * PAGE, NVH_MAPPABLE);
    protect_now(heap, data, 8 * PAGE);
    CHECK_OK(nvh_write_begin(heap, data + PAGE, 3 * PAGE));
    CHECK(!faults(data + 2 * PAGE) && !is_open(data + PAGE) && !is_open(data + 3 * PAGE));
    CHECK_OK(nvh_write_begin(heap, data + 2 * PAGE, 1));
    CHECK(faults(data + PAGE - 1) && faults(data + 4 * PAGE));

    CHECK_OK(nvh_write_end(heap, data + PAGE, 3 * PAGE));
    protect_now(heap, data, 8 * PAGE);
    CHECK(faults(data + PAGE) && is_open(data + 2 * PAGE));
    CHECK_OK(nvh_write_end(heap, data + 2 * PAGE, 1));
    CHECK_OK(nvh_protect_wait(heap));
    CHECK(faults(data + 2 * PAGE));
    CHECK_OK(nvh_close(heap));
}

static void the_last_request_for_a_page_holds(const char *path)
{
    enum { PAGES = 64 };
    nvh_heap *heap = start(path);
    char *data = create(heap, "a", PAGES * PAGE, NVH_MAPPABLE);
    bool protected[PAGES] = {0};
    uint64_t random = 1;
    for (unsigned step = 1; step <= 2000; step++) {
        size_t first = draw(&random, PAGES), count = 1 + draw(&random, PAGES - first);
        bool protect = draw(&random, 2);
        CHECK_OK((protect ? nvh_protect : nvh_unprotect)(heap, data + first * PAGE, count * PAGE));
        memset(protected + first, protect, count);
        if (!protect)
            data[first * PAGE]++;
        if (step % 50)
            continue;
        CHECK_OK(nvh_protect_wait(heap));
        for (size_t page = 0; page < PAGES; page++)
            CHECK_EQ(is_open(data + page * PAGE), !protected[page]);
    }
    CHECK_OK(nvh_close(heap));
}

/* The worker is held up at another page until all the requests are in. */
static void scattered_requests_merge_into_one_call(const char *path)
{
    enum { PAGES = 1024 };
    nvh_heap *heap = start(path);
    char *data = create(heap, "a", (PAGES + 1) * PAGE, NVH_MAPPABLE);
    stalled = make_gate();
    released = make_gate();
    stall_next_call = true;
    CHECK_OK(nvh_protect(heap, data + PAGES * PAGE, PAGE));
    wait_at(stalled);

    mprotect_calls = 0;
    for (size_t i = 0; i < PAGES; i++)
        CHECK_OK(nvh_protect(heap, data + i * 389 % PAGES * PAGE, PAGE));
    open_gate(released);
    CHECK_OK(nvh_protect_wait(heap));
    CHECK_EQ(mprotect_calls, 1);
    CHECK(faults(data) && faults(data + PAGES * PAGE - 1));
    CHECK_OK(nvh_close(heap));
}

static void neighbours_stay_writable(const char *path)
{
    nvh_heap *heap = start(path);
    char *first = create(heap, "first", 200, NVH_PACKED);
    protect_now(heap, first, 200);
    CHECK(faults(first));

    char *second = create(heap, "second", 200, NVH_PACKED);
    CHECK_EQ((uintptr_t)first / PAGE, (uintptr_t)second / PAGE);
    CHECK(is_open(second));
    CHECK_OK(nvh_protect_wait(heap));
    CHECK(is_open(second));

    protect_now(heap, second, 200);
    CHECK(faults(first) && faults(second));
    CHECK_OK(nvh_unprotect(heap, second, 200));
    CHECK(!faults(second));
    CHECK_OK(nvh_remove(heap, "second"));
    CHECK_OK(nvh_protect(heap, first, 1));
    CHECK_OK(nvh_protect_wait(heap));
    CHECK(faults(first));
    CHECK_OK(nvh_close(heap));
}

static void a_neighbour_made_by_another_process_is_writable(const char *path)
{
    nvh_heap *heap = start(path);
    create(heap, "first", 200, NVH_PACKED);
    CHECK_OK(nvh_close(heap));
    heap = open_heap(path, 0);
    char *first = look_up(heap, "first", 200);
    protect_now(heap, first, 200);

    pid_t child = start_child();
    if (!child) {
        create(heap, "second", 200, NVH_PACKED);
        _exit(0);
    }
    await_child(child, 0);
    char *second = (char *)nvh_base(heap) + describe(heap, "second").address;
    CHECK_EQ((uintptr_t)first / PAGE, (uintptr_t)second / PAGE);
    CHECK(faults(first) && faults(second - 1) && !faults(second));
    CHECK_OK(nvh_close(heap));
}

static void protection_ends_with_the_block_or_the_pin(const char *path)
{
    CHECK_OK(setenv("NVHEAP_WEAR_DELAY_MS", "0", 1));
    nvh_heap *heap = start(path);
    char *block = allocate(heap, 5 * PAGE);
    protect_now(heap, block, 5 * PAGE);
    CHECK_OK(nvh_free(heap, block, NULL, NULL, NULL, NULL));
    CHECK(is_open(block) && is_open(block + 5 * PAGE - 1));

    void *reserved;
    CHECK_OK(nvh_reserve(heap, 5 * PAGE, &reserved));
    protect_now(heap, reserved, 5 * PAGE);
    CHECK(faults(reserved));
    CHECK_OK(nvh_cancel(heap, reserved));
    CHECK(is_open(reserved));

    for (unsigned flags = NVH_MAPPABLE; flags <= NVH_PACKED; flags *= 2) {
        char *data = create(heap, "a", 3 * PAGE + 9, flags);
        protect_now(heap, data, 3 * PAGE + 9);
        CHECK_OK(nvh_release(heap, look_up(heap, "a", 3 * PAGE + 9)));
        CHECK(faults(data));
        CHECK_OK(nvh_protect(heap, data, PAGE));
        CHECK_OK(nvh_release(heap, data));
        CHECK_OK(nvh_protect_wait(heap));
        CHECK_EQ(faults(data), flags == NVH_MAPPABLE);
        CHECK(look_up(heap, "a", 3 * PAGE + 9) == data);
        CHECK_OK(nvh_protect_wait(heap));
        CHECK(is_open(data) && is_open(data + 3 * PAGE));
        CHECK_OK(nvh_remove(heap, "a"));
    }
    CHECK_OK(nvh_close(heap));
}

static void the_librarys_stores_pass_and_open_nothing(const char *path)
{
    nvh_heap *heap = start(path);
    for (unsigned flags = NVH_MAPPABLE; flags <= NVH_PACKED; flags *= 2) {
        uint64_t *links = create(heap, "links", 3 * PAGE, flags);
        protect_now(heap, links, 3 * PAGE);
        void *block;
        uint64_t offset;
        CHECK_OK(nvh_reserve(heap, 64, &block));
        protect_now(heap, block, 64);
        CHECK_OK(nvh_activate(heap, block, links, block, NULL, NULL));
        CHECK_OK(nvh_offset(heap, block, &offset));
        CHECK_EQ(links[0], offset);
        CHECK(!is_open(block));
        CHECK_OK(objtable_write(heap->table, describe(heap, "links").id, "written", 8, 8));
        CHECK_CONTAINS((char *)&links[1], "written");
        CHECK_OK(nvh_persist(heap, links, 3 * PAGE));
        CHECK(!is_open(links));
        CHECK_OK(nvh_remove(heap, "links"));
    }
    CHECK_OK(nvh_close(heap));
}

static void another_processs_record_is_applied_to_a_protected_page(const char *path)
{
    nvh_heap *heap = start(path);
    uint64_t *links[] = {create(heap, "a", PAGE, NVH_MAPPABLE), create(heap, "b", 8, NVH_PACKED)};
    protect_now(heap, links[0], PAGE);
    protect_now(heap, links[1], 8);
    pid_t child = start_child();
    if (!child) {
        struct change change;
        CHECK_OK(nvh_sync(heap));
        change_begin(&change, heap->heap);
        change_link(&change, handle_offset(heap, links[0]), 7);
        change_link(&change, handle_offset(heap, links[1]), 8);
        CHECK_OK(change_commit(&change, COMMIT_DEFERRED));
        _exit(0);
    }
    await_child(child, 0);
    CHECK_OK(nvh_sync(heap));
    CHECK(*links[0] == 7 && *links[1] == 8 && faults(links[0]) && faults(links[1]));
    CHECK_OK(nvh_close(heap));
}

static int write_and_allocate(nvh_tx *tx, void *word)
{
    void *block;
    int err = nvh_tx_alloc(tx, 64, &block);
    return err ? err : nvh_tx_write(tx, word, "changed", 8);
}

static void a_transaction_writes_to_a_protected_page(const char *path)
{
    nvh_heap *heap = start(path);
    for (unsigned flags = NVH_MAPPABLE; flags <= NVH_PACKED; flags *= 2) {
        char *data = create(heap, numbered("o", flags), 3 * PAGE, flags);
        protect_now(heap, data, 3 * PAGE);
        CHECK_OK(nvh_transact(heap, write_and_allocate, data));
        CHECK(strcmp(data, "changed") == 0 && faults(data));
    }
    CHECK_OK(nvh_close(heap));
}

static void metadata_is_protected_while_the_heap_works(const char *path)
{
    skip_syncs();
    CHECK_OK(setenv("NVHEAP_WEAR_DELAY_MS", "0", 1));
    nvh_heap *heap = start(path);
    char *base = nvh_base(heap);
    create(heap, "old", 100, 0);
    CHECK(is_open(base + CHUNK_MAP_OFFSET));
    CHECK_OK(nvh_protect_metadata(heap));
    CHECK(faults(base + CHUNK_MAP_OFFSET) && faults(base + INDEX_ROOT_OFFSET));
    CHECK(faults(base + describe(heap, "old").entry_offset));

    uint64_t random = 1;
    for (unsigned i = 0; i < 600; i++) {
        size_t size = 1 + draw(&random, i % 100 ? 9000 : 6 * MIB);
        char *data = create(heap, numbered("o", i), size, NVH_PACKED);
        if (i % 20 == 0)
            CHECK_OK(nvh_protect_wait(heap));
        CHECK(is_open(data) && is_open(data + size / 2) && is_open(data + size - 1));
        if (i % 3 == 0)
            CHECK_OK(nvh_remove(heap, numbered("o", i)));
    }
    char *huge = allocate(heap, 5 * MIB);
    CHECK_OK(nvh_protect_wait(heap));
    CHECK(faults(base + describe(heap, "o599").entry_offset));
    CHECK(faults(huge - 1) && !faults(huge) && !faults(huge + CHUNK_SIZE - PAGE));
    CHECK_OK(nvh_close(heap));
}

static void bad_requests_are_refused(const char *path)
{
    nvh_heap *heap = start(path);
    char *mapped = create(heap, "a", PAGE, NVH_MAPPABLE), *packed = create(heap, "b", 64, 0);
    char outside;
    int (*const calls[])(nvh_heap *, const void *, size_t) = {nvh_protect, nvh_unprotect,
                                                              nvh_write_begin, nvh_write_end};
    for (size_t i = 0; i < COUNT_OF(calls); i++) {
        CHECK_ERROR(calls[i](NULL, mapped, 1), EINVAL);
        CHECK_ERROR(calls[i](heap, NULL, 1), EINVAL);
        CHECK_ERROR(calls[i](heap, &outside, 1), EINVAL);
        CHECK_ERROR(calls[i](heap, nvh_base(heap), 1), EINVAL);
        CHECK_ERROR(calls[i](heap, mapped, SIZE_MAX), EINVAL);
        CHECK_ERROR(calls[i](heap, packed, SIZE_MAX), EINVAL);
        CHECK_OK(calls[i](heap, packed, 0));
    }
    CHECK_ERROR(nvh_protect(heap, mapped, PAGE + 1), EINVAL);
    CHECK_ERROR(nvh_protect(heap, packed, 65), EINVAL);
    CHECK_ERROR(nvh_protect(heap, packed - 1, 1), EINVAL);
    CHECK_CONTAINS(nvh_errmsg(), "not within one block or object");
    CHECK_ERROR(nvh_write_end(heap, mapped, 1), EINVAL);
    CHECK_ERROR(nvh_protect_delay(heap, NVH_PROTECT_DELAY_MAX + 1), EINVAL);
    CHECK_OK(nvh_protect_wait(heap));
    CHECK(is_open(mapped) && is_open(packed));
    CHECK_OK(nvh_close(heap));

    heap = open_heap(path, NVH_RDONLY);
    CHECK_ERROR(nvh_protect(heap, look_up(heap, "a", PAGE), 1), EROFS);
    CHECK_OK(nvh_close(heap));
}

static void a_forked_child_keeps_protection_and_gets_a_worker(const char *path)
{
    nvh_heap *heap = start(path);
    char *data = create(heap, "a", 2 * PAGE, NVH_MAPPABLE);
    protect_now(heap, data, PAGE);
    CHECK_OK(nvh_protect(heap, data + PAGE, PAGE));
    pid_t child = start_child();
    if (!child) {
        CHECK(faults(data));
        CHECK_OK(nvh_protect_wait(heap));
        CHECK(faults(data + PAGE));
        CHECK_OK(nvh_unprotect(heap, data, PAGE));
        data[0] = 5;
        CHECK_OK(nvh_close(heap));
        _exit(0);
    }
    await_child(child, 0);
    CHECK(data[0] == 5 && faults(data));
    CHECK_OK(nvh_close(heap));
}

static void with_no_other_handler_a_fault_kills(const char *path)
{
    enum { STRAY, WILD, JUMP, SENT, WAYS };
    CHECK_OK(nvh_close(open_heap(path, NVH_CREATE)));
    for (int way = 0; way < WAYS; way++) {
        pid_t child = start_child();
        if (!child) {
            CHECK(signal(SIGSEGV, SIG_DFL) != SIG_ERR);
            CHECK_OK(setrlimit(RLIMIT_CORE, &(struct rlimit){0}));
            nvh_heap *heap = open_heap(path, 0);
            char *data = create(heap, numbered("o", (uint64_t)way), PAGE, NVH_MAPPABLE);
            protect_now(heap, data, PAGE);
            CHECK_OK(nvh_write_begin(heap, data, way == STRAY ? 0 : 1));
            if (way == SENT)
                raise(SIGSEGV);
            else if (way == JUMP)
                ((void (*)(void))(uintptr_t)data)();
            else
                *(volatile char *)(way == WILD ? data - 64 * PAGE : data) = 1;
            _exit(0);
        }
        int status = child_status(child);
        CHECK(WIFSIGNALED(status) && WTERMSIG(status) == SIGSEGV);
    }
}

/* Every other page would take more mappings than the process may have. */
static void scattered_pages_leave_the_process_mappings(const char *path)
{
    skip_syncs();
    FILE *limit = fopen("/proc/sys/vm/max_map_count", "re");
    char text[32];
    CHECK(limit && fgets(text, sizeof text, limit) && fclose(limit) == 0);
    size_t pages = strtoul(text, NULL, 10) / 4 + 200;

    nvh_heap *heap = start(path);
    uint64_t id = make_object(heap, OBJECT_ROOT, "a", S_IFREG | 0600);
    CHECK_OK(objtable_resize(heap->table, id, pages * PAGE, true, NULL));
    char *data = look_up(heap, "a", pages * PAGE);
    for (size_t page = 0; page < pages - 100; page += 2)
        CHECK_OK(nvh_protect(heap, data + page * PAGE, PAGE));
    CHECK_OK(nvh_protect(heap, data + (pages - 50) * PAGE, 50 * PAGE));
    CHECK_ERROR(nvh_protect_wait(heap), ENOMEM);
    CHECK_CONTAINS(nvh_errmsg(), "vm.max_map_count");

    /* A run that took no new mapping to close needs two for a store to its middle. */
    CHECK_OK(nvh_protect(heap, data, 40 * PAGE));
    CHECK_ERROR(nvh_protect_wait(heap), ENOMEM);
    CHECK_OK(nvh_write_begin(heap, data + 20 * PAGE, 2 * PAGE));
    CHECK(!is_open(data + 20 * PAGE) && !faults(data + 20 * PAGE));
    CHECK_OK(nvh_write_end(heap, data + 20 * PAGE, 2 * PAGE));

    protect_now(heap, data, pages * PAGE);
    CHECK(faults(data + 20 * PAGE) && faults(data + PAGE) && faults(data + (pages - 60) * PAGE));
    CHECK_OK(nvh_close(heap));
}

enum { THREADS = 4, SHARED_PAGES = 16, UPDATES = 3000 };

struct updater {
    nvh_heap *heap;
    uint64_t *words;
    uint64_t number;
};

static void *update(void *argument)
{
    const struct updater *updater = argument;
    uint64_t random = updater->number;
    for (unsigned i = 0; i < UPDATES; i++) {
        uint64_t *word = updater->words + draw(&random, SHARED_PAGES) * PAGE / 8 + updater->number;
        size_t length = i % 2 ? sizeof *word : 2 * PAGE; /* opened at once, or by the fault */
        CHECK_OK(nvh_write_begin(updater->heap, word, length));
        ++*(volatile uint64_t *)word;
        CHECK_OK(nvh_write_end(updater->heap, word, length));
        if (i % 16)
            continue;
        char *block = allocate(updater->heap, 300);
        fill(block, 300, i);
        protect_now(updater->heap, block, 300);
        if (i % 32)
            CHECK_OK(nvh_free(updater->heap, block, NULL, NULL, NULL, NULL));
    }
    return NULL;
}

static void announced_stores_of_threads_never_fault(const char *path)
{
    skip_syncs();
    nvh_heap *heap = start(path);
    uint64_t *words = create(heap, "a", SHARED_PAGES * PAGE, NVH_PACKED);
    CHECK_OK(nvh_protect_delay(heap, NVH_PROTECT_LOW_LATENCY));
    protect_now(heap, words, SHARED_PAGES * PAGE);
    pthread_t threads[THREADS];
    struct updater updaters[THREADS];
    for (uint64_t i = 0; i < THREADS; i++) {
        updaters[i] = (struct updater){heap, words, i};
        CHECK_OK(pthread_create(&threads[i], NULL, update, &updaters[i]));
    }
    for (unsigned i = 0; i < THREADS; i++)
        CHECK_OK(pthread_join(threads[i], NULL));

    uint64_t sum = 0;
    for (size_t i = 0; i < SHARED_PAGES * PAGE / 8; i++)
        sum += words[i];
    CHECK_EQ(sum, THREADS * UPDATES);
    CHECK_OK(nvh_protect_wait(heap));
    for (size_t page = 0; page < SHARED_PAGES; page++)
        CHECK(!is_open((char *)words + page * PAGE));
    CHECK_OK(nvh_close(heap));
}

static const struct test_case cases[] = {
    TEST_CASE(a_stray_store_faults_in_every_home),
    TEST_CASE(requests_take_effect_with_nobody_waiting),
    TEST_CASE(an_announcement_opens_only_the_pages_stored_to),
    TEST_CASE(the_last_request_for_a_page_holds),
    TEST_CASE(scattered_requests_merge_into_one_call),
    TEST_CASE(neighbours_stay_writable),
    TEST_CASE(a_neighbour_made_by_another_process_is_writable),
    TEST_CASE(protection_ends_with_the_block_or_the_pin),
    TEST_CASE(the_librarys_stores_pass_and_open_nothing),
    TEST_CASE(another_processs_record_is_applied_to_a_protected_page),
    TEST_CASE(a_transaction_writes_to_a_protected_page),
    TEST_CASE(metadata_is_protected_while_the_heap_works),
    TEST_CASE(bad_requests_are_refused),
    TEST_CASE(a_forked_child_keeps_protection_and_gets_a_worker),
    TEST_CASE(with_no_other_handler_a_fault_kills),
    TEST_CASE(scattered_pages_leave_the_process_mappings),
    TEST_CASE(announced_stores_of_threads_never_fault),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
