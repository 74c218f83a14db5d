/* Heaps and named objects in one process: what each call does, and what it refuses. */
#include <sys/mman.h>
#include <sys/resource.h>

#include "tests/c/library_support.h"

static const size_t sizes[] = {1, 64, 65, 8128, 8129, 64 * KIB - 1, 64 * KIB, 2 * MIB + 1, 5 * MIB};
static const unsigned homes[] = {0, NVH_PACKED, NVH_MAPPABLE};

static void objects_start_zeroed_and_outlive_the_handle(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    for (size_t i = 0; i < COUNT_OF(sizes) * COUNT_OF(homes); i++) {
        size_t size = sizes[i / COUNT_OF(homes)];
        void *data = create(heap, numbered("object", i), size, homes[i % COUNT_OF(homes)]);
        CHECK_EQ((uintptr_t)data % 64, 0);
        CHECK(all_zero(data, size));
        fill(data, size, i);
        CHECK_OK(nvh_persist(heap, data, size));
    }
    CHECK_OK(nvh_close(heap));

    heap = open_heap(path, 0);
    for (size_t i = 0; i < COUNT_OF(sizes) * COUNT_OF(homes); i++) {
        size_t size = sizes[i / COUNT_OF(homes)];
        CHECK(filled(look_up(heap, numbered("object", i), size), size, i));
        CHECK_OK(nvh_remove(heap, numbered("object", i)));
    }
    check_table_empty(heap);
    CHECK_OK(nvh_close(heap));
}

static void reused_space_reads_as_zeros(const char *path)
{
    enum { OBJECTS = 200, SIZE = 1000 };
    skip_syncs();
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    void *first = create(heap, "first", SIZE, 0);
    fill(first, SIZE, 1);
    create(heap, "keeps the run", SIZE, 0);
    CHECK_OK(nvh_remove(heap, "first"));

    bool reused = false;
    for (int i = 0; i < 100 * OBJECTS && !reused; i++) {
        if (i % OBJECTS == 0)
            usleep(50000);
        void *data = create(heap, numbered("again", i), SIZE, 0);
        CHECK(all_zero(data, SIZE));
        reused = data == first;
    }
    CHECK(reused);
    CHECK_OK(nvh_close(heap));
}

static void size_and_flags_choose_the_home(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    create(heap, "below", 64 * KIB - 1, 0);
    create(heap, "at", 64 * KIB, 0);
    create(heap, "packed", MIB, NVH_PACKED);
    CHECK_EQ((uintptr_t)create(heap, "mappable", 1, NVH_MAPPABLE) % 4096, 0);
    CHECK_EQ(describe(heap, "below").flags, OBJECT_FIXED);
    CHECK_EQ(describe(heap, "packed").flags, OBJECT_FIXED);
    CHECK_EQ(describe(heap, "at").flags, OBJECT_FIXED | OBJECT_MAPPABLE);
    CHECK_EQ(describe(heap, "mappable").flags, OBJECT_FIXED | OBJECT_MAPPABLE);
    CHECK(describe(heap, "at").disk_bytes >= 64 * KIB);
    CHECK_OK(nvh_close(heap));
}

static void pins_are_counted_and_the_last_unmaps(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    char *data = create(heap, "object", MIB, 0);
    CHECK(look_up(heap, "object", MIB) == data);
    CHECK_OK(nvh_release(heap, data));
    data[0] = 7;
    CHECK_EQ(objtable_mappings(), 1);
    CHECK_OK(nvh_release(heap, data));
    CHECK_EQ(objtable_mappings(), 0);
    CHECK_ERROR(nvh_release(heap, data), EINVAL);
    CHECK_ERROR(nvh_persist(heap, data, 1), EINVAL);
    CHECK_EQ(*(char *)look_up(heap, "object", MIB), 7);
    CHECK_OK(nvh_close(heap));
    CHECK_EQ(objtable_mappings(), 0);
}

static void removing_drops_all_the_callers_pins(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    for (size_t i = 0; i < COUNT_OF(homes); i++) {
        void *data = create(heap, "object", 100, homes[i]);
        look_up(heap, "object", 100);
        CHECK_OK(nvh_remove(heap, "object"));
        CHECK_ERROR(nvh_release(heap, data), EINVAL);
        CHECK_ERROR(nvh_lookup(heap, "object", &data, NULL), ENOENT);
        CHECK_ERROR(nvh_remove(heap, "object"), ENOENT);
        check_table_empty(heap);
    }
    CHECK_OK(nvh_close(heap));
}

