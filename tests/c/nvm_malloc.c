/* Programs in the manner of nvm_malloc's users. */
#include <nvm_malloc.h>

#include "tests/c/library_support.h"

#define CHECK_ERRNO(statement, number)                                                             \
    do {                                                                                           \
        errno = 0;                                                                                 \
        statement;                                                                                 \
        CHECK_EQ(errno, number);                                                                   \
    } while (0)

struct queue {
    void *head, *tail;
};

struct job {
    void *next;
    long number;
};

static void enqueue(struct queue *queue, long number)
{
    struct job *job = nvm_reserve(sizeof *job);
    struct job *tail = nvm_abs(queue->tail);
    CHECK(job);
    *job = (struct job){.number = number};
    nvm_persist(job, sizeof *job);
    CHECK_ERRNO(nvm_activate(job, tail ? &tail->next : &queue->head, job, &queue->tail, job), 0);
}

static long dequeue(struct queue *queue)
{
    struct job *job = nvm_abs(queue->head);
    CHECK(job);
    long number = job->number;
    CHECK_ERRNO(
        nvm_free(job, &queue->head, nvm_abs(job->next), job->next ? NULL : &queue->tail, NULL), 0);
    return number;
}

static void a_queue_survives_its_process(const char *path)
{
    pid_t child = start_child();
    if (!child) {
        CHECK(nvm_initialize(path, 0));
        struct queue *queue = nvm_reserve_id("queue", sizeof *queue);
        CHECK(queue && !queue->head);
        nvm_activate_id("queue");
        for (long number = 0; number < 50; number++)
            enqueue(queue, number);
        CHECK(nvm_reserve(100) && nvm_reserve_id("never activated", 100));
        _exit(0);
    }
    CHECK_OK(child_status(child));

    void *base = nvm_initialize(path, 1);
    struct queue *queue = nvm_get_id("queue");
    CHECK(base && queue && !nvm_get_id("never activated"));
    CHECK(NVM_REL_TO_ABS(base, queue->head) == nvm_abs(queue->head));
    CHECK(NVM_ABS_TO_REL(base, queue) == (uintptr_t)nvm_rel(queue));
    for (long number = 0; number < 50; number++)
        CHECK_EQ(dequeue(queue), number);
    CHECK(!queue->head && !queue->tail);
    CHECK_ERRNO(nvm_free_id("queue"), 0);
    nvm_teardown();

    nvh_heap *heap = open_heap(path, 0);
    check_table_empty(heap);
    CHECK_EQ(count_blocks(heap, KIND_ANONYMOUS), 0);
    CHECK_OK(nvh_close(heap));
}

static void an_id_is_taken_from_its_reservation_until_it_is_freed(const char *path)
{
    CHECK(nvm_initialize(path, 1));
    CHECK(nvm_reserve_id("id", 10));
    CHECK_ERRNO(CHECK(!nvm_reserve_id("id", 10)), EEXIST);
    CHECK_ERRNO(CHECK(!nvm_get_id("id")), ENOENT);
    CHECK_ERRNO(nvm_free_id("id"), 0);
    CHECK_ERRNO(nvm_activate_id("id"), EINVAL);

    void *data = nvm_reserve_id("id", 3 * MIB);
    CHECK(data);
    fill(data, 3 * MIB, 1);
    CHECK_ERRNO(nvm_activate_id("id"), 0);
    CHECK(nvm_get_id("id") == data && filled(data, 3 * MIB, 1));
    CHECK_ERRNO(CHECK(!nvm_reserve_id("id", 10)), EEXIST);
    CHECK_ERRNO(nvm_free_id("id"), 0);
    CHECK_ERRNO(nvm_free_id("id"), ENOENT);
    nvm_teardown();
}

static void a_lost_race_for_an_id_keeps_both_blocks(const char *path)
{
    CHECK(nvm_initialize(path, 1));
    nvh_heap *rival = open_heap(path, 0);
    void *mine = nvm_reserve_id("id", 10);
    CHECK(mine);
    fill(mine, 10, 1);
    fill(create(rival, "id", 10, 0), 10, 2);
    CHECK_ERRNO(nvm_activate_id("id"), EEXIST);
    CHECK_OK(nvh_remove(rival, "id"));
    CHECK_ERRNO(nvm_activate_id("id"), 0);
    CHECK(filled(look_up(rival, "id", 10), 10, 1));
    CHECK_OK(nvh_close(rival));
    nvm_teardown();
}

