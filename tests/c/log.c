/* The log and sharing, below the library: what a commit costs, and deaths at chosen instants. */

#include <pthread.h>
#include <sys/resource.h>

#include "tests/c/heap_support.h"

static void a_small_commit_costs_one_sync_or_fence(const char *path)
{
    enum { COUNT = 1000 };
    struct heap *heap = open_heap(path);
    uint64_t table = allocate(heap, COUNT * 8, 0, 0);
    struct heap_usage before = usage_of(heap);
    for (uint64_t i = 0; i < COUNT; i++) {
        uint64_t offset;
        CHECK_OK(heap_reserve(heap, KIND_ANONYMOUS, 64, &offset));
        CHECK_OK(heap_persist(heap, offset, 64));
        CHECK_OK(activate_block(heap, offset, table + i * 8));
    }
    struct heap_usage after = usage_of(heap);
    CHECK_EQ(after.syncs - before.syncs, after.durability == DURABILITY_DISK ? COUNT : 0);
    uint64_t fences = after.fences - before.fences;
    CHECK(after.durability == DURABILITY_PMEM ? fences >= COUNT && fences < COUNT + 20
                                              : fences == 0);
    CHECK_OK(heap_close(heap));
}

/* Writes a line of `fill` at the start of the root area. */
static void write_root(struct heap *heap, int fill, enum commit how)
{
    char line[LINE_SIZE];
    memset(line, fill, sizeof line);
    struct change change;
    CHECK_OK(heap_lock(heap));
    change_begin(&change, heap);
    change_write(&change, ROOT_AREA_OFFSET, line, sizeof line);
    CHECK_OK(change_commit(&change, how));
    heap_unlock(heap);
}

static int read_root(struct heap *heap)
{
    char line[LINE_SIZE];
    CHECK_OK(heap_lock(heap));
    CHECK_OK(heap_read(heap, ROOT_AREA_OFFSET, line, sizeof line));
    heap_unlock(heap);
    CHECK(is_filled(line, sizeof line, line[0]));
    return line[0];
}

static void a_deferred_change_is_seen_but_not_in_place(const char *path)
{
    struct heap *heap = open_heap(path);
    struct heap *other = open_with(path, HEAP_RDONLY);
    uint64_t syncs = usage_of(heap).syncs;
    write_root(heap, 5, COMMIT_DEFERRED);
    CHECK_EQ(read_root(other), 5);
    CHECK_EQ(usage_of(heap).syncs, syncs);
    CHECK_EQ(heap_base(heap)[ROOT_AREA_OFFSET],
             usage_of(heap).durability == DURABILITY_DISK ? 0 : 5);
    CHECK_OK(heap_flush(other));
    CHECK_EQ(heap_base(heap)[ROOT_AREA_OFFSET], 5);
    CHECK_OK(heap_close(other));
    CHECK_OK(heap_close(heap));
}

enum { COMMITTERS = 8, COMMITS_EACH = 40 };

static int sync_slowly(const struct media_event *event)
{
    return event->operation == MEDIA_SYNC ? usleep(3000) : 0;
}

static void *commit_some(void *heap)
{
    for (int i = 0; i < COMMITS_EACH; i++)
        allocate(heap, 64, 1, 0);
    return NULL;
}

/* Slow syncs make sure that the others arrive meanwhile, however few the processors. */
static void threads_share_their_syncs(const char *path)
{
    pthread_t threads[COMMITTERS];
    struct heap *heap = open_heap(path);
    uint64_t before = usage_of(heap).syncs;
    media_observer = sync_slowly;
    for (int i = 0; i < COMMITTERS; i++)
        CHECK_OK(pthread_create(&threads[i], NULL, commit_some, heap));
    for (int i = 0; i < COMMITTERS; i++)
        CHECK_OK(pthread_join(threads[i], NULL));
    CHECK(usage_of(heap).syncs - before < COMMITTERS * COMMITS_EACH * 3 / 4);
    CHECK_EQ(count_blocks(heap), COMMITTERS * COMMITS_EACH);
    CHECK_OK(heap_close(heap));
}

