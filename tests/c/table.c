/* The object table's own rules, beyond what table_model compares with a file system. */
#include <pthread.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/xattr.h>

#include "heap/media.h"
#include "objtable/internal.h"
#include "tests/c/library_support.h"

static struct index_key key_for(uint64_t number)
{
    return (struct index_key){1000 + number % 3, number / 3};
}

static void check_index_holds(struct heap *heap, const bool *present, uint64_t keys)
{
    struct index_item items[INDEX_NODE_ITEMS];
    for (uint64_t start = 0; start < 3; start++) {
        uint64_t number = start;
        int count;
        for (uint64_t first = 0; (count = index_range(heap, 1000 + start, first, keys, items)) > 0;
             first = items[count - 1].key.minor + 1) {
            for (int i = 0; i < count; i++, number += 3) {
                while (number < keys && !present[number])
                    number += 3;
                CHECK_EQ(items[i].value, number);
            }
        }
        CHECK_OK(count);
        for (; number < keys; number += 3)
            CHECK(!present[number]);
    }
}

static void the_index_matches_a_set_and_shrinks_with_it(const char *path)
{
    enum { KEYS = 30000 };
    static bool present[KEYS];
    const uint64_t percent_present[] = {90, 5, 60, 0};
    uint64_t random = 1;
    skip_syncs();
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    for (size_t round = 0; round < COUNT_OF(percent_present); round++) {
        uint64_t count = 0;
        CHECK_OK(heap_lock(heap->heap));
        for (uint64_t i = 0; i < KEYS; i++) {
            uint64_t number = round == 2 ? KEYS - 1 - i : i * 7919 % KEYS;
            uint64_t value;
            bool wanted = draw(&random, 100) < percent_present[round];
            struct change change;
            CHECK_EQ(index_find(heap->heap, key_for(number), &value), present[number]);
            change_begin(&change, heap->heap);
            if (wanted != present[number])
                CHECK_OK(wanted ? index_insert(&change, key_for(number), number)
                                : index_remove(&change, key_for(number)));
            CHECK_OK(change_commit(&change, COMMIT_DEFERRED));
            present[number] = wanted;
            count += wanted;
        }
        check_index_holds(heap->heap, present, KEYS);
        heap_unlock(heap->heap);
        CHECK(count_blocks(heap, KIND_INDEX) <= count / 8);
    }
    CHECK_OK(nvh_close(heap));
}

static void names_with_one_hash_stay_apart(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    char names[2][32];
    find_colliding_names(heap, names[0], names[1]);
    uint64_t ids[] = {write_file(heap, names[0], 1, 0), write_file(heap, names[1], 1, 0)};
    for (int i = 0; i < 4; i++) {
        CHECK_OK(objtable_unlink(heap->table, OBJECT_ROOT, names[i % 2], false, NULL));
        CHECK_ERROR(objtable_resolve(heap->table, names[i % 2], NULL), ENOENT);
        CHECK_EQ(describe(heap, names[!(i % 2)]).id, ids[!(i % 2)]);
        ids[i % 2] = write_file(heap, names[i % 2], 1, 0);
        CHECK_EQ(describe(heap, names[i % 2]).id, ids[i % 2]);
        CHECK_EQ(count_names(heap, ""), 2);
    }
    CHECK_OK(nvh_close(heap));
}

struct reader {
    uint64_t cookie;
    unsigned char visits[500];
};

static int read_one(const struct directory_entry *entry, void *argument)
{
    struct reader *reader = argument;
    CHECK(entry->cookie > 2 && entry->cookie > reader->cookie && entry->cookie <= INT64_MAX);
    reader->cookie = entry->cookie;
    if (entry->name[0] == 's')
        reader->visits[strtol(entry->name + 1, NULL, 10)]++;
    return 1;
}

