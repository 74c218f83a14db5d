/* Damage to each kind of record costs only what it hit, and is reported as damage. */
#include "objtable/index.h"
#include "tests/c/library_support.h"

enum { FILES = 120, FILE_SIZE = 100 };

static uint64_t ids[FILES];

static nvh_heap *populate(const char *path)
{
    skip_syncs();
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t directory = make_object(heap, OBJECT_ROOT, "d", S_IFDIR | 0750);
    for (int i = 0; i < FILES; i++) {
        ids[i] = write_file(heap, "new", FILE_SIZE, i);
        CHECK_OK(objtable_rename(heap->table, OBJECT_ROOT, "new", directory, numbered("", i), 0));
    }
    CHECK_OK(objtable_setxattr(heap->table, ids[0], "user.a", "value", 5, 0));
    CHECK_OK(heap_flush(heap->heap));
    return heap;
}

/* Doing it again undoes it. */
static void flip(nvh_heap *heap, uint64_t offset, size_t length)
{
    for (size_t i = 0; i < length; i++)
        heap->base[offset + i] ^= 0x55;
}

/* Returns how many files are reported damaged. The rest must be whole. */
static int count_hit(nvh_heap *heap)
{
    int hit = 0;
    for (int i = 0; i < FILES; i++) {
        struct object_info info;
        int err = objtable_resolve(heap->table, numbered("d/", i), &info);
        hit += err == -EUCLEAN;
        if (err == -EUCLEAN)
            continue;
        CHECK_OK(err);
        check_file(heap, info.id, FILE_SIZE, i);
    }
    return hit;
}

struct blocks {
    uint64_t offsets[2 * FILES];
    size_t count;
};

static int note_block(const struct block *block, void *argument)
{
    struct blocks *blocks = argument;
    CHECK(blocks->count < COUNT_OF(blocks->offsets));
    blocks->offsets[blocks->count++] = block->offset;
    return 0;
}

static struct blocks blocks_of(nvh_heap *heap, enum block_kind kind)
{
    struct blocks blocks = {0};
    CHECK_OK(heap_lock(heap->heap));
    CHECK_OK(heap_walk(heap->heap, kind, note_block, &blocks));
    heap_unlock(heap->heap);
    return blocks;
}

static void a_damaged_index_node_hides_nothing(const char *path)
{
    nvh_heap *heap = populate(path);
    uint64_t offset;
    void *data = create(heap, "mapped", 1, NVH_MAPPABLE);
    CHECK_OK(nvh_offset(heap, data, &offset));
    CHECK_OK(nvh_release(heap, data));
    struct blocks nodes = blocks_of(heap, KIND_INDEX);
    CHECK(nodes.count > 4);
    nodes.offsets[nodes.count++] = INDEX_ROOT_OFFSET;

    for (size_t i = 0; i < nodes.count; i++) {
        flip(heap, nodes.offsets[i], 1);
        CHECK_EQ(count_hit(heap), 0);
        CHECK_EQ(count_names(heap, "d"), FILES);
        CHECK_ERROR(objtable_resolve(heap->table, "d/absent", NULL), ENOENT);
        CHECK_ERROR(objtable_stat(heap->table, 9999, NULL), ESTALE);
        CHECK_EQ(objtable_getxattr(heap->table, ids[0], "user.a", NULL, 0), 5);
        CHECK_EQ(objtable_listxattr(heap->table, ids[0], NULL, 0), sizeof "user.a");
        CHECK_OK(nvh_pointer(heap, offset, &data));
        CHECK_OK(nvh_release(heap, data));
        if (i == nodes.count - 1)
            CHECK_ERROR(nvh_create(heap, "new", 1, NVH_MAPPABLE, &data), EUCLEAN);
        flip(heap, nodes.offsets[i], 1);
    }
    CHECK_EQ(count_files(heap), 1);
    CHECK_OK(nvh_close(heap));
}

static bool in_page(uint64_t offset, uint64_t length, uint64_t page)
{
    return offset < page + BLOCK_SIZE && page < offset + length;
}

