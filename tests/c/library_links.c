/* Anonymous blocks, links and offsets in one process: what each call does, and what it refuses. */
#include "tests/c/library_support.h"

static const size_t sizes[] = {1, 64, 65, 8128, 8129, 64 * KIB - 1, 64 * KIB, 2 * MIB + 1, 5 * MIB};

static void *reserve(nvh_heap *heap, size_t size)
{
    void *block;
    CHECK_OK(nvh_reserve(heap, size, &block));
    return block;
}

static void *follow(nvh_heap *heap, uint64_t offset)
{
    void *pointer;
    CHECK_OK(nvh_pointer(heap, offset, &pointer));
    return pointer;
}

static void linked_blocks_of_every_class_survive_and_are_freed(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t *links = create(heap, "links", sizeof sizes, 0);
    uint64_t *last = create(heap, "last", sizeof *last, NVH_MAPPABLE);
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        void *block = reserve(heap, sizes[i]);
        fill(block, sizes[i], i);
        CHECK_OK(nvh_activate(heap, block, &links[i], block, last, block));
        CHECK(follow(heap, links[i]) == block && *last == links[i]);
    }
    reserve(heap, 100);
    CHECK_OK(nvh_close(heap));

    heap = open_heap(path, 0);
    CHECK_EQ(count_blocks(heap, KIND_ANONYMOUS), COUNT_OF(sizes));
    links = look_up(heap, "links", sizeof sizes);
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        void *block = follow(heap, links[i]);
        CHECK(filled(block, sizes[i], i));
        CHECK_OK(nvh_free(heap, block, NULL, NULL, &links[i], NULL));
        CHECK_EQ(links[i], 0);
        CHECK_ERROR(nvh_free(heap, block, &links[i], links, NULL, NULL), EINVAL);
        CHECK_EQ(links[i], 0);
    }
    CHECK_EQ(count_blocks(heap, KIND_ANONYMOUS), 0);
    CHECK_OK(nvh_close(heap));
}

static void a_link_may_lie_in_the_block_being_activated(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t *block = reserve(heap, 64);
    CHECK_OK(nvh_activate(heap, block, block, block, NULL, NULL));
    CHECK(follow(heap, *block) == block);
    CHECK_OK(nvh_close(heap));
}

static void wrong_pointers_are_refused_and_change_nothing(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t *root = create(heap, "root", 64, 0);
    char *mapped = create(heap, "mapped", 64, NVH_MAPPABLE);
    char *active = reserve(heap, 128);
    char *reserved = reserve(heap, 128);
    char *base = nvh_base(heap);
    uint64_t on_stack = 0;
    CHECK_OK(nvh_activate(heap, active, NULL, NULL, NULL, NULL));

    void *const strangers[] = {&on_stack, base, base + 64 * KIB, base - 64 * MIB, base + 512 * MIB};
    for (size_t i = 0; i < COUNT_OF(strangers); i++) {
        CHECK_ERROR(nvh_offset(heap, strangers[i], &on_stack), EINVAL);
        CHECK_ERROR(nvh_persist(heap, strangers[i], 8), EINVAL);
        CHECK_ERROR(nvh_activate(heap, reserved, root, root, strangers[i], root), EINVAL);
        CHECK_ERROR(nvh_activate(heap, reserved, root, strangers[i], NULL, NULL), EINVAL);
        CHECK_ERROR(nvh_free(heap, active, root, root, strangers[i], NULL), EINVAL);
    }
    void *const no_blocks[] = {&on_stack,   base,          root,     root - 8,  mapped,
                               active + 64, reserved + 64, base + 1, active - 1};
    for (size_t i = 0; i < COUNT_OF(no_blocks); i++) {
        CHECK_ERROR(nvh_free(heap, no_blocks[i], root, root, NULL, NULL), EINVAL);
        CHECK_ERROR(nvh_activate(heap, no_blocks[i], root, root, NULL, NULL), EINVAL);
        CHECK_ERROR(nvh_cancel(heap, no_blocks[i]), EINVAL);
    }
    uint64_t *const no_links[] = {root - 1, (void *)(active + 4), (void *)(mapped + 64),
                                  (void *)(base + describe(heap, "root").entry_offset)};
    for (size_t i = 0; i < COUNT_OF(no_links); i++)
        CHECK_ERROR(nvh_activate(heap, reserved, no_links[i], root, NULL, NULL), EINVAL);
    CHECK_ERROR(nvh_activate(heap, active, root, root, NULL, NULL), EINVAL);
    CHECK_ERROR(nvh_free(heap, reserved, root, root, NULL, NULL), EINVAL);
    CHECK_ERROR(nvh_cancel(heap, active), EINVAL);
    CHECK_ERROR(nvh_release(heap, root + 1), EINVAL);
    CHECK_ERROR(nvh_release(heap, active), EINVAL);
    CHECK_ERROR(nvh_persist(heap, root, SIZE_MAX), EINVAL);

    CHECK(all_zero(root, 64));
    CHECK_EQ(count_blocks(heap, KIND_ANONYMOUS), 1);
    CHECK_OK(nvh_cancel(heap, reserved));
    CHECK_ERROR(nvh_cancel(heap, reserved), EINVAL);
    CHECK_ERROR(nvh_activate(heap, reserved, NULL, NULL, NULL, NULL), EINVAL);
    CHECK_OK(nvh_close(heap));
}