static void a_limit_on_file_size_does_not_stop_applying_another_s_record(const char *path)
{
    static char page[BLOCK_SIZE] = "new";
    struct heap *heap = open_heap(path);
    int fd = heap_file_create(heap, 1);
    CHECK_OK(heap_file_resize(heap, 1, fd, 8 * MIB, false));
    struct heap *other = open_with(path, HEAP_RDONLY);
    struct change change;
    change_begin(&change, heap);
    change_store_file(&change, 1, 7 * MIB, page, sizeof page);
    CHECK_OK(change_commit(&change, COMMIT_DEFERRED));

    CHECK_OK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){6 * MIB, RLIM_INFINITY}));
    CHECK_OK(heap_flush(other));
    CHECK(pread(fd, page + 3, 3, 7 * MIB) == 3 && strcmp(page, "newnew") == 0);
    CHECK_OK(close(fd));
    CHECK_OK(heap_close(other));
    CHECK_OK(heap_close(heap));
}

static void a_lack_of_descriptors_does_not_stop_applying_a_record(const char *path)
{
    struct heap *heap = open_heap(path);
    int fd = heap_file_create(heap, 1);
    CHECK_OK(heap_file_resize(heap, 1, fd, BLOCK_SIZE, false));
    CHECK_OK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){64, 128}));
    for (char byte = 1; byte <= 3; byte++) {
        while (dup(fd) >= 0)
            CHECK_EQ(byte, 1); /* the heap takes back the one that it gave up */
        struct change change;
        char found = 0;
        change_begin(&change, heap);
        change_store_file(&change, 1, 0, &byte, 1);
        CHECK_OK(change_commit(&change, COMMIT_DURABLE));
        CHECK(pread(fd, &found, 1, 0) == 1 && found == byte);
    }
    CHECK_OK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){128, 128}));
    CHECK_OK(heap_close(heap));
}

static void an_aborted_change_leaves_no_trace(const char *path)
{
    struct heap *heap = open_heap(path);
    write_root(heap, 1, COMMIT_DEFERRED);
    char line[LINE_SIZE] = {9};
    uint64_t offset;
    struct block block;
    struct change change;
    CHECK_OK(heap_lock(heap));
    change_begin(&change, heap);
    CHECK_OK(change_allocate(&change, KIND_NAME, 64, &offset));
    CHECK_OK(change_write(&change, ROOT_AREA_OFFSET, line, sizeof line));
    change_abort(&change);
    heap_unlock(heap);
    CHECK_EQ(read_root(heap), 1);
    CHECK_ERROR(heap_find(heap, offset, &block), EINVAL);
    CHECK_OK(heap_close(heap));
}

static void a_reader_replays_privately_and_then_follows_a_writer(const char *path)
{
    pid_t child = start_child();
    if (!child) {
        write_root(open_heap(path), 3, COMMIT_DEFERRED);
        raise(SIGKILL);
    }
    await_child(child, SIGKILL);

    struct heap *reader = open_with(path, HEAP_RDONLY);
    CHECK_EQ(read_root(reader), 3);
    CHECK_OK(heap_close(reader));
    reader = open_with(path, HEAP_RDONLY);
    CHECK(usage_of(reader).replayed);

    struct heap *writer = open_heap(path);
    CHECK_EQ(read_root(writer), 3);
    write_root(writer, 4, COMMIT_DURABLE);
    CHECK_EQ(read_root(reader), 4);
    CHECK_OK(heap_close(writer));
    CHECK_OK(heap_close(reader));
}

static void raw_stores_outlive_a_kill(const char *path)
{
    struct heap *heap = open_heap(path);
    uint64_t link = allocate(heap, 8, 0, 0);
    CHECK_OK(heap_close(heap));
    pid_t child = start_child();
    if (!child) {
        heap = open_heap(path);
        memset(heap_base(heap) + allocate(heap, 64, 1, link), 2, 64);
        raise(SIGKILL);
    }
    await_child(child, SIGKILL);
    heap = open_heap(path);
    CHECK(is_filled(heap_base(heap) + *word_at(heap, link), 64, 2));
    CHECK_OK(heap_close(heap));
}

static void raw_stores_outlive_a_kill_with_their_block_pending(const char *path)
{
    struct heap *heap = open_heap(path);
    uint64_t link = allocate(heap, 8, 0, 0);
    CHECK_OK(heap_close(heap));
    pid_t child = start_child();
    if (!child) {
        uint64_t offset;
        struct change change;
        heap = open_heap(path);
        change_begin(&change, heap);
        CHECK_OK(change_allocate(&change, KIND_ANONYMOUS, 64, &offset));
        change_zero(&change, offset, 64);
        change_link(&change, link, offset);
        CHECK_OK(change_commit(&change, COMMIT_DEFERRED));
        memset(heap_base(heap) + offset, 2, 64);
        raise(SIGKILL);
    }
    await_child(child, SIGKILL);
    heap = open_heap(path);
    CHECK(is_filled(heap_base(heap) + *word_at(heap, link), 64, 2));
    CHECK_OK(heap_close(heap));
}