static void a_listing_sees_lasting_names_once_amid_changes(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    struct reader reader = {0};
    for (size_t i = 0; i < COUNT_OF(reader.visits); i++) {
        write_file(heap, numbered("s", i), 0, 0);
        write_file(heap, numbered("t", i), 0, 0);
    }
    int result;
    for (size_t i = 0;
         (result = objtable_list(heap->table, OBJECT_ROOT, reader.cookie, true, read_one, &reader));
         i++) {
        CHECK_EQ(result, 1);
        write_file(heap, numbered("t", i + COUNT_OF(reader.visits)), 0, 0);
        CHECK_OK(objtable_unlink(heap->table, OBJECT_ROOT, numbered("t", i), false, NULL));
    }
    for (size_t i = 0; i < COUNT_OF(reader.visits); i++)
        CHECK_EQ(reader.visits[i], 1);
    CHECK_OK(nvh_close(heap));
}

static void nameless_objects_go_in_any_order_or_get_a_name(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    struct object_spec spec = {.mode = S_IFREG | 0600};
    struct object_info info;
    uint64_t ids[7];
    CHECK_ERROR(objtable_create(heap->table, OBJECT_ROOT, NULL, &spec, NULL), EINVAL);
    spec.pin = true;
    for (size_t i = 0; i < COUNT_OF(ids); i++) {
        CHECK_OK(objtable_create(heap->table, OBJECT_ROOT, NULL, &spec, &info));
        ids[i] = info.id;
    }
    CHECK_OK(objtable_link(heap->table, ids[0], OBJECT_ROOT, "named", NULL));
    for (size_t i = 0; i < COUNT_OF(ids); i++) {
        uint64_t id = ids[(i * 3 + 3) % COUNT_OF(ids)];
        CHECK_OK(objtable_sweep(heap->table));
        CHECK_OK(objtable_stat(heap->table, id, NULL));
        CHECK_OK(objtable_unpin(heap->table, id));
        CHECK_EQ(objtable_stat(heap->table, id, NULL), id == ids[0] ? 0 : -ESTALE);
        CHECK_ERROR(objtable_unpin(heap->table, id), EINVAL);
    }
    CHECK_OK(nvh_remove(heap, "named"));
    check_table_empty(heap);
    CHECK_OK(nvh_close(heap));
}

static void a_removed_directory_takes_no_names(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t directory = make_object(heap, OBJECT_ROOT, "directory", S_IFDIR | 0700);
    uint64_t file = write_file(heap, "file", 1, 0);
    CHECK_OK(objtable_pin(heap->table, directory, NULL));
    CHECK_OK(objtable_unlink(heap->table, OBJECT_ROOT, "directory", true, NULL));
    CHECK_ERROR(objtable_link(heap->table, file, directory, "file", NULL), ENOENT);
    CHECK_ERROR(objtable_rename(heap->table, OBJECT_ROOT, "file", directory, "file", 0), ENOENT);
    CHECK_OK(objtable_unpin(heap->table, directory));
    CHECK_ERROR(objtable_lookup(heap->table, directory, "file", NULL), ESTALE);
    CHECK_ERROR(objtable_lookup(heap->table, file, "file", NULL), ENOTDIR);
    CHECK_OK(nvh_close(heap));
}

static void a_set_group_id_directory_passes_its_group_on(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    struct object_info values = {.mode = S_ISGID | 0770, .gid = 77};
    CHECK_OK(objtable_set_attributes(heap->table, OBJECT_ROOT, SET_MODE | SET_GID, &values, NULL));
    create(heap, "below/packed", 1, 0);
    create(heap, "below/mappable", 1, NVH_MAPPABLE);
    CHECK(describe(heap, "below").mode & S_ISGID);
    CHECK_EQ(describe(heap, "below/packed").gid, 77);
    CHECK_EQ(describe(heap, "below/mappable").gid, 77);
    CHECK(!(describe(heap, "below/packed").mode & S_ISGID));
    CHECK_OK(nvh_close(heap));
}