static void a_zeroed_page_costs_only_the_objects_on_it(const char *path)
{
    nvh_heap *heap = populate(path);
    uint64_t directory = describe(heap, "d").id;
    struct blocks names = blocks_of(heap, KIND_NAME);
    struct object_info infos[FILES];
    uint64_t name_offsets[FILES] = {0};
    for (size_t i = 0; i < names.count; i++) {
        const struct name_record *record = (void *)(heap->base + names.offsets[i]);
        if (record->owner == directory)
            name_offsets[record->object - ids[0]] = names.offsets[i];
    }
    for (int i = 0; i < FILES; i++)
        infos[i] = describe(heap, numbered("d/", i));

    int hits = 0;
    for (uint64_t page = 0; page < usage_of(heap).chunks * CHUNK_SIZE; page += BLOCK_SIZE) {
        char saved[BLOCK_SIZE];
        if (all_zero(memcpy(saved, heap->base + page, BLOCK_SIZE), BLOCK_SIZE) ||
            (page >= CHUNK_MAP_OFFSET && page < FIXED_AREA_END))
            continue;
        memset(heap->base + page, 0, BLOCK_SIZE);
        for (int i = 0; i < FILES; i++) {
            bool hit = in_page(infos[i].entry_offset, sizeof(struct object_entry), page) ||
                       in_page(name_offsets[i], LINE_SIZE, page);
            int err = objtable_lookup(heap->table, directory, numbered("", i), NULL);
            CHECK(hit ? !err || err == -EUCLEAN : !err);
            hits += err != 0;
            if (!err && !in_page(infos[i].address, FILE_SIZE, page))
                check_file(heap, ids[i], FILE_SIZE, i);
        }
        memcpy(heap->base + page, saved, BLOCK_SIZE);
    }
    CHECK(hits >= 2 * FILES);
    CHECK_OK(nvh_close(heap));
}

static void a_circle_in_the_index_is_damage(const char *path)
{
    nvh_heap *heap = populate(path);
    struct index_node *root = (struct index_node *)(heap->base + INDEX_ROOT_OFFSET);
    for (unsigned i = 0; i < root->count; i++)
        root->items[i].value = INDEX_ROOT_OFFSET;
    index_node_seal(root, heap_seed(heap->heap), INDEX_ROOT_OFFSET);
    CHECK_EQ(count_hit(heap), 0);
    CHECK_ERROR(nvh_remove(heap, "d/1"), EUCLEAN);
    CHECK_OK(nvh_close(heap));
}

/* Each item is given its neighbour's hint, then its neighbour's whole value, and then noise. */
static void wrong_hints_and_values_lead_to_no_wrong_object(const char *path)
{
    nvh_heap *heap = populate(path);
    struct blocks nodes = blocks_of(heap, KIND_INDEX);
    int hints = 0;
    for (int round = 0; round < 3; round++) {
        for (size_t i = 0; i < nodes.count; i++) {
            struct index_node *node = (struct index_node *)(heap->base + nodes.offsets[i]);
            for (unsigned k = 0; k + 1 < node->count; k++) {
                struct index_item *item = &node->items[k];
                if (round) {
                    item->value = item[1].value * (round == 1 ? 1 : UINT64_C(0x9E3779B97F4A7C15));
                } else if (key_is_link(item->key) && key_is_link(item[1].key)) {
                    hints += link_hint(item[1].value) != 0;
                    item->value = link_value(item_offset(*item), link_hint(item[1].value));
                }
            }
            if (!round)
                index_node_seal(node, heap_seed(heap->heap), nodes.offsets[i]);
        }
        for (int i = 0; i < FILES; i++)
            CHECK_EQ(describe(heap, numbered("d/", i)).id, ids[i]);
        CHECK_EQ(count_hit(heap), 0);
    }
    CHECK(hints > FILES / 2);
    CHECK_OK(nvh_close(heap));
}

static struct object_entry *entry_of(nvh_heap *heap, uint64_t id)
{
    struct object_info info;
    CHECK_OK(objtable_stat(heap->table, id, &info));
    CHECK_OK(heap_flush(heap->heap));
    return (struct object_entry *)(heap->base + info.entry_offset);
}

static void reseal(nvh_heap *heap, struct object_entry *entry)
{
    object_entry_seal(entry, heap_seed(heap->heap), handle_offset(heap, entry));
}

/* The space of a freed entry may come to hold a file's bytes, and those can be anything. */
static void what_lies_where_an_entry_was_is_never_taken_for_one(const char *path)
{
    nvh_heap *heap = populate(path);
    uint64_t directory = describe(heap, "d").id;
    struct object_entry *place = entry_of(heap, ids[1]);
    CHECK_OK(objtable_rename(heap->table, directory, "0", directory, "1", 0));
    CHECK_OK(heap_flush(heap->heap));
    *place = *entry_of(heap, ids[0]);
    place->uid = 1234;
    reseal(heap, place);
    CHECK(describe(heap, "d/1").uid != 1234);

    nvh_heap *other = open_heap(path, 0);
    place = entry_of(heap, describe(heap, "d/2").id);
    struct object_entry copy = *place;
    CHECK_OK(nvh_remove(other, "d/2"));
    *place = copy;
    CHECK_ERROR(objtable_stat(heap->table, ids[2], NULL), ESTALE);
    CHECK_OK(nvh_close(other));
    CHECK_OK(nvh_close(heap));
}

