/* nvheap/objects.h, NVH_KEEP_PINS and nvh_is_map. */
#include "tests/c/library_support.h"

static const unsigned homes[] = {NVH_PACKED, NVH_MAPPABLE};

static uint32_t flags_of(nvh_heap *heap, const void *data)
{
    struct nvh_entry entry;
    memset(&entry, 0xff, sizeof entry);
    CHECK_OK(nvh_describe(heap, data, &entry));
    for (size_t i = 0; i < COUNT_OF(entry.reserved); i++)
        CHECK_EQ(entry.reserved[i], 0);
    return entry.flags;
}

static void release_last(nvh_heap *heap, void *data)
{
    CHECK_OK(nvh_release(heap, data));
    CHECK_ERROR(nvh_release(heap, data), EINVAL);
}

static void stat_describes_a_name_and_fixes_nothing(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    struct nvh_entry entry;
    write_file(heap, "file", 100, 1);
    CHECK_OK(nvh_stat(heap, "file", &entry));
    CHECK(entry.size == 100 && S_ISREG(entry.mode) && entry.flags == NVH_PACKED);
    CHECK(!(describe(heap, "file").flags & OBJECT_FIXED));

    create(heap, "directory/object", 5, NVH_MAPPABLE);
    CHECK_OK(nvh_stat(heap, "directory/object", &entry));
    CHECK(strcmp(entry.name, "object") == 0 && entry.size == 5 && entry.flags == NVH_MAPPABLE);
    CHECK_OK(nvh_stat(heap, "directory", &entry));
    CHECK(S_ISDIR(entry.mode) && entry.size == 1);
    CHECK_ERROR(nvh_stat(heap, "absent", &entry), ENOENT);
    CHECK_ERROR(nvh_stat(heap, "file/below", &entry), ENOTDIR);
    CHECK_ERROR(nvh_stat(heap, "directory//object", &entry), EINVAL);
    CHECK_ERROR(nvh_stat(heap, NULL, &entry), EINVAL);
    CHECK_OK(nvh_close(heap));
}

static void a_mapping_that_cannot_be_stored_to_is_described_as_sealed(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    char *data = create(heap, "object", 100, NVH_MAPPABLE);
    CHECK_EQ(flags_of(heap, data), NVH_MAPPABLE);
    CHECK_ERROR(nvh_describe(heap, data + 1, &(struct nvh_entry){0}), EINVAL);
    release_last(heap, data);

    uint64_t id = describe(heap, "object").id;
    CHECK_OK(objtable_seal(heap->table, id));
    data = look_up(heap, "object", 100);
    CHECK_EQ(flags_of(heap, data), NVH_MAPPABLE | NVH_SEALED);
    CHECK_OK(objtable_unseal(heap->table, id));
    CHECK_EQ(flags_of(heap, data), NVH_MAPPABLE | NVH_SEALED);
    release_last(heap, data);
    CHECK_EQ(flags_of(heap, look_up(heap, "object", 100)), NVH_MAPPABLE);
    CHECK_OK(nvh_close(heap));
}

static void primitives_refuse_to_store_to_a_sealed_mapping(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    nvh_log *log;
    void *original, *copy;
    size_t size;
    CHECK_OK(nvh_log_open(heap, "original", 4096, NVH_CREATE, &log));
    CHECK_OK(nvh_log_close(log));
    CHECK_OK(nvh_lookup(heap, "original", &original, &size));
    CHECK_OK(nvh_create(heap, "copy", size, NVH_MAPPABLE, &copy));
    memcpy(copy, original, size);
    release_last(heap, copy);
    CHECK_OK(objtable_seal(heap->table, describe(heap, "copy").id));

    CHECK_ERROR(nvh_store_through(heap, look_up(heap, "copy", size), "x", 1), EPERM);
    CHECK_ERROR(nvh_log_open(heap, "copy", 0, 0, &log), EPERM);
    CHECK_OK(nvh_close(heap));

    heap = open_heap(path, NVH_RDONLY);
    CHECK_OK(nvh_log_open(heap, "copy", 0, 0, &log));
    CHECK_OK(nvh_log_close(log));
    CHECK_OK(nvh_close(heap));
}

static void an_open_log_outlasts_the_handles_own_removal(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    nvh_log *log;
    struct object_info info;
    CHECK_OK(nvh_log_open(heap, "log", 4096, NVH_CREATE, &log));
    uint64_t id = describe(heap, "log").id;
    CHECK_OK(nvh_remove(heap, "log"));
    CHECK_OK(objtable_stat(heap->table, id, &info));
    CHECK_OK(nvh_log_append(log, "record", 6, NULL));
    CHECK_OK(nvh_log_close(log));
    check_table_empty(heap);
    CHECK_OK(nvh_close(heap));
}

static int remove_object(nvh_tx *tx, void *name)
{
    return nvh_tx_remove(tx, name);
}