static void attributes_reach_their_limits_and_go_with_the_object(const char *path)
{
    static char value[2][ATTRIBUTE_VALUE_MAX + 1];
    char name[OBJECT_NAME_MAX + 2] = "";
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    struct objtable *table = heap->table;
    uint64_t id = write_file(heap, "file", 1, 0);
    fill(value[0], sizeof value[0], 1);
    CHECK_ERROR(objtable_setxattr(table, id, "big", value[0], sizeof value[0], 0), E2BIG);
    CHECK_ERROR(objtable_setxattr(table, id, memset(name, 'n', sizeof name - 1), "", 0, 0), ERANGE);

    for (unsigned i = 0; i <= ATTRIBUTE_NAMES_MAX / 256; i++) {
        snprintf(name, sizeof name, "%0255u", i);
        CHECK_EQ(objtable_setxattr(table, id, name, value[0], i < 4 ? ATTRIBUTE_VALUE_MAX : i, 0),
                 i < ATTRIBUTE_NAMES_MAX / 256 ? 0 : -ENOSPC);
    }
    CHECK_EQ(objtable_listxattr(table, id, value[1], sizeof value[1]), ATTRIBUTE_NAMES_MAX);
    CHECK_ERROR(objtable_listxattr(table, id, value[1], 1000), ERANGE);
    snprintf(name, sizeof name, "%0255u", 2U);
    CHECK_ERROR(objtable_getxattr(table, id, name, value[1], 100), ERANGE);
    CHECK_EQ(objtable_getxattr(table, id, name, value[1], sizeof value[1]), ATTRIBUTE_VALUE_MAX);
    CHECK(filled(value[1], ATTRIBUTE_VALUE_MAX, 1));
    CHECK_OK(objtable_unlink(table, OBJECT_ROOT, "file", false, NULL));
    check_table_empty(heap);
    CHECK_OK(nvh_close(heap));
}

static void appends_move_a_file_few_times_and_leave_little_slack(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t id = write_file(heap, "file", 0, 0);
    struct object_info before = describe(heap, "file");
    uint64_t copied = 0;
    for (uint64_t size = 0; size < OBJECT_PACKED_MAX; size += 16) {
        char piece[16];
        fill(piece, sizeof piece, size);
        CHECK_OK(objtable_write(heap->table, id, piece, sizeof piece, size));
        struct object_info after = describe(heap, "file");
        copied += after.address != before.address ? size : 0;
        CHECK(!after.file && after.disk_bytes <= size + size / 8 + (size < 7000 ? 80 : 4096));
        before = after;
    }
    CHECK(copied < 10 * OBJECT_PACKED_MAX);
    CHECK_OK(objtable_resize(heap->table, id, OBJECT_PACKED_MAX - 1, false, &before));
    CHECK(!before.file);
    CHECK_OK(objtable_resize(heap->table, id, OBJECT_PACKED_MAX + 1, false, &before));
    CHECK(before.file);
    CHECK_OK(objtable_resize(heap->table, id, 1000, false, NULL));
    check_file(heap, id, 1000, 0);
    CHECK_OK(nvh_close(heap));
}

static void a_write_after_a_shrink_spares_the_bytes_cut_off(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t id = write_file(heap, "file", 1000, 1);
    const char *old = heap->base + describe(heap, "file").address;
    CHECK_OK(objtable_sync(heap->table, id));
    CHECK_OK(objtable_resize(heap->table, id, 990, false, NULL));
    CHECK_OK(objtable_write(heap->table, id, "0123456789", 10, 990));
    CHECK(filled(old, 1000, 1));
    CHECK_OK(nvh_close(heap));
}

static int open_backing(nvh_heap *heap, const char *name)
{
    int fd = heap_file_open(heap->heap, describe(heap, name).file, O_RDWR);
    CHECK(fd >= 0);
    return fd;
}

