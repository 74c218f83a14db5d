/* Safe pointers, one behaviour at a time. */
#include <limits.h>
#include <pthread.h>

#include "cli/fsck/fsck.h"
#include "tests/c/safe_support.h"
#include "tx/tx.h"

static const struct nvh_type byte_type = {"byte", 1, NULL, 0};
static const struct nvh_type slot_type = {"slot", sizeof(nvh_strong),
                                          &(const struct nvh_field){.offset = 0, .count = 1}, 1};

static struct item *first, *second;
static void *found;

static int link_body(nvh_tx *tx, void *target)
{
    return nvh_safe_set(tx, &first->next, target);
}

static int watch_body(nvh_tx *tx, void *target)
{
    return nvh_safe_set_weak(tx, &first->other, target);
}

static int hold_body(nvh_tx *tx, void *object)
{
    return nvh_safe_hold(tx, object);
}

static int watched_body(nvh_tx *tx, void *item)
{
    return nvh_safe_get_weak(tx, &((struct item *)item)->other, &found);
}

static void *watched(void)
{
    CHECK_OK(nvh_transact(heap, watched_body, first));
    return found;
}

/* Two items with a root each, of which the first has a weak pointer to the second. */
static void open_pair(const char *path)
{
    open_items(path, NVH_CREATE);
    CHECK_OK(nvh_safe_register(heap, &byte_type));
    CHECK_OK(nvh_safe_register(heap, &slot_type));
    first = grow("first", 1);
    second = grow("second", 1);
    CHECK_OK(nvh_transact(heap, watch_body, second));
}

static void close_with(uint64_t objects)
{
    CHECK_EQ(count_objects(heap), objects);
    CHECK_OK(nvh_close(heap));
}

static void refused(int result, int number, const char *words_of_it)
{
    CHECK_ERROR(result, number);
    CHECK_CONTAINS(nvh_errmsg(), words_of_it);
}

/* ---- Types */

static int register_as(size_t size, struct nvh_field one, struct nvh_field other)
{
    return nvh_safe_register(heap,
                             &(struct nvh_type){"item", size, (struct nvh_field[]){one, other}, 2});
}

static void a_type_is_checked_against_the_heaps(const char *path)
{
    struct nvh_field strong = item_fields[0], weak = item_fields[1];
    open_items(path, NVH_CREATE);
    for (unsigned flags = 0; flags <= NVH_RDONLY; flags += NVH_RDONLY) {
        CHECK_OK(nvh_close(heap));
        CHECK_OK(nvh_open(path, flags, &heap));
        refused(register_as(40, strong, weak), EPROTOTYPE, "the heap's has 32");
        refused(register_as(32, (struct nvh_field){0, 1, 0, "item"}, weak), EPROTOTYPE, "offset 0");
        refused(register_as(32, (struct nvh_field){8, 1, 0, NULL}, weak), EPROTOTYPE, "offset 8");
        refused(register_as(32, strong, (struct nvh_field){16, 1, 0, "item"}), EPROTOTYPE, "16");
        refused(nvh_transact(heap, grow_body, &(struct growth){"a", 1, NULL}), EINVAL, "register");
        CHECK_OK(register_as(32, weak, strong));
    }
    refused(nvh_safe_register(heap, &byte_type), EROFS, "no type \"byte\"");
    refused(nvh_transact(heap, grow_body, &(struct growth){"a", 1, NULL}), EROFS, "read-only");
    close_with(0);
}

static int register_body(nvh_tx *tx, void *unused)
{
    (void)unused;
    return nvh_safe_register(nvh_tx_heap(tx), &item_type);
}

static void an_impossible_type_is_refused(const char *path)
{
    struct nvh_field weak = item_fields[1];
    char name[NVH_NAME_MAX + 2] = {0};
    CHECK_OK(nvh_open(path, NVH_CREATE, &heap));
    refused(register_as(32, (struct nvh_field){24, 1, 0, NULL}, weak), EINVAL, "overlap");
    refused(register_as(32, (struct nvh_field){4, 1, 0, NULL}, weak), EINVAL, "aligned");
    refused(register_as(32, (struct nvh_field){8, 1, 2, NULL}, weak), EINVAL, "flags");
    refused(register_as(36, item_fields[0], weak), EINVAL, "aligned");
    refused(register_as(24, item_fields[0], weak), EINVAL, "outside");
    refused(register_as(32, (struct nvh_field){SIZE_MAX - 7, 1, 0, NULL}, weak), EINVAL, "outside");
    refused(register_as(1 << 20, (struct nvh_field){32, 4096, 0, NULL}, weak), E2BIG, "4096");
    refused(register_as(0, weak, weak), EINVAL, "size");
    refused(nvh_safe_register(heap, &(struct nvh_type){.size = 1}), EINVAL, "needs a name");
    memset(name, 'n', NVH_NAME_MAX + 1);
    refused(nvh_safe_register(heap, &(struct nvh_type){name, 1, NULL, 0}), ENAMETOOLONG, "255");
    refused(nvh_transact(heap, register_body, NULL), EBUSY, "within a transaction");
    CHECK_EQ(tally_of(heap).states[TYPED_TYPE], 0);
    CHECK_OK(register_as(1 << 20, (struct nvh_field){32, 4095, 0, NULL}, weak));
    close_with(0);
}