static void kept_pins_outlast_the_handles_own_removal(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE | NVH_KEEP_PINS);
    for (unsigned i = 0; i < 4; i++) {
        void *data = create(heap, "object", 5000, homes[i % 2]);
        fill(data, 5000, i);
        CHECK_OK(i < 2 ? nvh_remove(heap, "object")
                       : nvh_transact(heap, remove_object, (char[]){"object"}));
        CHECK_EQ(flags_of(heap, data), homes[i % 2] | NVH_NAMELESS);
        CHECK(filled(data, 5000, i));
        release_last(heap, data);
        check_table_empty(heap);
    }
    CHECK_OK(nvh_close(heap));
}

static int destroy_map(nvh_tx *tx, void *result)
{
    CHECK_OK(nvh_map_destroy(nvh_tx_heap(tx), "map"));
    return *(int *)result;
}

static void destroying_a_container_leaves_just_the_kept_pins(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE | NVH_KEEP_PINS);
    for (int joined = 0; joined < 2; joined++) {
        nvh_map *map;
        CHECK_OK(nvh_map_open(heap, "map", NVH_CREATE, &map));
        CHECK_EQ(nvh_transact(heap, destroy_map, &(int){7}), 7);
        CHECK_OK(nvh_map_put(heap, map, "key", 3, "value", 5, 0));
        CHECK_OK(joined ? nvh_transact(heap, destroy_map, &(int){0})
                        : nvh_map_destroy(heap, "map"));
        CHECK_ERROR(nvh_map_put(heap, map, "key", 3, "value", 5, 0), EINVAL);
        release_last(heap, map);
        check_table_empty(heap);
    }
    CHECK_OK(nvh_close(heap));
}

static void a_container_is_told_from_its_copy_and_from_the_other_kind(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    nvh_map *map;
    nvh_tree *tree;
    CHECK_OK(nvh_map_open(heap, "map", NVH_CREATE, &map));
    CHECK_OK(nvh_tree_open(heap, "tree", NVH_CREATE, &tree));
    CHECK(nvh_is_map(heap, map) == 1 && nvh_is_tree(heap, tree) == 1);
    CHECK(nvh_is_map(heap, tree) == 0 && nvh_is_tree(heap, map) == 0);
    void *copy = create(heap, "copy", NVH_CONTAINER_SIZE, 0);
    memcpy(copy, map, NVH_CONTAINER_SIZE);
    CHECK_EQ(nvh_is_map(heap, copy), 0);
    CHECK_EQ(nvh_is_map(heap, create(heap, "tiny", 1, NVH_MAPPABLE)), 0);
    CHECK_ERROR(nvh_is_map(heap, path), EINVAL);
    CHECK_OK(nvh_close(heap));
}

struct making {
    unsigned home;
    int result;
    void *data;
};

static int make_labelled(nvh_tx *tx, void *argument)
{
    struct making *making = argument;
    nvh_heap *heap = nvh_tx_heap(tx);
    CHECK_OK(nvh_tx_create(tx, "object", 100, making->home, &making->data));
    CHECK_OK(nvh_attribute_set(heap, making->data, "user.label", "mine", 4, 0));
    CHECK_OK(nvh_retain(heap, making->data));
    if (making->result == SIGKILL)
        raise(SIGKILL);
    return making->result;
}

static void a_retained_pin_outlasts_an_abort(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    for (unsigned i = 0; i < COUNT_OF(homes); i++) {
        struct making making = {homes[i], 1, NULL};
        CHECK_EQ(nvh_transact(heap, make_labelled, &making), 1);
        CHECK_EQ(flags_of(heap, making.data), homes[i] | NVH_NAMELESS);
        fill(making.data, 100, 1);
        release_last(heap, making.data);
        CHECK_ERROR(nvh_retain(heap, making.data), EINVAL);
        check_table_empty(heap);
    }
    CHECK_OK(nvh_close(heap));
}

static void an_object_appears_with_its_attributes_or_not_at_all(const char *path)
{
    for (unsigned i = 0; i < COUNT_OF(homes); i++) {
        pid_t child = start_child();
        if (!child)
            _exit(nvh_transact(open_heap(path, NVH_CREATE), make_labelled,
                               &(struct making){homes[i], SIGKILL, NULL}));
        await_child(child, SIGKILL);
        nvh_heap *heap = open_heap(path, 0);
        check_table_empty(heap);

        char value[4];
        CHECK_OK(nvh_transact(heap, make_labelled, &(struct making){homes[i], 0, NULL}));
        nvh_heap *reader = open_heap(path, NVH_RDONLY | NVH_KEEP_PINS);
        void *data = look_up(reader, "object", 100);
        CHECK_OK(nvh_attribute_get(reader, data, "user.label", value, sizeof value, NULL));
        CHECK(memcmp(value, "mine", 4) == 0);
        CHECK_ERROR(nvh_attribute_set(reader, data, "user.label", "", 0, 0), EROFS);
        CHECK_ERROR(nvh_attribute_remove(reader, data, "user.label"), EROFS);
        CHECK_OK(nvh_close(reader));
        CHECK_OK(nvh_remove(heap, "object"));
        CHECK_OK(nvh_close(heap));
    }
}

