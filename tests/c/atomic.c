/* Atomic objects in the table: a commit's cost, deaths in mid-commit, and the library's view. */
#include <fcntl.h>
#include <limits.h>
#include <signal.h>

#include "cli/fsck/fsck.h"
#include "heap/media.h"
#include "lib/handle.h"
#include "objtable/atomic.h"
#include "objtable/stage.h"
#include "tests/c/heap_support.h"

#define SIZE (64 * BLOCK_SIZE)

/* The backing files of a new heap's first object, and of its first journal. */
enum { OBJECT_FILE = 1, JOURNAL_FILE };

static nvh_heap *heap;
static uint64_t id;

static void make(const char *path)
{
    struct object_info info;
    CHECK_OK(nvh_open(path, NVH_CREATE, &heap));
    CHECK_OK(objtable_create(heap->table, OBJECT_ROOT, "object",
                             &(struct object_spec){.mode = S_IFREG | 0600}, &info));
    id = info.id;
    CHECK_OK(objtable_resize(heap->table, id, SIZE, false, NULL));
    CHECK_OK(objtable_atomic_enable(heap->table, id, "1", 1, 0, false));
}

static int fill(char byte, size_t length)
{
    static char bytes[SIZE];
    memset(bytes, byte, length);
    return objtable_write(heap->table, id, bytes, length, 0);
}

/* Returns the one byte that the object is filled with. */
static char uniform(const char *bytes)
{
    CHECK(memcmp(bytes, bytes + 1, SIZE - 1) == 0);
    return bytes[0];
}

static char contents(void)
{
    static char bytes[SIZE + 1];
    CHECK_EQ(objtable_read(heap->table, id, bytes, sizeof bytes, 0), SIZE);
    return uniform(bytes);
}

static void small_commit_is_one_record_and_at_most_one_sync(const char *path)
{
    struct heap_usage before;
    struct heap_usage after;
    struct object_info info;
    make(path);
    CHECK_OK(objtable_stat(heap->table, id, &info));
    CHECK_OK(heap_file_expose(heap->heap, info.file)); /* as a direct user would have left it */
    CHECK_OK(objtable_stage_open(heap->table, id));
    CHECK_OK(heap_usage(heap->heap, &before));
    CHECK_OK(fill(1, STAGE_BYTES));
    CHECK_OK(objtable_stage_commit(heap->table, id));
    CHECK_OK(heap_usage(heap->heap, &after));
    CHECK_EQ(after.commits - before.commits, 1);
    CHECK_EQ(after.syncs - before.syncs, after.durability == DURABILITY_DISK);
    CHECK_OK(objtable_stage_close(heap->table, id));
    CHECK_OK(nvh_close(heap));
}

static void library_gets_a_pointer_only_on_a_read_only_heap(const char *path)
{
    nvh_heap *reader;
    void *data;
    make(path);
    CHECK_ERROR(nvh_lookup(heap, "object", &data, NULL), EPERM);
    CHECK_CONTAINS(nvh_errmsg(), "atomic");
    CHECK_ERROR(fill(1, 1), EBUSY);

    CHECK_OK(nvh_open(path, NVH_RDONLY, &reader));
    CHECK_OK(objtable_stage_open(heap->table, id));
    CHECK_ERROR(objtable_stage_open(heap->table, id), EBUSY);
    CHECK_ERROR(nvh_lookup(reader, "object", &data, NULL), EBUSY);
    CHECK_OK(fill(1, SIZE));
    CHECK_OK(objtable_stage_commit(heap->table, id));
    CHECK_OK(objtable_stage_close(heap->table, id));
    CHECK_OK(nvh_lookup(reader, "object", &data, NULL));
    CHECK_EQ(uniform(data), 1);
    CHECK_ERROR(objtable_stage_open(heap->table, id), EBUSY);
    CHECK_OK(nvh_close(reader));

    CHECK_OK(objtable_atomic_disable(heap->table, id));
    CHECK_OK(nvh_lookup(heap, "object", &data, NULL));
    CHECK_ERROR(objtable_atomic_enable(heap->table, id, "1", 1, 0, false), EBUSY);
    CHECK_OK(nvh_close(heap));
}