static void a_direct_object_is_live_until_its_last_mapping_goes(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t id = write_file(heap, "file", MIB, 1);
    struct object_info values = {.mtime = {1000, 5}};
    CHECK_OK(objtable_set_attributes(heap->table, id, SET_MTIME, &values, NULL));
    CHECK_EQ(describe(heap, "file").flags, OBJECT_MAPPABLE);
    CHECK_ERROR(objtable_expose(heap->table, id, true), EINVAL);
    CHECK_OK(objtable_pin(heap->table, id, NULL));
    int fd = objtable_expose(heap->table, id, true);
    CHECK(fd >= 0 && !heap_pending(heap->heap));
    CHECK_EQ(describe(heap, "file").mtime.tv_sec, 1000);

    int own = open_backing(heap, "file");
    void *mapping = mmap(NULL, MIB, PROT_READ, MAP_SHARED, own, 0);
    CHECK(mapping != MAP_FAILED && close(own) == 0);
    CHECK_EQ(pwrite(fd, "x", 1, 2 * MIB), 1);
    CHECK_EQ(describe(heap, "file").size, 2 * MIB + 1);
    CHECK(describe(heap, "file").mtime.tv_sec > 1000);
    CHECK_OK(objtable_rename(heap->table, OBJECT_ROOT, "file", OBJECT_ROOT, "moved", 0));
    CHECK(!heap_pending(heap->heap));
    CHECK_OK(objtable_set_attributes(heap->table, id, SET_MTIME, &values, NULL));
    CHECK_OK(objtable_unpin(heap->table, id));
    CHECK_EQ(describe(heap, "moved").flags, OBJECT_MAPPABLE | OBJECT_LIVE | OBJECT_DIRECT);
    CHECK_ERROR(objtable_seal(heap->table, id), EBUSY);

    CHECK_OK(munmap(mapping, MIB));
    CHECK_OK(objtable_pin(heap->table, id, NULL));
    CHECK_OK(objtable_unpin(heap->table, id));
    struct object_info info = describe(heap, "moved");
    CHECK(info.flags == OBJECT_MAPPABLE && info.size == 2 * MIB + 1 && info.mtime.tv_nsec == 5);
    CHECK_OK(nvh_close(heap));
}

static void direct_bytes_past_a_fixed_size_are_kept_but_not_mapped(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    CHECK_OK(nvh_release(heap, create(heap, "object", 100, NVH_MAPPABLE)));
    uint64_t id = describe(heap, "object").id;
    char byte;
    CHECK_OK(objtable_pin(heap->table, id, NULL));
    CHECK_EQ(pwrite(objtable_expose(heap->table, id, true), "x", 1, MIB), 1);
    CHECK_OK(objtable_unpin(heap->table, id));
    CHECK_EQ(describe(heap, "object").size, MIB + 1);
    look_up(heap, "object", 100);
    CHECK(objtable_read(heap->table, id, &byte, 1, MIB) == 1 && byte == 'x');
    CHECK_OK(nvh_close(heap));
}

static void a_tail_that_the_entry_lacks_never_shows(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t id = write_file(heap, "file", MIB, 1);
    int fd = open_backing(heap, "file");
    char byte;
    CHECK(pwrite(fd, "tail", 4, MIB) == 4 && close(fd) == 0);
    check_file(heap, id, MIB, 1);
    CHECK_EQ(objtable_seek(heap->table, id, 0, SEEK_HOLE), MIB);
    CHECK_ERROR(objtable_seek(heap->table, id, MIB, SEEK_DATA), ENXIO);
    CHECK_OK(objtable_write(heap->table, id, "x", 1, MIB + 10));
    CHECK(objtable_read(heap->table, id, &byte, 1, MIB) == 1 && byte == 0);
    CHECK_OK(nvh_close(heap));
}