/* ---- Refusals */

static int link_bytes_body(nvh_tx *tx, void *weak)
{
    TRY(nvh_safe_new(tx, &byte_type, 32, &found));
    return weak ? watch_body(tx, found) : link_body(tx, found);
}

static int root_body(nvh_tx *tx, void *target)
{
    return nvh_safe_set_root(tx, "root", target);
}

static int root_as_bytes_body(nvh_tx *tx, void *name)
{
    return nvh_safe_get_root(tx, name, &byte_type, &found);
}

static void only_an_object_of_this_heap_and_the_right_type_can_be_pointed_to(const char *path)
{
    char other_path[PATH_MAX];
    snprintf(other_path, sizeof other_path, "%s.other", path);
    open_pair(other_path);
    nvh_heap *other = heap;
    void *foreign = second, *block, *named, *volatile_memory = calloc(1, sizeof(struct item));
    open_pair(path);
    CHECK_OK(nvh_reserve(heap, 64, &block));
    CHECK_OK(nvh_create(heap, "named", 64, NVH_MAPPABLE, &named));
    void *destroyed = grow("gone", 1);
    unroot("gone");

    void *wrong[] = {volatile_memory, other_path, foreign, named, block, &second->next, destroyed};
    int (*const bodies[])(nvh_tx *, void *) = {link_body, watch_body, root_body, hold_body};
    for (size_t i = 0; i < COUNT_OF(wrong); i++)
        for (size_t j = 0; j < COUNT_OF(bodies); j++)
            refused(nvh_transact(heap, bodies[j], wrong[i]), EINVAL,
                    i < 4 ? "volatile memory, another heap" : "not the start of a typed object");
    refused(nvh_transact(heap, link_bytes_body, NULL), EPROTOTYPE, "\"byte\", where \"item\"");
    refused(nvh_transact(heap, link_bytes_body, first), EPROTOTYPE, "byte");
    refused(nvh_transact(heap, root_as_bytes_body, (void *)"first"), EPROTOTYPE, "\"item\", where");
    CHECK(watched() == second && !first->next.offset);
    free(volatile_memory);
    CHECK_OK(nvh_close(other));
    close_with(2);
}

static int set_field_body(nvh_tx *tx, void *field)
{
    (void)nvh_safe_set(tx, field, second);
    return 0; /* the error sticks */
}

static int get_field_body(nvh_tx *tx, void *field)
{
    return nvh_safe_get(tx, field, &found);
}

static int free_body(nvh_tx *tx, void *block)
{
    return nvh_tx_free(tx, block);
}

static void only_a_pointer_field_takes_a_pointer(const char *path)
{
    nvh_strong local;
    open_pair(path);
    void *block = word_at(heap->heap, allocate(heap->heap, 64, 0, 0));
    char *prefix = (char *)first - PREFIX_SIZE;
    refused(nvh_transact(heap, set_field_body, &local), EINVAL, "not in a typed object");
    refused(nvh_transact(heap, set_field_body, block), EINVAL, "not in a typed object");
    refused(nvh_transact(heap, set_field_body, prefix), EINVAL, "not within");
    refused(nvh_transact(heap, set_field_body, &first->value), EINVAL, "no strong pointer");
    refused(nvh_transact(heap, set_field_body, &first->other), EINVAL, "no strong pointer");
    refused(nvh_transact(heap, get_field_body, &first->value), EINVAL, "no strong pointer");
    refused(nvh_free(heap, prefix, NULL, NULL, NULL, NULL), EINVAL, "last reference");
    CHECK_ERROR(nvh_free(heap, block, &first->next.offset, NULL, NULL, NULL), EINVAL);
    CHECK_ERROR(nvh_transact(heap, free_body, prefix), EINVAL);
    CHECK_ERROR(nvh_transact(heap, free_body, first), EINVAL);
    CHECK_ERROR(nvh_safe_set(NULL, &first->next, second), EBADF);
    close_with(2);
}