static void an_offset_maps_its_object_with_one_pin(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t offsets[4];
    for (size_t i = 0; i < COUNT_OF(offsets); i++) {
        char *data = create(heap, numbered("object", i), 5000, NVH_MAPPABLE);
        data[4999] = (char)(i + 1);
        CHECK_OK(nvh_offset(heap, data + 4999, &offsets[i]));
    }
    CHECK_OK(nvh_remove(heap, "object3"));
    CHECK_OK(nvh_close(heap));

    heap = open_heap(path, 0);
    void *pointer;
    for (size_t i = 0; i < 3; i++) {
        char *last = follow(heap, offsets[i]);
        CHECK_EQ(*last, i + 1);
        CHECK(follow(heap, offsets[i] - 4999) == last - 4999);
        CHECK_OK(nvh_release(heap, last - 4999));
        CHECK_EQ(objtable_mappings(), 0);
        CHECK_ERROR(nvh_pointer(heap, offsets[i] + 2, &pointer), EINVAL);
    }
    const uint64_t outside[] = {offsets[3], 1, UINT64_C(1) << 50, UINT64_C(1) << 63};
    for (size_t i = 0; i < COUNT_OF(outside); i++)
        CHECK_ERROR(nvh_pointer(heap, outside[i], &pointer), EINVAL);
    CHECK(!follow(heap, 0));
    CHECK_OK(nvh_offset(heap, NULL, offsets));
    CHECK_EQ(offsets[0], 0);
    CHECK_OK(nvh_close(heap));
}

static void window_addresses_never_overlap_and_are_reused(const char *path)
{
    enum { SLOTS = 16 };
    skip_syncs();
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    struct {
        char *data;
        size_t size;
    } live[SLOTS] = {0};
    uint64_t random = 1;
    for (int step = 0; step < 400; step++) {
        size_t slot = draw(&random, SLOTS);
        if (live[slot].data)
            CHECK_OK(nvh_remove(heap, numbered("object", slot)));
        size_t size = 1 + draw(&random, 4 * MIB);
        char *data = create(heap, numbered("object", slot), size, NVH_MAPPABLE);
        for (size_t i = 0; i < SLOTS; i++)
            CHECK(i == slot || !live[i].data || data + size <= live[i].data ||
                  live[i].data + live[i].size <= data);
        live[slot].data = data;
        live[slot].size = size;
        CHECK((size_t)((char *)nvh_base(heap) - data) < 256 * MIB);
    }
    CHECK_OK(nvh_close(heap));
}

static void small_operations_cost_one_sync_each(const char *path)
{
    enum { ROUNDS = 50 };
    CHECK_OK(setenv("NVHEAP_DURABILITY", "disk", 1));
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t *root = create(heap, "root", 8, 0);
    void *first = reserve(heap, 100);
    CHECK_OK(nvh_activate(heap, first, root, first, NULL, NULL));

    /* Starting a run may cost a few more. */
    uint64_t before = usage_of(heap).syncs;
    for (int i = 0; i < ROUNDS; i++) {
        void *block = reserve(heap, 100);
        CHECK_OK(nvh_persist(heap, block, 100));
        CHECK_OK(nvh_activate(heap, block, root, block, NULL, NULL));
        CHECK_OK(nvh_free(heap, block, root, NULL, NULL, NULL));
        create(heap, numbered("object", i), 8, 0);
        look_up(heap, numbered("object", i), 8);
        CHECK_OK(nvh_remove(heap, numbered("object", i)));
    }
    uint64_t syncs = usage_of(heap).syncs - before;
    CHECK(syncs >= 4 * ROUNDS && syncs <= 4 * ROUNDS + 8);
    CHECK_OK(nvh_close(heap));
}

static void a_copy_works_apart_beside_its_original(const char *path)
{
    char copy[4096];
    snprintf(copy, sizeof copy, "%s.copy", path);
    nvh_heap *heaps[2] = {open_heap(path, NVH_CREATE)};
    uint64_t *root = create(heaps[0], "root", 8, 0);
    CHECK_OK(nvh_offset(heaps[0], create(heaps[0], "big", MIB, 0), root));
    CHECK_OK(nvh_close(heaps[0]));
    pid_t child = start_child();
    if (!child) {
        execlp("cp", "cp", "-r", path, copy, NULL);
        FAIL("cannot run cp");
    }
    CHECK_OK(child_status(child));

    char *big[2];
    for (int i = 0; i < 2; i++) {
        heaps[i] = open_heap(i ? copy : path, 0);
        big[i] = follow(heaps[i], *(uint64_t *)look_up(heaps[i], "root", 8));
        fill(big[i], MIB, i);
        create(heaps[i], numbered("only", i), 1, 0);
    }
    for (int i = 0; i < 2; i++) {
        uint64_t offset;
        CHECK(filled(big[i], MIB, i));
        CHECK_ERROR(nvh_remove(heaps[i], numbered("only", !i)), ENOENT);
        CHECK_ERROR(nvh_offset(heaps[i], big[!i], &offset), EINVAL);
    }
    CHECK_OK(nvh_close(heaps[0]));
    CHECK_OK(nvh_close(heaps[1]));
}

static const struct test_case cases[] = {
    TEST_CASE(linked_blocks_of_every_class_survive_and_are_freed),
    TEST_CASE(a_link_may_lie_in_the_block_being_activated),
    TEST_CASE(wrong_pointers_are_refused_and_change_nothing),
    TEST_CASE(an_offset_maps_its_object_with_one_pin),
    TEST_CASE(window_addresses_never_overlap_and_are_reused),
    TEST_CASE(small_operations_cost_one_sync_each),
    TEST_CASE(a_copy_works_apart_beside_its_original),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