static void a_file_whose_maker_died_is_discarded(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t id = write_file(heap, "kept", MIB, 1);
    uint64_t next = describe(heap, "kept").file + 1;
    pid_t child = start_child();
    if (!child) {
        CHECK_OK(heap_lock(heap->heap));
        CHECK(heap_file_create(heap->heap, next) >= 0);
        CHECK(heap_file_create(heap->heap, next + STRAY_FILES_MAX - 1) >= 0);
        _exit(0);
    }
    CHECK_OK(child_status(child));
    check_file(heap, id, MIB, 1);
    CHECK_EQ(count_files(heap), 1);
    CHECK_OK(nvh_close(heap));
}

static void a_seal_records_the_data_and_forbids_changes(const char *path)
{
    const size_t sizes[] = {0, 1000, 4 * DATA_CHECKSUM_PIECE, MIB + 1};
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    struct objtable *table = heap->table;
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        uint64_t id = write_file(heap, "file", sizes[i], i);
        CHECK_OK(objtable_pin(table, id, NULL));
        CHECK_ERROR(objtable_seal(table, id), EBUSY);
        CHECK_OK(objtable_unpin(table, id));
        CHECK_OK(objtable_seal(table, id));
        CHECK(!heap_pending(heap->heap));
        CHECK_ERROR(objtable_write(table, id, "x", 1, 0), EPERM);
        CHECK_ERROR(objtable_resize(table, id, 1, false, NULL), EPERM);
        CHECK_ERROR(objtable_allocate(table, id, FALLOC_FL_ZERO_RANGE, 0, 1), EPERM);
        CHECK_ERROR(objtable_expose(table, id, true), EPERM);

        void *data = look_up(heap, "file", sizes[i]);
        CHECK_EQ(describe(heap, "file").data_checksum,
                 data_checksum_add(0, heap_seed(heap->heap), data, sizes[i]));
        CHECK_OK(nvh_release(heap, data));
        CHECK_OK(objtable_unseal(table, id));
        CHECK_OK(objtable_write(table, id, "x", !!sizes[i], 0));
        CHECK_OK(nvh_remove(heap, "file"));
    }
    CHECK_ERROR(objtable_seal(table, OBJECT_ROOT), EISDIR);
    CHECK_OK(nvh_close(heap));
}

static void no_word_is_stored_while_a_seal_is_taken(const char *path)
{
    const struct word_store store = {0, 1};
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t id = write_file(heap, "file", MIB, 1);
    CHECK_OK(heap_lock(heap->heap));
    CHECK_OK(heap_pin(heap->heap, id | PIN_SEALING));
    heap_unlock(heap->heap);
    CHECK_ERROR(objtable_store_words(heap->table, id, &store, 1), EOPNOTSUPP);
    CHECK_ERROR(objtable_write(heap->table, id, "x", 1, 0), EBUSY);
    check_file(heap, id, MIB, 1);
    CHECK_OK(nvh_close(heap));
}

static int die_at_backing_write(const struct media_event *event)
{
    if (event->file < OBJECT_ID_LIMIT &&
        (event->operation == MEDIA_WRITE || event->operation == MEDIA_STORE))
        raise(SIGKILL);
    return 0;
}

/* Leaves a sparse file whose word at MIB is 7 in the log alone, and opens the heap to read. */
static nvh_heap *strand_word(const char *path)
{
    pid_t child = start_child();
    if (!child) {
        nvh_heap *heap = open_heap(path, NVH_CREATE);
        uint64_t id = write_file(heap, "file", 0, 0);
        CHECK_OK(objtable_resize(heap->table, id, 2 * MIB, true, NULL));
        CHECK_OK(heap_flush(heap->heap));
        media_observer = die_at_backing_write;
        _exit(objtable_store_words(heap->table, id, &(struct word_store){MIB, 7}, 1));
    }
    await_child(child, SIGKILL);

    nvh_heap *heap = open_heap(path, NVH_RDONLY);
    uint64_t word;
    CHECK_EQ(objtable_read(heap->table, describe(heap, "file").id, &word, sizeof word, MIB), 8);
    CHECK_EQ(word, 7);
    return heap;
}