static void a_damaged_header_costs_nothing_and_heals(const char *path)
{
    nvh_heap *heap = populate(path);
    uint64_t header = describe(heap, "d/7").header_offset;
    flip(heap, header, LINE_SIZE);
    CHECK_EQ(count_hit(heap), 0);
    CHECK(filled(look_up(heap, "d/7", FILE_SIZE), FILE_SIZE, 7));
    CHECK(object_header_valid((void *)(heap->base + header), heap_seed(heap->heap), header));
    CHECK_OK(nvh_close(heap));
}

static int count_damaged(const struct nvh_entry *entry, void *count)
{
    *(int *)count += entry->flags == NVH_DAMAGED && S_ISREG(entry->mode);
    return 0;
}

static void every_byte_of_an_entry_is_checked(const char *path)
{
    nvh_heap *heap = populate(path);
    uint64_t entry = describe(heap, "d/7").entry_offset;
    void *data;
    for (size_t i = 0; i < sizeof(struct object_entry); i++) {
        flip(heap, entry + i, 1);
        CHECK_ERROR(nvh_lookup(heap, "d/7", &data, NULL), EUCLEAN);
        flip(heap, entry + i, 1);
    }
    flip(heap, entry, 1);
    CHECK_ERROR(nvh_remove(heap, "d/7"), EUCLEAN);
    CHECK_CONTAINS(nvh_errmsg(), "\"7\" is damaged");
    CHECK_EQ(count_hit(heap), 1);
    int damaged = 0;
    CHECK_OK(nvh_list(heap, "d", count_damaged, &damaged));
    CHECK_EQ(damaged, 1);
    CHECK_OK(nvh_close(heap));
}

static void a_damaged_directory_still_leads_to_its_files(const char *path)
{
    nvh_heap *heap = populate(path);
    struct object_info root = describe(heap, "");
    void *data;
    flip(heap, describe(heap, "d").entry_offset, 1);
    flip(heap, root.entry_offset, 1);
    flip(heap, root.header_offset, 1);
    CHECK_EQ(count_hit(heap), 0);
    CHECK_EQ(describe(heap, "d").mode, S_IFDIR | 0750);
    CHECK_EQ(count_names(heap, "d"), FILES);
    CHECK_ERROR(nvh_create(heap, "d/new", 1, 0, &data), EUCLEAN);
    CHECK_ERROR(nvh_remove(heap, "d/1"), EUCLEAN);
    CHECK_EQ(count_hit(heap), 0);
    CHECK_OK(nvh_close(heap));
}

static int take_one(const struct directory_entry *entry, void *cookie)
{
    *(uint64_t *)cookie = entry->cookie;
    return 1;
}

static void a_damaged_name_is_never_reported_absent(const char *path)
{
    nvh_heap *heap = populate(path);
    uint64_t directory = describe(heap, "d").id;
    struct blocks names = blocks_of(heap, KIND_NAME);
    size_t victim = 0;
    while (((struct name_record *)(heap->base + names.offsets[victim]))->owner != directory)
        victim++;
    flip(heap, names.offsets[victim] + sizeof(struct name_record), 1);

    for (int index_too = 0; index_too < 2; index_too++) {
        CHECK_EQ(count_hit(heap), 1);
        CHECK_EQ(objtable_resolve(heap->table, "d/absent", NULL), index_too ? -EUCLEAN : -ENOENT);
        uint64_t cookie = 0;
        int listed = 0;
        int result;
        while ((result = objtable_list(heap->table, directory, cookie, false, take_one, &cookie)) ==
               1)
            listed++;
        CHECK_ERROR(result, EUCLEAN);
        CHECK_EQ(listed, FILES - 1);
        flip(heap, INDEX_ROOT_OFFSET, 1);
    }
    CHECK_OK(nvh_close(heap));
}

static void one_copy_of_the_counters_is_enough(const char *path)
{
    nvh_heap *heap = populate(path);
    void *data;
    for (unsigned copy = 0; copy < COUNTERS_COPIES; copy++) {
        flip(heap, COUNTERS_OFFSET(copy), LINE_SIZE);
        CHECK_EQ(write_file(heap, numbered("new", copy), 1, 0), ids[FILES - 1] + 1 + copy);
        CHECK_OK(heap_flush(heap->heap));
    }
    flip(heap, COUNTERS_OFFSET(0), 1);
    flip(heap, COUNTERS_OFFSET(1), 1);
    CHECK_ERROR(nvh_create(heap, "new", 1, 0, &data), EUCLEAN);
    CHECK_EQ(count_hit(heap), 0);
    CHECK_OK(nvh_close(heap));
}