/* The mount asks so, to learn whether the kernel's cache has bytes that the object lacks. */
static void stage_that_refused_its_only_write_counts_as_changed(const char *path)
{
    make(path);
    CHECK_OK(objtable_stage_open(heap->table, id));
    CHECK_OK(objtable_protect(heap->table, id, &(struct protected_range){.length = SIZE}, 1, true));
    CHECK_OK(fill(0, BLOCK_SIZE));
    CHECK(!objtable_stage_changed(heap->table, id));
    CHECK_ERROR(fill(1, BLOCK_SIZE), EPERM);
    CHECK(objtable_stage_changed(heap->table, id));
    CHECK_ERROR(objtable_stage_commit(heap->table, id), EPERM);
    CHECK_OK(objtable_stage_close(heap->table, id));
    CHECK_OK(nvh_close(heap));
}

static int countdown;

static int die_at_zero(const struct media_event *event)
{
    if (event->operation != MEDIA_STORE && event->operation != MEDIA_FLUSH && !countdown--)
        raise(SIGKILL);
    return 0;
}

/* Returns whether it got to the end. */
static bool commit_in_child(char byte, int events)
{
    pid_t child = start_child();
    if (!child) {
        CHECK_OK(objtable_stage_open(heap->table, id));
        countdown = events;
        media_observer = die_at_zero;
        CHECK_OK(fill(byte, SIZE));
        CHECK_OK(objtable_stage_commit(heap->table, id));
        _exit(0);
    }
    int status = child_status(child);
    CHECK(status == 0 || status == SIGKILL);
    return status == 0;
}

/* The next to come is by turns a new writer and a sweep. */
static void whoever_comes_next_finishes_a_dead_writers_commit(const char *path)
{
    struct objtable_usage usage;
    char last = 0;
    bool finished = false;
    make(path);
    for (int turn = 1; !finished; turn++) {
        finished = commit_in_child((char)turn, turn / 2);
        CHECK_OK(heap_reap(heap->heap));
        char seen = contents();
        CHECK(seen == (char)turn || (seen == last && !finished));
        if (turn % 2) {
            CHECK_OK(objtable_stage_open(heap->table, id));
            CHECK_EQ(contents(), seen);
            CHECK_OK(objtable_stage_close(heap->table, id));
        }
        CHECK_OK(objtable_sweep(heap->table));
        CHECK_OK(objtable_usage(heap->table, &usage));
        CHECK_EQ(usage.objects, 2);
        CHECK_EQ(contents(), last = seen);
    }
    CHECK_OK(nvh_close(heap));
}

static int die_at_copy(const struct media_event *event)
{
    if (event->operation == MEDIA_WRITE && event->file == OBJECT_FILE)
        raise(SIGKILL);
    return 0;
}

/* Leaves a commit of ones that is all in its journal, and returns a descriptor of that. */
static int strand_commit(const char *path)
{
    pid_t child = start_child();
    if (!child) {
        make(path);
        CHECK_OK(objtable_stage_open(heap->table, id));
        CHECK_OK(fill(1, SIZE));
        media_observer = die_at_copy;
        _exit(objtable_stage_commit(heap->table, id));
    }
    await_child(child, SIGKILL);
    char name[PATH_MAX];
    snprintf(name, sizeof name, "%s/objects/%016x", path, JOURNAL_FILE);
    int fd = open(name, O_RDWR);
    CHECK(fd >= 0);
    id = OBJECT_ROOT + 1;
    return fd;
}

