/* The library at the edges of space and number. The cases named full_disk_ need a small disk. */
#include <sys/statvfs.h>

#include "objtable/index.h"
#include "tests/c/library_support.h"

static uint64_t free_bytes(const char *path)
{
    struct statvfs status;
    CHECK_OK(statvfs(path, &status));
    return status.f_bavail * status.f_frsize;
}

/* Returns how many it made. Every byte of each can be stored to. */
static int create_until_full(nvh_heap *heap, const char *prefix, size_t size, unsigned flags)
{
    for (int count = 0;; count++) {
        void *data;
        int err = nvh_create(heap, numbered(prefix, count), size, flags, &data);
        if (err) {
            CHECK_ERROR(err, ENOSPC);
            CHECK_ERROR(nvh_lookup(heap, numbered(prefix, count), &data, NULL), ENOENT);
            return count;
        }
        fill(data, size, count);
        CHECK_OK(nvh_persist(heap, data, size));
    }
}

static void full_disk_refuses_then_removes_then_works(const char *path)
{
    const struct {
        const char *prefix;
        size_t size;
        unsigned flags;
    } kinds[] = {{"big", 3 * MIB, NVH_PACKED}, {"file", 300 * KIB, 0}, {"small", 8000, 0}};
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    for (size_t first = 0; first < 2; first++) {
        int counts[COUNT_OF(kinds)] = {0};
        void *block;
        for (size_t i = first; i < COUNT_OF(kinds); i++)
            counts[i] = create_until_full(heap, kinds[i].prefix, kinds[i].size, kinds[i].flags);
        CHECK((size_t)counts[first] * kinds[first].size > 8 * MIB);
        CHECK_ERROR(nvh_reserve(heap, MIB, &block), ENOSPC);

        for (size_t i = 0; i < COUNT_OF(kinds); i++) {
            for (int number = 0; number < counts[i]; number++) {
                const char *name = numbered(kinds[i].prefix, number);
                CHECK(filled(look_up(heap, name, kinds[i].size), kinds[i].size, number));
                CHECK_OK(nvh_remove(heap, name));
            }
        }
        check_table_empty(heap);
    }
    CHECK_OK(nvh_close(heap));
}

static void full_disk_still_shrinks_and_unlinks_open_files(const char *path)
{
    static char bytes[5000];
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t shrunk = write_file(heap, "shrunk", 60 * KIB, 1);
    uint64_t open = write_file(heap, "open", 4 * MIB, 2);
    CHECK_OK(objtable_setxattr(heap->table, open, "user.a", "a", 1, 0));
    CHECK_OK(objtable_pin(heap->table, open, NULL));
    create_until_full(heap, "file", 300 * KIB, 0);
    create_until_full(heap, "medium", 59 * KIB, 0);
    create_until_full(heap, "small", 8000, 0);

    uint64_t address = describe(heap, "shrunk").address;
    CHECK_OK(objtable_resize(heap->table, shrunk, 59 * KIB, false, NULL));
    CHECK(describe(heap, "shrunk").address == address && !heap_pending(heap->heap));
    CHECK_ERROR(objtable_resize(heap->table, shrunk, 2 * MIB, false, NULL), ENOSPC);
    check_file(heap, shrunk, 59 * KIB, 1);

    CHECK_OK(objtable_unlink(heap->table, OBJECT_ROOT, "open", false, NULL));
    check_file(heap, open, 4 * MIB, 2);
    CHECK_OK(objtable_unpin(heap->table, open));
    CHECK_OK(objtable_write(heap->table, shrunk, bytes, sizeof bytes, MIB));
    CHECK_OK(objtable_resize(heap->table, shrunk, 2 * MIB, false, NULL));
    CHECK_OK(nvh_close(heap));
}