static void create_makes_missing_parents_under_the_umask(const char *path)
{
    umask(027);
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    void *data = create(heap, "models/large/index", 10, 0);
    create(heap, "/models/other/index", 10, NVH_MAPPABLE);
    CHECK(look_up(heap, "/models/large/index", 10) == data);
    CHECK_EQ(describe(heap, "models").mode, S_IFDIR | 0750);
    CHECK_EQ(describe(heap, "models").links, 4);
    CHECK_EQ(describe(heap, "models/large/index").mode, S_IFREG | 0640);
    CHECK_EQ(describe(heap, "models/other/index").uid, geteuid());

    CHECK_ERROR(nvh_lookup(heap, "models", &data, NULL), EISDIR);
    CHECK_ERROR(nvh_create(heap, "models", 1, 0, &data), EEXIST);
    CHECK_ERROR(nvh_create(heap, "models/large/index/below", 1, 0, &data), ENOTDIR);
    CHECK_ERROR(nvh_remove(heap, "models/large"), ENOTEMPTY);
    const char *const order[] = {"models/large/index", "models/large", "models/other/index",
                                 "models/other", "models"};
    for (size_t i = 0; i < COUNT_OF(order); i++)
        CHECK_OK(nvh_remove(heap, order[i]));
    check_table_empty(heap);
    CHECK_OK(nvh_close(heap));
}

static void paths_work_up_to_their_limits(const char *path)
{
    skip_syncs();
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    char name[NVH_PATH_MAX + 2] = "";
    void *data;
    for (size_t i = 0; i < sizeof name - 1; i++)
        name[i] = i % 2 && i < NVH_PATH_MAX ? '/' : 'd';
    CHECK_ERROR(nvh_lookup(heap, name, &data, NULL), ENAMETOOLONG);

    name[2 * (OBJECT_NEW_PARENTS_MAX + 1) + 1] = '\0';
    CHECK_ERROR(nvh_create(heap, name, 1, 0, &data), ENAMETOOLONG);
    check_table_empty(heap);
    name[2 * (OBJECT_NEW_PARENTS_MAX + 1) + 1] = '/';

    name[NVH_PATH_MAX] = '\0';
    for (size_t end = 0; end < NVH_PATH_MAX; end += (size_t)2 * OBJECT_NEW_PARENTS_MAX) {
        char after = name[end + 1];
        name[end] = 'f';
        name[end + 1] = '\0';
        create(heap, name, 1, 0);
        name[end] = 'd';
        name[end + 1] = after;
    }
    CHECK(create(heap, name, 1, 0) == look_up(heap, name, 1));
    CHECK_OK(nvh_close(heap));
}

static int find_name(const struct nvh_entry *entry, void *name)
{
    return strcmp(entry->name, name) == 0 ? 42 : 0;
}

static void odd_names_round_trip(const char *path)
{
    char longest[NVH_NAME_MAX + 1] = "";
    memset(longest, 'n', NVH_NAME_MAX);
    const char *const names[] = {"two words", "line\nbreak", "-rf",  "堆",
                                 "\xff\xfe",  "...",         longest};
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    for (size_t i = 0; i < COUNT_OF(names); i++)
        create(heap, names[i], i + 1, 0);
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        look_up(heap, names[i], i + 1);
        CHECK_EQ(nvh_list(heap, "", find_name, (void *)names[i]), 42);
    }
    CHECK_OK(nvh_close(heap));
}

static void bad_names_are_refused(const char *path)
{
    char too_long[NVH_NAME_MAX + 2] = "";
    memset(too_long, 'n', NVH_NAME_MAX + 1);
    const char *const names[] = {"", "/", ".", "..", "a/", "a//b", "a/./b", "a/../b", too_long};
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    void *data;
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        int expected = names[i] == too_long ? ENAMETOOLONG : EINVAL;
        for (size_t home = 0; home < COUNT_OF(homes); home++)
            CHECK_ERROR(nvh_create(heap, names[i], 1, homes[home], &data), expected);
        CHECK_ERROR(nvh_lookup(heap, names[i], &data, NULL), expected);
        CHECK_ERROR(nvh_remove(heap, names[i]), expected);
    }
    CHECK_CONTAINS(nvh_errmsg(), "255");
    check_table_empty(heap);
    CHECK_OK(nvh_close(heap));
}