static int add_length(const char *name, void *total)
{
    *(size_t *)total += strlen(name);
    return 0;
}

static int stop(const char *name, void *argument)
{
    (void)name, (void)argument;
    return 5;
}

static void attributes_are_set_read_listed_and_removed(const char *path)
{
    static char big[NVH_ATTRIBUTE_MAX + 1];
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    void *data = create(heap, "object", 1, 0);
    size_t size = 0, total = 0;
    fill(big, sizeof big, 3);
    CHECK_ERROR(nvh_attribute_get(heap, data, "user.big", NULL, 0, &size), ENODATA);
    CHECK_ERROR(nvh_attribute_set(heap, data, "user.big", big, sizeof big, 0), E2BIG);
    CHECK_OK(nvh_attribute_set(heap, data, "user.big", big, NVH_ATTRIBUTE_MAX, NVH_ATTRIBUTE_NEW));
    CHECK_ERROR(nvh_attribute_set(heap, data, "user.big", big, 1, NVH_ATTRIBUTE_NEW), EEXIST);
    CHECK_OK(nvh_attribute_set(heap, data, "user.empty", NULL, 0, 0));
    CHECK_OK(objtable_setxattr(heap->table, describe(heap, "object").id, "other.x", "", 0, 0));

    memset(big, 0, sizeof big);
    for (size_t capacity = 0; capacity < 2; capacity++, size = 0) {
        CHECK_ERROR(nvh_attribute_get(heap, data, "user.big", big, capacity, &size), ERANGE);
        CHECK_EQ(size, NVH_ATTRIBUTE_MAX);
    }
    CHECK_OK(nvh_attribute_get(heap, data, "user.big", big, sizeof big, &size));
    CHECK(size == NVH_ATTRIBUTE_MAX && filled(big, size, 3));
    CHECK_OK(nvh_attribute_get(heap, data, "user.empty", big, 0, &size));
    CHECK_EQ(size, 0);

    CHECK_OK(nvh_attribute_list(heap, data, add_length, &total));
    CHECK_EQ(total, strlen("user.biguser.empty"));
    CHECK_EQ(nvh_attribute_list(heap, data, stop, NULL), 5);
    CHECK_OK(nvh_attribute_remove(heap, data, "user.big"));
    CHECK_ERROR(nvh_attribute_remove(heap, data, "user.big"), ENODATA);
    CHECK_OK(nvh_close(heap));
}

static void attributes_that_are_not_the_programs_are_refused(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    char *data = create(heap, "object", 2, NVH_MAPPABLE);
    char name[NVH_NAME_MAX + 2] = "user.";
    memset(name + 5, 'x', NVH_NAME_MAX - 4);
    CHECK_ERROR(nvh_attribute_set(heap, data, name, "", 0, 0), ENAMETOOLONG);
    CHECK_ERROR(nvh_attribute_get(heap, data, name, data, 2, NULL), ENAMETOOLONG);
    CHECK_ERROR(nvh_attribute_set(heap, data, "nvheap.protection", "", 0, 0), EOPNOTSUPP);
    CHECK_ERROR(nvh_attribute_set(heap, data, "user.nvheap.atomic", "1", 1, 0), EPERM);
    CHECK_ERROR(nvh_attribute_set(heap, data, "user.a", "", 0, NVH_CREATE), EINVAL);
    CHECK_ERROR(nvh_attribute_set(heap, data, "user.a", NULL, 1, 0), EINVAL);
    CHECK_ERROR(nvh_attribute_set(heap, data + 1, "user.a", "", 0, 0), EINVAL);
    CHECK_OK(nvh_attribute_list(heap, data, stop, NULL));
    CHECK_OK(nvh_close(heap));
}

static const struct test_case cases[] = {
    TEST_CASE(stat_describes_a_name_and_fixes_nothing),
    TEST_CASE(a_mapping_that_cannot_be_stored_to_is_described_as_sealed),
    TEST_CASE(primitives_refuse_to_store_to_a_sealed_mapping),
    TEST_CASE(an_open_log_outlasts_the_handles_own_removal),
    TEST_CASE(kept_pins_outlast_the_handles_own_removal),
    TEST_CASE(destroying_a_container_leaves_just_the_kept_pins),
    TEST_CASE(a_container_is_told_from_its_copy_and_from_the_other_kind),
    TEST_CASE(a_retained_pin_outlasts_an_abort),
    TEST_CASE(an_object_appears_with_its_attributes_or_not_at_all),
    TEST_CASE(attributes_are_set_read_listed_and_removed),
    TEST_CASE(attributes_that_are_not_the_programs_are_refused),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