static void a_readers_pointer_shows_a_word_that_only_the_log_has(const char *path)
{
    nvh_heap *heap = strand_word(path);
    const uint64_t *words = look_up(heap, "file", 2 * MIB);
    CHECK_EQ(words[MIB / sizeof *words], 7);
    CHECK_OK(nvh_close(heap));
}

static void a_word_that_only_the_log_has_is_in_no_hole(const char *path)
{
    nvh_heap *heap = strand_word(path);
    uint64_t id = describe(heap, "file").id;
    CHECK_EQ(objtable_seek(heap->table, id, MIB, SEEK_DATA), MIB);
    CHECK(objtable_seek(heap->table, id, MIB, SEEK_HOLE) > (off_t)MIB);
    CHECK_OK(nvh_close(heap));
}

static void a_file_that_lacks_a_logged_word_is_not_opened_direct(const char *path)
{
    nvh_heap *heap = strand_word(path);
    uint64_t id = describe(heap, "file").id;
    CHECK_OK(objtable_pin(heap->table, id, NULL));
    CHECK_ERROR(objtable_expose(heap->table, id, false), EBUSY);
    CHECK_OK(nvh_close(heap));
}

static void sizes_beyond_the_limit_are_refused(const char *path)
{
    nvh_heap *heap = open_heap(path, NVH_CREATE);
    uint64_t id = write_file(heap, "file", 10, 1);
    CHECK_ERROR(objtable_resize(heap->table, id, OBJECT_MAX_SIZE + 1, true, NULL), EFBIG);
    CHECK_ERROR(objtable_write(heap->table, id, "x", 1, OBJECT_MAX_SIZE), EFBIG);
    CHECK_ERROR(objtable_write(heap->table, id, "xx", 2, UINT64_MAX), EFBIG);
    CHECK_ERROR(objtable_allocate(heap->table, id, 0, UINT64_MAX, 2), EFBIG);
    CHECK_ERROR(objtable_allocate(heap->table, id, FALLOC_FL_COLLAPSE_RANGE, 0, 1), EOPNOTSUPP);
    check_file(heap, id, 10, 1);
    CHECK_OK(objtable_resize(heap->table, id, OBJECT_MAX_SIZE, true, NULL));
    CHECK(describe(heap, "file").disk_bytes < MIB);
    CHECK_OK(nvh_close(heap));
}

static void a_heap_with_no_root_yet_reads_as_empty(const char *path)
{
    struct heap *bare;
    void *data;
    CHECK_OK(heap_open(path, &(struct heap_options){.flags = HEAP_CREATE}, &bare));
    CHECK_OK(heap_close(bare));
    nvh_heap *reader = open_heap(path, NVH_RDONLY);
    CHECK_EQ(count_names(reader, ""), 0);
    CHECK_ERROR(nvh_lookup(reader, "object", &data, NULL), ENOENT);

    nvh_heap *writer = open_heap(path, 0);
    create(writer, "object", 1, 0);
    look_up(reader, "object", 1);
    CHECK_OK(nvh_close(writer));
    CHECK_OK(nvh_close(reader));
}

struct race {
    nvh_heap *heap;
    _Atomic uint64_t id, seeds, changes;
    atomic_bool over;
};

/* As a thread of the mount would. Bytes are only ever zero or those of pattern 0. */
static void *change_file_at_random(void *argument)
{
    struct race *race = argument;
    struct objtable *table = race->heap->table;
    uint64_t random = race->seeds++;
    char bytes[1000];
    while (!race->over) {
        uint64_t id = race->id;
        uint64_t offset = draw(&random, 3 * OBJECT_PACKED_MAX / 2);
        fill(bytes, sizeof bytes, offset);
        ssize_t result = draw(&random, 2) ? objtable_resize(table, id, offset, false, NULL)
                                          : objtable_write(table, id, bytes, sizeof bytes, offset);
        CHECK(result == 0 || result == -EBUSY || result == -ESTALE);
        result = objtable_read(table, id, bytes, sizeof bytes, offset / 2);
        CHECK(result >= 0 || result == -ESTALE);
        for (ssize_t i = 0; i < result; i++)
            CHECK(!bytes[i] || filled(&bytes[i], 1, offset / 2 + (size_t)i));
        race->changes++;
    }
    return NULL;
}