static uint64_t second_link;

static int stall_then_die(const struct media_event *event)
{
    if (event->operation == MEDIA_STORE && event->file == MEDIA_CHUNKS &&
        event->offset == second_link) {
        usleep(300000);
        raise(SIGKILL);
    }
    return 0;
}

/* The block is freed while its activation shows in place, and has yet to be finished. */
static void finishing_a_dead_commit_undoes_no_later_one(const char *path)
{
    struct heap *heap = open_heap(path);
    uint64_t link = allocate(heap, 128, 0, 0);
    second_link = link + 64;
    pid_t child = start_child();
    if (!child) {
        uint64_t offset;
        struct change change;
        change_begin(&change, heap);
        CHECK_OK(change_allocate(&change, KIND_ANONYMOUS, 64, &offset));
        change_link(&change, link, offset);
        change_link(&change, second_link, 1);
        media_observer = stall_then_die;
        _exit(change_commit(&change, COMMIT_DURABLE) ? 1 : 2);
    }
    while (!*(volatile uint64_t *)word_at(heap, link))
        usleep(100);
    CHECK_OK(free_block(heap, *word_at(heap, link), link));
    await_child(child, SIGKILL);
    CHECK_OK(heap_drain(heap));
    CHECK(*word_at(heap, link) == 0 && *word_at(heap, second_link) == 1);
    CHECK_EQ(count_blocks(heap), 1);
    CHECK_OK(heap_close(heap));
}

/* Replaces the blocks behind the links, with the root line as a witness of each table change. */
static void work_until_killed(struct heap *heap, uint64_t links, int steps)
{
    static const uint64_t sizes[] = {100, 20 * KIB, 3 * MIB};
    CHECK_OK(heap_settle(heap));
    die_after(steps);
    for (uint64_t i = 0; i < COUNT_OF(sizes); i++) {
        uint64_t link = links + i * 8;
        if (*word_at(heap, link))
            CHECK_OK(free_block(heap, *word_at(heap, link), link));
        write_root(heap, steps + (int)i, COMMIT_DEFERRED);
        allocate(heap, sizes[i], 6, link);
        CHECK_OK(heap_persist(heap, link, 8));
    }
    _exit(heap_close(heap) != 0);
}

static void check_links(struct heap *heap, uint64_t links)
{
    uint64_t linked = 1;
    CHECK_OK(heap_settle(heap));
    read_root(heap);
    for (uint64_t link = links; link < links + 3 * 8; link += 8) {
        struct block block;
        if (!*word_at(heap, link))
            continue;
        linked++;
        CHECK_OK(heap_find(heap, *word_at(heap, link), &block));
        CHECK(is_filled(heap_base(heap) + block.offset, 100, 6));
    }
    CHECK_OK(heap_reap(heap));
    CHECK_EQ(count_blocks(heap), linked);
}

static void die_at_every_step(const char *path, bool survivor)
{
    struct heap *heap = open_heap(path);
    uint64_t links = allocate(heap, 64, 0, 0);
    int status = SIGKILL;
    int steps = 0;
    for (; status == SIGKILL; steps++) {
        if (!survivor)
            CHECK_OK(heap_close(heap));
        pid_t child = start_child();
        if (!child)
            work_until_killed(survivor ? heap : open_heap(path), links, steps);
        status = child_status(child);
        if (!survivor)
            heap = open_heap(path);
        check_links(heap, links);
        CHECK_OK(free_block(heap, allocate(heap, 100, 7, links + 32), links + 32));
    }
    CHECK_EQ(status, 0);
    CHECK(steps > 20);
    CHECK_OK(heap_trim(heap));
    CHECK(chunk_file_disk_bytes(heap) <= 9 * MIB);
    CHECK_OK(heap_close(heap));
}

static void a_survivor_finishes_a_death_at_any_step(const char *path)
{
    die_at_every_step(path, true);
}

static void the_next_opener_finishes_a_death_at_any_step(const char *path)
{
    die_at_every_step(path, false);
}