static void bad_sizes_and_flags_are_refused(const char *path)
{
    const size_t too_big[] = {NVH_SIZE_MAX + 1, (size_t)1 << 62, SIZE_MAX};
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    void *data;
    for (size_t i = 0; i < COUNT_OF(homes); i++) {
        CHECK_ERROR(nvh_create(heap, "object", 0, homes[i], &data), EINVAL);
        for (size_t j = 0; j < COUNT_OF(too_big); j++) {
            CHECK_ERROR(nvh_create(heap, "object", too_big[j], homes[i], &data), EFBIG);
            CHECK_CONTAINS(nvh_errmsg(), "1 TiB");
        }
        CHECK_ERROR(nvh_reserve(heap, too_big[i], &data), EFBIG);
        CHECK_CONTAINS(nvh_errmsg(), "1 TiB");
    }
    CHECK_ERROR(nvh_reserve(heap, 0, &data), EINVAL);
    CHECK_ERROR(nvh_create(heap, "object", 1, NVH_PACKED | NVH_MAPPABLE, &data), EINVAL);
    CHECK_ERROR(nvh_create(heap, "object", 1, NVH_CREATE, &data), EINVAL);
    nvh_heap *other;
    CHECK_ERROR(nvh_open(path, NVH_CREATE | NVH_RDONLY, &other), EINVAL);
    CHECK_ERROR(nvh_open(path, NVH_PACKED, &other), EINVAL);
    check_table_empty(heap);
    CHECK_OK(nvh_close(heap));
}

static void a_taken_name_keeps_its_object(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    fill(create(heap, "taken", 100, 0), 100, 5);
    void *data;
    for (size_t i = 0; i < COUNT_OF(sizes) * COUNT_OF(homes); i++)
        CHECK_ERROR(nvh_create(heap, "taken", sizes[i / 3], homes[i % 3], &data), EEXIST);
    CHECK_CONTAINS(nvh_errmsg(), "taken");
    CHECK(filled(look_up(heap, "taken", 100), 100, 5));
    CHECK_OK(nvh_remove(heap, "taken"));
    check_table_empty(heap);
    CHECK_OK(nvh_close(heap));
}

static void null_arguments_are_refused(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    nvh_heap *other;
    void *data = create(heap, "object", 8, 0);
    uint64_t offset;
    const int results[] = {
        nvh_open(NULL, 0, &other),
        nvh_open(path, 0, NULL),
        nvh_create(NULL, "a", 1, 0, &data),
        nvh_create(heap, NULL, 1, 0, &data),
        nvh_create(heap, "a", 1, 0, NULL),
        nvh_lookup(NULL, "object", &data, NULL),
        nvh_lookup(heap, NULL, &data, NULL),
        nvh_lookup(heap, "object", NULL, NULL),
        nvh_release(NULL, data),
        nvh_release(heap, NULL),
        nvh_remove(NULL, "object"),
        nvh_remove(heap, NULL),
        nvh_list(NULL, "", count_entry, NULL),
        nvh_list(heap, NULL, count_entry, NULL),
        nvh_list(heap, "", NULL, NULL),
        nvh_persist(NULL, data, 1),
        nvh_persist(heap, NULL, 1),
        nvh_sync(NULL),
        nvh_reserve(NULL, 1, &data),
        nvh_reserve(heap, 1, NULL),
        nvh_activate(NULL, data, NULL, NULL, NULL, NULL),
        nvh_activate(heap, NULL, NULL, NULL, NULL, NULL),
        nvh_free(NULL, data, NULL, NULL, NULL, NULL),
        nvh_free(heap, NULL, NULL, NULL, NULL, NULL),
        nvh_cancel(NULL, data),
        nvh_cancel(heap, NULL),
        nvh_offset(NULL, data, &offset),
        nvh_offset(heap, data, NULL),
        nvh_pointer(NULL, 0, &data),
        nvh_pointer(heap, 0, NULL),
    };
    for (size_t i = 0; i < COUNT_OF(results); i++)
        CHECK_ERROR(results[i], EINVAL);
    CHECK_CONTAINS(nvh_errmsg(), "NULL");
    CHECK_OK(nvh_close(NULL));
    CHECK_OK(nvh_close(heap));
}

static void objects_outnumber_descriptors(const char *path)
{
    skip_syncs();
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    CHECK_OK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){64, 64}));
    for (int i = 0; i < 200; i++)
        *(int *)create(heap, numbered("object", i), 8, NVH_MAPPABLE) = i;
    for (int i = 0; i < 200; i++)
        CHECK_EQ(*(int *)look_up(heap, numbered("object", i), 8), i);
    CHECK_OK(nvh_close(heap));
}