static void wait_for_changes(const struct race *race, uint64_t count)
{
    for (uint64_t goal = race->changes + count; race->changes < goal;)
        usleep(100);
}

static void look_up_amid_resizes(const char *path, bool read_only)
{
    struct race race = {.heap = open_heap(path, NVH_CREATE), .id = 9999};
    nvh_heap *reader = read_only ? open_heap(path, NVH_RDONLY) : race.heap;
    pthread_t threads[3];
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        CHECK_OK(pthread_create(&threads[i], NULL, change_file_at_random, &race));

    for (int round = 0; round < 22; round++) {
        void *data;
        size_t size;
        race.id = write_file(race.heap, "file", 0, 0);
        wait_for_changes(&race, 1 + round % 11);
        CHECK_OK(nvh_lookup(reader, "file", &data, &size));
        wait_for_changes(&race, 8);
        CHECK(describe(race.heap, "file").size >= size);
        CHECK_OK(nvh_release(reader, data));
        CHECK_OK(nvh_remove(race.heap, "file"));
    }
    race.over = true;
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        CHECK_OK(pthread_join(threads[i], NULL));
    check_table_empty(race.heap);
    CHECK_OK(nvh_close(read_only ? reader : NULL));
    CHECK_OK(nvh_close(race.heap));
}

static void a_lookup_amid_resizes_gets_a_size_that_lasts(const char *path)
{
    look_up_amid_resizes(path, false);
}

static void a_read_only_lookup_holds_off_resizes_in_progress(const char *path)
{
    look_up_amid_resizes(path, true);
}

static const struct test_case cases[] = {
    TEST_CASE(the_index_matches_a_set_and_shrinks_with_it),
    TEST_CASE(names_with_one_hash_stay_apart),
    TEST_CASE(a_listing_sees_lasting_names_once_amid_changes),
    TEST_CASE(nameless_objects_go_in_any_order_or_get_a_name),
    TEST_CASE(a_removed_directory_takes_no_names),
    TEST_CASE(a_set_group_id_directory_passes_its_group_on),
    TEST_CASE(attributes_reach_their_limits_and_go_with_the_object),
    TEST_CASE(appends_move_a_file_few_times_and_leave_little_slack),
    TEST_CASE(a_write_after_a_shrink_spares_the_bytes_cut_off),
    TEST_CASE(a_direct_object_is_live_until_its_last_mapping_goes),
    TEST_CASE(direct_bytes_past_a_fixed_size_are_kept_but_not_mapped),
    TEST_CASE(a_tail_that_the_entry_lacks_never_shows),
    TEST_CASE(a_file_whose_maker_died_is_discarded),
    TEST_CASE(a_seal_records_the_data_and_forbids_changes),
    TEST_CASE(no_word_is_stored_while_a_seal_is_taken),
    TEST_CASE(a_readers_pointer_shows_a_word_that_only_the_log_has),
    TEST_CASE(a_word_that_only_the_log_has_is_in_no_hole),
    TEST_CASE(a_file_that_lacks_a_logged_word_is_not_opened_direct),
    TEST_CASE(sizes_beyond_the_limit_are_refused),
    TEST_CASE(a_heap_with_no_root_yet_reads_as_empty),
    TEST_CASE(a_lookup_amid_resizes_gets_a_size_that_lasts),
    TEST_CASE(a_read_only_lookup_holds_off_resizes_in_progress),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