static void a_zeroed_root_area_is_not_taken_for_a_new_heap(const char *path)
{
    nvh_heap *heap = populate(path);
    memset(heap->base + ROOT_AREA_OFFSET, 0, ROOT_AREA_SIZE);
    CHECK_OK(nvh_close(heap));
    heap = open_heap(path, 0);
    CHECK_EQ(count_hit(heap), 0);
    CHECK_EQ(count_blocks(heap, KIND_ENTRY), FILES + 2);
    CHECK_OK(nvh_close(heap));
}

static void links_and_attributes_are_checked_to_the_last_byte(const char *path)
{
    nvh_heap *heap = populate(path);
    struct object_spec spec = {.mode = S_IFLNK | 0777, .target = "target"};
    struct object_info link;
    char text[8];
    CHECK_OK(objtable_create(heap->table, OBJECT_ROOT, "link", &spec, &link));
    CHECK_EQ(objtable_read(heap->table, link.id, text, sizeof text, 0), 6);
    flip(heap, link.address + 5, 1);
    CHECK_ERROR(objtable_read(heap->table, link.id, text, sizeof text, 0), EUCLEAN);

    flip(heap, blocks_of(heap, KIND_ATTRIBUTE).offsets[0] + sizeof(struct name_record) + 10, 1);
    CHECK_ERROR(objtable_getxattr(heap->table, ids[0], "user.a", text, sizeof text), EUCLEAN);
    CHECK_EQ(count_hit(heap), 0);
    CHECK_OK(nvh_remove(heap, "d/0"));
    CHECK_EQ(count_blocks(heap, KIND_ATTRIBUTE), 0);
    CHECK_OK(nvh_close(heap));
}

static void a_short_or_missing_file_is_damage_and_can_be_removed(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    for (int missing = 0; missing < 2; missing++) {
        uint64_t id = write_file(heap, "file", MIB, 1);
        uint64_t file = describe(heap, "file").file;
        int fd = heap_file_open(heap->heap, file, O_RDWR);
        char byte;
        void *data;
        CHECK(ftruncate(fd, 100) == 0 && close(fd) == 0);
        if (missing)
            CHECK_OK(heap_file_discard(heap->heap, file));
        CHECK_ERROR(objtable_read(heap->table, id, &byte, 1, 200), EUCLEAN);
        CHECK_ERROR(objtable_write(heap->table, id, "x", 1, 0), EUCLEAN);
        CHECK_ERROR(nvh_lookup(heap, "file", &data, NULL), EUCLEAN);
        CHECK_EQ(describe(heap, "file").size, MIB);
        CHECK_OK(nvh_remove(heap, "file"));
    }
    check_table_empty(heap);
    CHECK_OK(nvh_close(heap));
}

static void circles_among_entries_hang_nothing(const char *path)
{
    nvh_heap *heap = populate(path);
    uint64_t outer = make_object(heap, OBJECT_ROOT, "outer", S_IFDIR | 0700);
    uint64_t inner = make_object(heap, outer, "inner", S_IFDIR | 0700);
    struct object_entry *entry = entry_of(heap, outer);
    entry->parent = inner;
    reseal(heap, entry);
    CHECK_ERROR(objtable_rename(heap->table, OBJECT_ROOT, "d", inner, "d", 0), EUCLEAN);

    for (int i = 0; i < 2; i++) {
        CHECK_OK(objtable_pin(heap->table, ids[i], NULL));
        CHECK_OK(nvh_remove(heap, numbered("d/", i)));
    }
    entry = entry_of(heap, ids[0]);
    entry->next_nameless = ids[1];
    reseal(heap, entry);
    CHECK_OK(objtable_sweep(heap->table));
    CHECK_OK(nvh_close(heap));
}

static const struct test_case cases[] = {
    TEST_CASE(a_damaged_index_node_hides_nothing),
    TEST_CASE(what_lies_where_an_entry_was_is_never_taken_for_one),
    TEST_CASE(wrong_hints_and_values_lead_to_no_wrong_object),
    TEST_CASE(a_zeroed_page_costs_only_the_objects_on_it),
    TEST_CASE(a_circle_in_the_index_is_damage),
    TEST_CASE(a_damaged_header_costs_nothing_and_heals),
    TEST_CASE(every_byte_of_an_entry_is_checked),
    TEST_CASE(a_damaged_directory_still_leads_to_its_files),
    TEST_CASE(a_damaged_name_is_never_reported_absent),
    TEST_CASE(one_copy_of_the_counters_is_enough),
    TEST_CASE(a_zeroed_root_area_is_not_taken_for_a_new_heap),
    TEST_CASE(links_and_attributes_are_checked_to_the_last_byte),
    TEST_CASE(a_short_or_missing_file_is_damage_and_can_be_removed),
    TEST_CASE(circles_among_entries_hang_nothing),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