struct padded {
    char before[8];
    nvh_strong pointer;
    char after[8];
};

static const struct nvh_field padded_fields[] = {NVH_STRONG(struct padded, pointer, NULL)};
static const struct nvh_type padded_type = {"padded", sizeof(struct padded), padded_fields, 1};

static int padded_body(nvh_tx *tx, void *unused)
{
    (void)unused;
    TRY(nvh_safe_new(tx, &padded_type, 3, &found));
    return nvh_safe_set_root(tx, "padded", found);
}

static int write_body(nvh_tx *tx, void *range)
{
    static const char zeros[128];
    const int *ends = range;
    TRY(nvh_tx_write(tx, (char *)found + ends[0], zeros, ends[1] - ends[0]));
    return ABORTED;
}

static void a_write_reaches_plain_fields_and_nothing_else(const char *path)
{
    CHECK_OK(nvh_open(path, NVH_CREATE, &heap));
    CHECK_OK(nvh_safe_register(heap, &padded_type));
    CHECK_OK(nvh_transact(heap, padded_body, NULL));
    for (int start = -(int)PREFIX_SIZE; start < 96; start++) {
        bool plain = true;
        for (int last = start; last < 96; last++) {
            plain = plain && last >= 0 && last < 72 && last % 24 / 8 != 1;
            CHECK_EQ(nvh_transact(heap, write_body, (int[]){start, last + 1}),
                     plain ? ABORTED : -EINVAL);
        }
    }
    close_with(1);
}

/* ---- Lifetimes */

static void a_weak_pointer_stays_null_when_its_place_is_used_again(const char *path)
{
    open_pair(path);
    CHECK(watched() == second);
    uint64_t commits = usage_of(heap->heap).commits;
    unroot("second");
    CHECK_EQ(usage_of(heap->heap).commits, commits + 1);
    CHECK(!watched());
    uint64_t made = 1;
    for (CHECK_OK(usleep(300000)); grow("others", 1) != second; made++)
        CHECK(made < 2000 && usleep(1000) == 0);
    CHECK(!watched());
    close_with(1 + made);
}

/* Of every hundredth slot, four in five get a short list, and the fifth shares the second item. */
static int fill_slots_body(nvh_tx *tx, void *count)
{
    nvh_strong *slots;
    TRY(nvh_safe_new(tx, &slot_type, 600000, (void **)&slots));
    for (size_t i = 0; i < *(size_t *)count; i++) {
        struct item *list = NULL;
        TRY(prepend(tx, &list, 1 + i % 3));
        TRY(nvh_safe_set(tx, &slots[599999 - i * 100], i % 5 ? list : second));
    }
    return nvh_safe_set_root(tx, "slots", slots);
}

static void a_program_destroys_a_huge_array_of_a_type_that_it_does_not_know(const char *path)
{
    open_pair(path);
    CHECK_OK(nvh_transact(heap, fill_slots_body, &(size_t){3000}));
    close_with(2 + 1 + 4800);
    CHECK_OK(nvh_open(path, 0, &heap));
    unroot("slots");
    CHECK_EQ(count_objects(heap), 2);
    unroot("second");
    close_with(1);
}

static void holds_are_counted_and_write_nothing(const char *path)
{
    open_pair(path);
    struct heap_usage before = usage_of(heap->heap);
    CHECK_OK(nvh_transact(heap, hold_body, second));
    CHECK_OK(nvh_transact(heap, hold_body, second));
    CHECK_EQ(usage_of(heap->heap).syncs, before.syncs);
    CHECK_EQ(usage_of(heap->heap).commits, before.commits);
    unroot("second");
    CHECK_OK(nvh_safe_release(heap, second));
    CHECK(watched() == second);
    CHECK_OK(nvh_safe_release(heap, second));
    CHECK(!watched());
    refused(nvh_safe_release(heap, second), EINVAL, "holds");
    close_with(1);
}

static void a_release_stands_though_its_destruction_fails(const char *path)
{
    CHECK_OK(setenv("NVHEAP_DURABILITY", "disk", 1));
    open_pair(path);
    CHECK_OK(nvh_transact(heap, hold_body, second));
    unroot("second");
    media_observer = fail_syncs;
    CHECK_OK(nvh_safe_release(heap, second));
    media_observer = NULL;
    CHECK_ERROR(nvh_close(heap), EIO);
    open_items(path, 0);
    close_with(1);
}