static void any_damage_to_a_journals_trailer_or_groups_is_reported(const char *path)
{
    struct fsck_result result;
    char byte;
    void *data;
    int fd = strand_commit(path);
    off_t end = lseek(fd, 0, SEEK_END);
    CHECK_EQ(end, SIZE + sizeof(struct journal_trailer) + sizeof(struct journal_group));

    CHECK_OK(nvh_open(path, NVH_RDONLY, &heap));
    for (off_t at = SIZE; at < end; at++) {
        char sound;
        CHECK_EQ(pread(fd, &sound, 1, at), 1);
        CHECK_EQ(pwrite(fd, &(char){(char)(sound ^ 1 << at % 8)}, 1, at), 1);
        CHECK_ERROR(objtable_read(heap->table, id, &byte, 1, 0), EUCLEAN);
        CHECK_EQ(pwrite(fd, &sound, 1, at), 1);
    }
    CHECK_OK(nvh_lookup(heap, "object", &data, NULL));
    CHECK(contents() == 1 && uniform(data) == 1);
    CHECK_OK(nvh_close(heap));
    CHECK(fsck_run(path, NULL, &result) == 0 && !result.problems);

    CHECK_OK(ftruncate(fd, end - 1));
    CHECK_OK(close(fd));
    CHECK_OK(nvh_open(path, 0, &heap));
    CHECK_ERROR(objtable_stage_open(heap->table, id), EUCLEAN);
    CHECK_OK(nvh_close(heap));
    CHECK(fsck_run(path, NULL, &result) == 0 && result.problems == 1);
    CHECK_CONTAINS(result.first, "journal");
}

static int failures;

static int fail_at_zero(const struct media_event *event)
{
    bool takes_space = event->operation == MEDIA_ALLOCATE ||
                       (event->operation == MEDIA_WRITE && event->file < OBJECT_ID_LIMIT &&
                        event->length < BLOCK_SIZE);
    if (!takes_space || countdown-- > 0)
        return 0;
    failures++;
    return -ENOSPC;
}

static void commit_that_lacks_space_changes_nothing_and_can_be_retried(const char *path)
{
    make(path);
    for (char turn = 1; turn == 1 || failures; turn++) {
        CHECK_OK(objtable_stage_open(heap->table, id));
        CHECK_OK(fill(turn, SIZE));
        countdown = turn / 2;
        failures = 0;
        media_observer = fail_at_zero;
        int err = objtable_stage_commit(heap->table, id);
        media_observer = NULL;
        CHECK_EQ(err, failures ? -ENOSPC : 0);
        if (turn % 2 == 0)
            CHECK_OK(objtable_stage_commit(heap->table, id));
        CHECK_OK(objtable_stage_close(heap->table, id));
        CHECK_EQ(contents(), err ? turn - turn % 2 : turn);
    }
    CHECK_OK(nvh_close(heap));
}

static void page_set_agrees_with_an_array(const char *path)
{
    (void)path;
    static bool members[5 * GROUP_PAGES];
    struct page_set set = {0};
    uint64_t dice = 1;
    for (int round = 0; round < 200; round++) {
        uint64_t page = next_random(&dice) % COUNT_OF(members);
        for (uint64_t left = next_random(&dice) % 200; left && page < COUNT_OF(members); left--) {
            CHECK_OK(page_set_add(&set, page));
            members[page++] = true;
        }
        if (round % 10 == 0) {
            page = next_random(&dice) % COUNT_OF(members);
            page_set_cut(&set, page);
            memset(members + page, 0, COUNT_OF(members) - page);
        }
        uint64_t at = 0;
        for (uint64_t first = 0, end; page_set_next(&set, UINT64_MAX, &first, &end); first = end)
            for (; at < end; at++)
                CHECK_EQ(members[at], at >= first);
        CHECK(!memchr(members + at, true, COUNT_OF(members) - at));
    }
    page_set_cut(&set, 0);
}

static const struct test_case cases[] = {
    TEST_CASE(small_commit_is_one_record_and_at_most_one_sync),
    TEST_CASE(library_gets_a_pointer_only_on_a_read_only_heap),
    TEST_CASE(stage_that_refused_its_only_write_counts_as_changed),
    TEST_CASE(whoever_comes_next_finishes_a_dead_writers_commit),
    TEST_CASE(commit_that_lacks_space_changes_nothing_and_can_be_retried),
    TEST_CASE(any_damage_to_a_journals_trailer_or_groups_is_reported),
    TEST_CASE(page_set_agrees_with_an_array),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