static int check_entry(const struct nvh_entry *entry, void *heap)
{
    char name[NVH_NAME_MAX + 8];
    snprintf(name, sizeof name, "top/%s", entry->name);
    if (strcmp(entry->name, "directory") == 0) {
        CHECK(S_ISDIR(entry->mode) && entry->size == 1 && !entry->flags);
        return 0;
    }
    CHECK(S_ISREG(entry->mode));
    CHECK_EQ(entry->size, strtol(entry->name, NULL, 10));
    CHECK_EQ(entry->flags, entry->size % 10 ? NVH_PACKED : NVH_MAPPABLE);
    return nvh_remove(heap, name);
}

static void a_listing_describes_entries_and_may_remove_them(const char *path)
{
    skip_syncs();
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    for (size_t size = 1; size <= 200; size++)
        create(heap, numbered("top/", size), size, size % 10 ? 0 : NVH_MAPPABLE);
    create(heap, "top/directory/file", 1, 0);
    CHECK_EQ(count_names(heap, "top"), 201);
    CHECK_OK(nvh_list(heap, "top/", check_entry, heap));
    CHECK_EQ(count_names(heap, "top"), 1);
    CHECK_ERROR(nvh_list(heap, "absent", check_entry, heap), ENOENT);
    CHECK_ERROR(nvh_list(heap, "top/directory/file", check_entry, heap), ENOTDIR);
    CHECK_OK(nvh_close(heap));
}

static void a_read_only_handle_reads_and_refuses_changes(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    for (size_t i = 0; i < COUNT_OF(homes); i++)
        fill(create(heap, numbered("object", i), 100, homes[i]), 100, i);
    void *block;
    uint64_t offset;
    CHECK_OK(nvh_reserve(heap, 8, &block));
    CHECK_OK(nvh_activate(heap, block, NULL, NULL, NULL, NULL));
    CHECK_OK(nvh_offset(heap, block, &offset));
    CHECK_OK(nvh_close(heap));

    heap = open_heap(path, NVH_RDONLY);
    for (size_t i = 0; i < COUNT_OF(homes); i++) {
        char *data = look_up(heap, numbered("object", i), 100);
        CHECK(filled(data, 100, i));
        CHECK_ERROR(nvh_create(heap, "new", 1, homes[i], &block), EROFS);
        pid_t child = start_child();
        if (!child) {
            signal(SIGSEGV, SIG_DFL);
            *(volatile char *)data = 0;
            _exit(0);
        }
        CHECK_EQ(WTERMSIG(child_status(child)), SIGSEGV);
        CHECK_OK(nvh_release(heap, data));
    }
    CHECK_ERROR(nvh_remove(heap, "object0"), EROFS);
    CHECK_ERROR(nvh_reserve(heap, 8, &block), EROFS);
    CHECK_OK(nvh_pointer(heap, offset, &block));
    CHECK_ERROR(nvh_free(heap, block, NULL, NULL, NULL, NULL), EROFS);
    CHECK_EQ(count_names(heap, ""), COUNT_OF(homes));
    CHECK_OK(nvh_close(heap));
}

static void lookup_fixes_a_file_for_good(const char *path)
{
    const size_t file_sizes[] = {0, 100, 100 * KIB};
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    for (size_t i = 0; i < COUNT_OF(file_sizes); i++) {
        size_t size = file_sizes[i];
        uint64_t id = write_file(heap, numbered("file", i), size, i);
        char *data = look_up(heap, numbered("file", i), size);
        CHECK(!heap_pending(heap->heap));
        CHECK(filled(data, size, i));
        if (size) {
            CHECK_OK(objtable_write(heap->table, id, "x", 1, size - 1));
            CHECK_EQ(data[size - 1], 'x');
            CHECK_ERROR(objtable_resize(heap->table, id, size - 1, false, NULL), EBUSY);
        }
        CHECK_OK(nvh_release(heap, data));
        CHECK_ERROR(objtable_write(heap->table, id, "x", 1, size), EBUSY);
        CHECK_ERROR(objtable_resize(heap->table, id, MIB, false, NULL), EBUSY);
        CHECK_ERROR(objtable_allocate(heap->table, id, 0, 0, MIB), EBUSY);
        CHECK_OK(objtable_resize(heap->table, id, size, false, NULL));
        CHECK(look_up(heap, numbered("file", i), size) == data);
    }
    CHECK_OK(nvh_close(heap));
}