static void any_string_is_an_id(const char *path)
{
    const char *const ids[] = {"user", "user/1", "user%2F1", "/", ".", ".."};
    const char *const names[] = {"user", "user%2F1", "user%252F1", "%2F", "%2E", "%2E%2E"};
    CHECK(nvm_initialize(path, 1));
    nvh_heap *heap = open_heap(path, 0);
    for (size_t i = 0; i < COUNT_OF(ids); i++) {
        CHECK(nvm_reserve_id(ids[i], i + 1));
        nvm_activate_id(ids[i]);
        look_up(heap, names[i], i + 1);
    }
    char id[NVH_NAME_MAX + 2] = "";
    CHECK(nvm_reserve_id(memset(id, 'x', NVH_NAME_MAX), 1));
    CHECK_ERRNO(CHECK(!nvm_reserve_id(memset(id, 'x', NVH_NAME_MAX + 1), 1)), ENAMETOOLONG);
    CHECK_OK(nvh_close(heap));
    nvm_teardown();
}

static void starting_empty_discards_only_an_unused_heap(const char *path)
{
    nvh_heap *user = open_heap(path, NVH_CREATE);
    create(user, "old", MIB, 0);
    CHECK_ERRNO(CHECK(!nvm_initialize(path, 0)), EBUSY);
    CHECK_OK(nvh_close(user));

    void *base = nvm_initialize(path, 1);
    CHECK(base && nvm_initialize(path, 0) == base && nvm_get_id("old"));
    nvm_teardown();
    CHECK(nvm_initialize(path, 0) && !nvm_get_id("old"));
    nvm_teardown();
}

static void misuse_sets_errno_and_does_no_harm(const char *path)
{
    int on_stack;
    CHECK_ERRNO(CHECK(!nvm_reserve(8)), EINVAL);
    CHECK_CONTAINS(nvh_errmsg(), "nvm_initialize");
    CHECK_ERRNO(CHECK(!nvm_reserve_id("id", 8) && !nvm_get_id("id")), EINVAL);
    CHECK_ERRNO(nvm_free(&on_stack, NULL, NULL, NULL, NULL), EINVAL);
    CHECK_ERRNO(CHECK(!nvm_initialize(NULL, 1)), EINVAL);
    CHECK_ERRNO(CHECK(!nvm_abs(NULL) && !nvm_rel(NULL)), 0);
    CHECK_ERRNO(nvm_teardown(), 0);

    CHECK_ERRNO(CHECK(nvm_initialize(path, 1)), 0);
    CHECK_ERRNO(CHECK(!nvm_reserve_id("", 8) && !nvm_reserve_id(NULL, 8)), EINVAL);
    CHECK_ERRNO(CHECK(!nvm_reserve_id("id", UINT64_MAX)), EFBIG);
    CHECK_ERRNO(CHECK(!nvm_rel(&on_stack)), EINVAL);
    CHECK_ERRNO(nvm_persist(&on_stack, 1), EINVAL);
    void *block = nvm_reserve(8);
    CHECK_ERRNO(nvm_free(block, NULL, NULL, NULL, NULL), 0);
    CHECK_ERRNO(nvm_free(block, NULL, NULL, NULL, NULL), EINVAL);
    CHECK_ERRNO(nvm_activate(block, NULL, NULL, NULL, NULL), EINVAL);
    nvm_teardown();
}

static void a_child_does_not_inherit_reserved_ids(const char *path)
{
    CHECK(nvm_initialize(path, 1) && nvm_reserve_id("id", 8));
    pid_t child = start_child();
    if (!child) {
        CHECK_ERRNO(nvm_activate_id("id"), EINVAL);
        CHECK(nvm_reserve_id("id", 8));
        nvm_teardown();
        _exit(0);
    }
    CHECK_OK(child_status(child));
    CHECK_ERRNO(nvm_activate_id("id"), 0);
    nvm_teardown();
}

static const struct test_case cases[] = {
    TEST_CASE(a_queue_survives_its_process),
    TEST_CASE(an_id_is_taken_from_its_reservation_until_it_is_freed),
    TEST_CASE(a_lost_race_for_an_id_keeps_both_blocks),
    TEST_CASE(any_string_is_an_id),
    TEST_CASE(starting_empty_discards_only_an_unused_heap),
    TEST_CASE(misuse_sets_errno_and_does_no_harm),
    TEST_CASE(a_child_does_not_inherit_reserved_ids),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