static void a_creator_can_die_at_any_step(const char *path)
{
    int status = SIGKILL;
    for (int steps = 0; status == SIGKILL; steps += steps < 5 || steps > 1150 ? 1 : 130) {
        pid_t child = start_child();
        if (!child) {
            die_after(steps);
            open_with(path, HEAP_CREATE | HEAP_EMPTY);
            _exit(0);
        }
        status = child_status(child);
        struct heap *heap = open_with(path, 0);
        CHECK_EQ(count_blocks(heap), 0);
        allocate(heap, 64, 1, 0);
        CHECK_OK(heap_close(heap));
    }
    CHECK_EQ(status, 0);
}

static void a_failed_sync_stays_failed_for_everyone(const char *path)
{
    struct heap *heap = open_heap(path);
    struct heap *other = open_heap(path);
    uint64_t block = allocate(heap, 64, 1, 0);
    media_observer = fail_syncs;
    CHECK_ERROR(heap_sync_all(heap), EIO);
    media_observer = NULL;
    CHECK_ERROR(heap_persist(other, block, 64), EIO);
    CHECK_ERROR(free_block(other, block, 0), EIO);
    CHECK_CONTAINS(error_message(), "failed write or sync");
    CHECK_ERROR(heap_close(other), EIO);
    CHECK_ERROR(heap_close(heap), EIO);

    heap = open_heap(path);
    CHECK(is_filled(heap_base(heap) + block, 64, 1));
    CHECK_OK(free_block(heap, block, 0));
    CHECK_OK(heap_close(heap));
}

static void pins_are_shared_and_end_with_their_process(const char *path)
{
    enum { COUNT = 20000 };
    struct heap *heap = open_heap(path);
    struct heap *other = open_heap(path);
    CHECK_OK(heap_lock(other));
    for (uint64_t id = 1; id <= COUNT; id++)
        CHECK_OK(heap_pin(other, id));
    for (uint64_t id = 3; id <= COUNT; id += 3)
        CHECK_OK(heap_unpin(other, id));
    heap_unlock(other);

    CHECK_OK(heap_lock(heap));
    for (uint64_t id = 2; id <= COUNT; id += 2)
        CHECK_OK(heap_pin(heap, id));
    for (uint64_t id = 1; id <= COUNT; id++)
        CHECK_EQ(heap_pinners(heap, id),
                 (id % 2 ? 0 : PINNED_HERE) | (id % 3 ? PINNED_ELSEWHERE : 0));
    heap_unlock(heap);

    CHECK_OK(heap_close(other));
    CHECK_OK(heap_lock(heap));
    for (uint64_t id = 1; id <= COUNT; id++)
        CHECK_EQ(heap_pinners(heap, id), id % 2 ? 0 : PINNED_HERE);
    heap_unlock(heap);
    CHECK_OK(heap_close(heap));
}

static void the_heap_stays_within_every_opener_s_reach(const char *path)
{
    struct heap *heap = open_heap(path);
    CHECK_OK(setenv("NVHEAP_ADDRESS_SPACE", "1", 1));
    struct heap *narrow = open_heap(path);
    uint64_t offset;
    CHECK_ERROR(heap_reserve(heap, KIND_ANONYMOUS, 1024 * MIB, &offset), ENOMEM);
    CHECK_CONTAINS(error_message(), "NVHEAP_ADDRESS_SPACE");
    CHECK_OK(heap_close(narrow));
    CHECK_OK(heap_reserve(heap, KIND_ANONYMOUS, 1024 * MIB, &offset));
    CHECK_OK(heap_close(heap));
}

static const struct test_case cases[] = {
    TEST_CASE(a_small_commit_costs_one_sync_or_fence),
    TEST_CASE(a_deferred_change_is_seen_but_not_in_place),
    TEST_CASE(threads_share_their_syncs),
    TEST_CASE(a_limit_on_file_size_does_not_stop_applying_another_s_record),
    TEST_CASE(a_lack_of_descriptors_does_not_stop_applying_a_record),
    TEST_CASE(an_aborted_change_leaves_no_trace),
    TEST_CASE(a_reader_replays_privately_and_then_follows_a_writer),
    TEST_CASE(raw_stores_outlive_a_kill),
    TEST_CASE(raw_stores_outlive_a_kill_with_their_block_pending),
    TEST_CASE(finishing_a_dead_commit_undoes_no_later_one),
    TEST_CASE(a_survivor_finishes_a_death_at_any_step),
    TEST_CASE(the_next_opener_finishes_a_death_at_any_step),
    TEST_CASE(a_creator_can_die_at_any_step),
    TEST_CASE(a_failed_sync_stays_failed_for_everyone),
    TEST_CASE(pins_are_shared_and_end_with_their_process),
    TEST_CASE(the_heap_stays_within_every_opener_s_reach),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