static void full_disk_gets_removed_space_back_while_in_use(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t before = free_bytes(path);
    for (unsigned home = NVH_MAPPABLE; home <= NVH_PACKED; home *= 2) {
        create(heap, "object", 15 * MIB, home);
        CHECK(free_bytes(path) <= before - 15 * MIB);
        CHECK_OK(nvh_remove(heap, "object"));
        CHECK(free_bytes(path) > before - MIB);
    }
    CHECK_OK(nvh_close(heap));
}

static void twenty_gibibytes_work_if_there_is_room(const char *path)
{
    const size_t size = (size_t)20 << 30;
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    void *data;
    int err = nvh_create(heap, "object", size, 0, &data);
    if (err) {
        CHECK_ERROR(err, ENOSPC);
        CHECK(free_bytes(path) < size + size / 8);
    } else {
        char *last = (char *)data + size - 1;
        CHECK(describe(heap, "object").disk_bytes >= size && !*last);
        *last = 1;
        CHECK_OK(nvh_persist(heap, last, 1));
        CHECK_OK(nvh_remove(heap, "object"));
    }
    check_table_empty(heap);
    CHECK_OK(nvh_close(heap));
}

static void a_process_with_many_mappings_gets_packed_objects(const char *path)
{
    skip_syncs();
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    void *last = NULL;
    for (int i = 0; i < 30000; i++)
        last = create(heap, numbered("mapped", i), 1, NVH_MAPPABLE);
    create(heap, "crowded out", MIB, 0);
    CHECK_OK(nvh_release(heap, last));
    create(heap, "let in", MIB, 0);
    CHECK(!describe(heap, "crowded out").file && describe(heap, "let in").file);
    CHECK_OK(nvh_close(heap));
}

static unsigned index_levels(const nvh_heap *heap)
{
    return ((const struct index_node *)(heap->base + INDEX_ROOT_OFFSET))->level + 1U;
}

/* A lookup reads one node of each level, twice. */
static void a_million_names_fit_in_one_directory(const char *path)
{
    enum { NAMES = 1000000 };
    skip_syncs();
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    for (int i = 0; i < NAMES; i++)
        make_object(heap, OBJECT_ROOT, numbered("name", i), S_IFREG | 0600);
    CHECK_OK(heap_flush(heap->heap));
    CHECK(index_levels(heap) <= 5);
    for (int i = 0; i < NAMES; i += 7) {
        CHECK_EQ(describe(heap, numbered("name", i)).id, OBJECT_ROOT + 1 + i);
        CHECK_ERROR(objtable_lookup(heap->table, OBJECT_ROOT, numbered("none", i), NULL), ENOENT);
    }
    CHECK_EQ(count_names(heap, ""), NAMES);
    CHECK(usage_of(heap).chunks_used * CHUNK_SIZE < (uint64_t)NAMES * 450);
    CHECK_OK(nvh_close(heap));
}

static void small_files_take_little_space_and_few_syncs(const char *path)
{
    enum { FILES = 10000 };
    uint64_t random = 1;
    uint64_t bytes = 0;
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    for (int i = 0; i < FILES; i++) {
        size_t size = draw(&random, 4096);
        write_file(heap, numbered("file", i), size, i);
        bytes += size;
    }
    CHECK_OK(heap_flush(heap->heap));
    CHECK_EQ(usage_of(heap).durability, DURABILITY_DISK);
    CHECK(usage_of(heap).syncs < FILES / 10);
    CHECK(usage_of(heap).chunks_used * CHUNK_SIZE < bytes + (uint64_t)FILES * 500 + 2 * CHUNK_SIZE);
    CHECK_OK(nvh_close(heap));
}

static const struct test_case cases[] = {
    TEST_CASE(full_disk_refuses_then_removes_then_works),
    TEST_CASE(full_disk_still_shrinks_and_unlinks_open_files),
    TEST_CASE(full_disk_gets_removed_space_back_while_in_use),
    TEST_CASE(twenty_gibibytes_work_if_there_is_room),
    TEST_CASE(a_process_with_many_mappings_gets_packed_objects),
    TEST_CASE(a_million_names_fit_in_one_directory),
    TEST_CASE(small_files_take_little_space_and_few_syncs),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