static void a_read_only_lookup_holds_a_file_only_while_pinned(const char *path)
{
    const size_t file_sizes[] = {100, 100 * KIB};
    nvh_heap *writer = open_heap(path, NVH_CREATE);
    nvh_heap *reader = open_heap(path, NVH_RDONLY);
    for (size_t i = 0; i < COUNT_OF(file_sizes); i++) {
        uint64_t id = write_file(writer, numbered("file", i), file_sizes[i], i);
        char *data = look_up(reader, numbered("file", i), file_sizes[i]);
        CHECK(filled(data, file_sizes[i], i));
        CHECK_ERROR(objtable_resize(writer->table, id, 1, false, NULL), EBUSY);
        CHECK_OK(objtable_write(writer->table, id, "x", 1, 0));
        CHECK_EQ(data[0], 'x');
        CHECK_OK(nvh_release(reader, data));
        CHECK_OK(objtable_resize(writer->table, id, 1, false, NULL));
    }
    CHECK_OK(nvh_close(reader));
    CHECK_OK(nvh_close(writer));
}

static void a_heap_opens_by_any_spelling_of_its_path(const char *path)
{
    nvh_heap *heap;
    char spelling[4096];
    CHECK_ERROR(nvh_open(path, 0, &heap), ENOENT);
    CHECK_CONTAINS(nvh_errmsg(), path);
    CHECK(!heap && access(path, F_OK) != 0);
    CHECK_OK(nvh_close(open_heap(path, NVH_CREATE)));

    snprintf(spelling, sizeof spelling, "%s/..", path);
    CHECK_OK(chdir(spelling));
    heap = open_heap("-a heap, relative/", NVH_CREATE);
    CHECK_OK(chdir("/"));
    create(heap, "object", MIB, 0);
    CHECK_OK(nvh_close(heap));
    snprintf(spelling, sizeof spelling, "%s/../-a heap, relative", path);
    heap = open_heap(spelling, 0);
    look_up(heap, "object", MIB);
    CHECK_OK(nvh_close(heap));
}

static void set_format_version(const char *path, uint32_t version)
{
    char name[4096];
    struct superblock superblock;
    snprintf(name, sizeof name, "%s/" SUPERBLOCK_FILE, path);
    int fd = open(name, O_RDWR);
    CHECK_EQ(read(fd, &superblock, sizeof superblock), sizeof superblock);
    superblock.version = version;
    superblock_seal(&superblock);
    CHECK_EQ(pwrite(fd, &superblock, sizeof superblock, 0), sizeof superblock);
    CHECK_OK(close(fd));
}

static void a_newer_format_is_named_and_kept(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    create(heap, "object", 1, 0);
    CHECK_OK(nvh_close(heap));
    set_format_version(path, FORMAT_VERSION + 1);
    CHECK(nvh_open(path, NVH_CREATE, &heap) < 0);
    CHECK_CONTAINS(nvh_errmsg(), "format");
    set_format_version(path, FORMAT_VERSION);
    heap = open_heap(path, 0);
    look_up(heap, "object", 1);
    CHECK_OK(nvh_close(heap));
}

static const struct test_case cases[] = {
    TEST_CASE(objects_start_zeroed_and_outlive_the_handle),
    TEST_CASE(reused_space_reads_as_zeros),
    TEST_CASE(size_and_flags_choose_the_home),
    TEST_CASE(pins_are_counted_and_the_last_unmaps),
    TEST_CASE(removing_drops_all_the_callers_pins),
    TEST_CASE(create_makes_missing_parents_under_the_umask),
    TEST_CASE(paths_work_up_to_their_limits),
    TEST_CASE(odd_names_round_trip),
    TEST_CASE(bad_names_are_refused),
    TEST_CASE(bad_sizes_and_flags_are_refused),
    TEST_CASE(a_taken_name_keeps_its_object),
    TEST_CASE(null_arguments_are_refused),
    TEST_CASE(objects_outnumber_descriptors),
    TEST_CASE(a_listing_describes_entries_and_may_remove_them),
    TEST_CASE(a_read_only_handle_reads_and_refuses_changes),
    TEST_CASE(lookup_fixes_a_file_for_good),
    TEST_CASE(a_read_only_lookup_holds_a_file_only_while_pinned),
    TEST_CASE(a_heap_opens_by_any_spelling_of_its_path),
    TEST_CASE(a_newer_format_is_named_and_kept),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