static pid_t start_holder(const char *path, unsigned flags, void *object)
{
    uint64_t offset = handle_offset(heap, object);
    pid_t child = start_child();
    if (!child) {
        CHECK_ERROR(nvh_safe_release(heap, object), EINVAL);
        open_items(path, flags);
        CHECK_OK(nvh_transact(heap, hold_body, heap->base + offset));
        raise(SIGSTOP);
        _exit(0);
    }
    int status;
    CHECK(waitpid(child, &status, WUNTRACED) == child && WIFSTOPPED(status));
    return child;
}

static void a_hold_ends_with_its_process(const char *path)
{
    open_pair(path);
    CHECK_OK(nvh_transact(heap, hold_body, second));
    pid_t child = start_holder(path, NVH_RDONLY, second);
    unroot("second");
    CHECK_OK(nvh_safe_release(heap, second));
    CHECK_OK(nvh_safe_collect(heap));
    CHECK(watched() == second);
    kill_child(child);
    CHECK_OK(nvh_safe_collect(heap));
    CHECK(!watched());

    kill_child(start_holder(path, 0, first));
    unroot("first");
    close_with(0);
}

static int make_garbage_body(nvh_tx *tx, void *unused)
{
    (void)unused;
    return nvh_safe_new(tx, &byte_type, 1, &found);
}

static void what_the_dead_held_goes_without_being_asked_for(const char *path)
{
    open_pair(path);
    pid_t child = start_holder(path, 0, second);
    unroot("second");
    kill_child(child);
    for (int turns = 0; watched(); turns++)
        CHECK(turns < 5000 && nvh_transact_relaxed(heap, make_garbage_body, NULL, NULL) == 0);
    close_with(1);
}

static void *hold_second(void *unused)
{
    CHECK_OK(nvh_transact(heap, hold_body, second));
    return unused;
}

static int hold_from_another_thread(nvh_tx *tx, uint64_t unused)
{
    (void)tx, (void)unused;
    pthread_t thread;
    CHECK_OK(pthread_create(&thread, NULL, hold_second, NULL));
    return pthread_join(thread, NULL);
}

/* The extra step comes after the one that finds no hold and frees the object. */
static int overtaken_body(nvh_tx *tx, void *runs)
{
    TRY(nvh_safe_set_root(tx, "second", NULL));
    return ++*(int *)runs == 1 ? tx_before_commit(tx, hold_from_another_thread, 0) : 0;
}

static void threads_cannot_free_what_is_held_just_before_the_commit(const char *path)
{
    int runs = 0;
    open_pair(path);
    CHECK_OK(nvh_transact(heap, overtaken_body, &runs));
    CHECK_EQ(runs, 2);
    CHECK(watched() == second);
    CHECK_OK(nvh_safe_release(heap, second));
    close_with(1);
}

static void a_cycle_that_a_process_holds_is_no_problem(const char *path)
{
    struct fsck_result result;
    open_pair(path);
    CHECK_OK(nvh_transact(heap, link_body, first));
    CHECK_OK(nvh_transact(heap, hold_body, first));
    unroot("first");
    CHECK(fsck_run(path, NULL, &result) == 0 && !result.problems);
    CHECK_OK(nvh_safe_release(heap, first));
    CHECK_OK(fsck_run(path, NULL, &result));
    CHECK_CONTAINS(result.first, "cycle");
    CHECK_OK(nvh_transact(heap, link_body, NULL));
    close_with(1);
}

static void objects_come_and_go_while_metadata_is_protected(const char *path)
{
    open_pair(path);
    CHECK_OK(nvh_protect_metadata(heap));
    CHECK_EQ(grow("first", 300)->value, 301);
    unroot("first");
    close_with(1);
}

static const struct test_case cases[] = {
    TEST_CASE(a_type_is_checked_against_the_heaps),
    TEST_CASE(an_impossible_type_is_refused),
    TEST_CASE(only_an_object_of_this_heap_and_the_right_type_can_be_pointed_to),
    TEST_CASE(only_a_pointer_field_takes_a_pointer),
    TEST_CASE(a_write_reaches_plain_fields_and_nothing_else),
    TEST_CASE(a_weak_pointer_stays_null_when_its_place_is_used_again),
    TEST_CASE(a_program_destroys_a_huge_array_of_a_type_that_it_does_not_know),
    TEST_CASE(holds_are_counted_and_write_nothing),
    TEST_CASE(a_release_stands_though_its_destruction_fails),
    TEST_CASE(a_hold_ends_with_its_process),
    TEST_CASE(what_the_dead_held_goes_without_being_asked_for),
    TEST_CASE(threads_cannot_free_what_is_held_just_before_the_commit),
    TEST_CASE(a_cycle_that_a_process_holds_is_no_problem),
    TEST_CASE(objects_come_and_go_while_metadata_is_protected),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
