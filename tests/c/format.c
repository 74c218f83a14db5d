/* Pins the format. `format --fields` lists where every field lies, and the cases hold the constants
 * and the checksums to their values. A failure here means that old heaps would no longer open,
 * or old programs no longer run. */
#include <fcntl.h>
#include <nvheap.h>
#include <nvheap_ioctl.h>
#include <xxhash.h>

#include "cli/fsck/undo.h"
#include "heap/lease.h"
#include "objtable/atomic.h"
#include "objtable/format.h"
#include "objtable/journal.h"
#include "objtable/protection.h"
#include "snapshot/stream.h"
#include "tests/c/children.h"
#include "tx/containers/format.h"
#include "tx/primitives/ring.h"
#include "tx/safe/format.h"

static_assert(sizeof(struct nvh_entry) == 64 && sizeof(struct nvh_safe_info) == 64 &&
                  sizeof(struct nvh_field) == 32 && sizeof(struct nvh_type) == 32,
              "programs allocate these, so their sizes can never change");

#define SEED UINT64_C(0x0123456789abcdef)

/* clang-format off */
#define RECORD(type) {#type, 0, sizeof(struct type)}
#define FIELD(type, field) \
    {#type "." #field, offsetof(struct type, field), sizeof(((struct type *)0)->field)}
/* clang-format on */

static const struct {
    const char *name;
    size_t offset, size;
} fields[] = {
    RECORD(superblock),
    FIELD(superblock, magic),
    FIELD(superblock, checksum),
    FIELD(superblock, version),
    FIELD(superblock, unused),
    FIELD(superblock, compatible),
    FIELD(superblock, read_only),
    FIELD(superblock, incompatible),
    FIELD(superblock, seed),
    FIELD(superblock, created),
    RECORD(header),
    FIELD(header, checksum),
    FIELD(header, type),
    FIELD(header, kind),
    FIELD(header, slots),
    FIELD(header, units),
    FIELD(header, size),
    FIELD(header, extra),
    FIELD(header, active),
    RECORD(log_record),
    FIELD(log_record, checksum),
    FIELD(log_record, sequence),
    FIELD(log_record, length),
    FIELD(log_record, durable),
    RECORD(log_entry),
    FIELD(log_entry, type),
    FIELD(log_entry, value),
    FIELD(log_entry, rested),
    FIELD(log_entry, count),
    FIELD(log_entry, target),
    RECORD(table_counters),
    FIELD(table_counters, checksum),
    FIELD(table_counters, next_id),
    FIELD(table_counters, next_file),
    FIELD(table_counters, objects),
    FIELD(table_counters, nameless),
    FIELD(table_counters, first_nameless),
    FIELD(table_counters, window_cursor),
    FIELD(table_counters, window_used),
    RECORD(object_entry),
    FIELD(object_entry, checksum),
    FIELD(object_entry, size),
    FIELD(object_entry, mtime),
    FIELD(object_entry, ctime),
    FIELD(object_entry, mtime_ns),
    FIELD(object_entry, ctime_ns),
    FIELD(object_entry, links),
    FIELD(object_entry, mode),
    FIELD(object_entry, flags),
    FIELD(object_entry, header),
    FIELD(object_entry, capacity),
    FIELD(object_entry, id),
    FIELD(object_entry, atime),
    FIELD(object_entry, atime_ns),
    FIELD(object_entry, uid),
    FIELD(object_entry, gid),
    FIELD(object_entry, device),
    FIELD(object_entry, parent),
    FIELD(object_entry, file),
    FIELD(object_entry, address),
    FIELD(object_entry, fixed_size),
    FIELD(object_entry, data_checksum),
    FIELD(object_entry, next_nameless),
    FIELD(object_entry, previous_nameless),
    FIELD(object_entry, attribute_bytes),
    FIELD(object_entry, unused_after_attributes),
    FIELD(object_entry, journal),
    FIELD(object_entry, journal_of),
    FIELD(object_entry, unused),
    RECORD(object_header),
    FIELD(object_header, checksum),
    FIELD(object_header, id),
    FIELD(object_header, size),
    FIELD(object_header, file),
    FIELD(object_header, address),
    FIELD(object_header, fixed_size),
    FIELD(object_header, mode),
    FIELD(object_header, flags),
    FIELD(object_header, uid),
    FIELD(object_header, gid),
    FIELD(object_header, device),
    RECORD(name_record),
    FIELD(name_record, checksum),
    FIELD(name_record, owner),
    FIELD(name_record, position),
    FIELD(name_record, object),
    FIELD(name_record, value_length),
    FIELD(name_record, type),
    FIELD(name_record, name_length),
    FIELD(name_record, unused),
    RECORD(protected_range),
    FIELD(protected_range, offset),
    FIELD(protected_range, length),
    FIELD(protected_range, checksum),
    RECORD(index_node),
    FIELD(index_node, checksum),
    FIELD(index_node, level),
    FIELD(index_node, count),
    FIELD(index_node, unused),
    FIELD(index_node, items),
    RECORD(index_item),
    FIELD(index_item, key),
    FIELD(index_item, value),
    RECORD(container_header),
    FIELD(container_header, magic),
    FIELD(container_header, id),
    FIELD(container_header, check),
    FIELD(container_header, root),
    FIELD(container_header, garbage),
    FIELD(container_header, reserved),
    RECORD(pair_header),
    FIELD(pair_header, check),
    FIELD(pair_header, key_size),
    FIELD(pair_header, value_size),
    RECORD(leaf),
    FIELD(leaf, slots),
    FIELD(leaf, balance),
    RECORD(branch),
    FIELD(branch, index),
    FIELD(branch, edges),
    FIELD(branch, separators),
    RECORD(branch_index),
    FIELD(branch_index, balance),
    FIELD(branch_index, count),
    FIELD(branch_index, sorted),
    FIELD(branch_index, prefix_size),
    FIELD(branch_index, reserved),
    FIELD(branch_index, size),
    FIELD(branch_index, used),
    FIELD(branch_index, prefix),
    FIELD(branch_index, heads),
    RECORD(separator),
    FIELD(separator, position),
    FIELD(separator, size),
    FIELD(separator, check),
    RECORD(journal_trailer),
    FIELD(journal_trailer, checksum),
    FIELD(journal_trailer, object),
    FIELD(journal_trailer, size),
    FIELD(journal_trailer, kept),
    FIELD(journal_trailer, groups),
    RECORD(journal_group),
    FIELD(journal_group, index),
    FIELD(journal_group, bits),
    RECORD(typed_prefix),
    FIELD(typed_prefix, checksum),
    FIELD(typed_prefix, type),
    FIELD(typed_prefix, serial),
    FIELD(typed_prefix, size),
    FIELD(typed_prefix, count),
    FIELD(typed_prefix, next),
    FIELD(typed_prefix, state),
    RECORD(type_record),
    FIELD(type_record, checksum),
    FIELD(type_record, size),
    FIELD(type_record, count),
    RECORD(type_pointer),
    FIELD(type_pointer, offset),
    FIELD(type_pointer, weak),
    FIELD(type_pointer, target),
    RECORD(root_record),
    FIELD(root_record, checksum),
    FIELD(root_record, target),
    RECORD(ring_header),
    FIELD(ring_header, magic),
    FIELD(ring_header, words),
    FIELD(ring_header, unused),
    FIELD(ring_header, head),
    FIELD(ring_header, unused_after_head),
    RECORD(stream_header),
    FIELD(stream_header, magic),
    FIELD(stream_header, version),
    FIELD(stream_header, unused),
    RECORD(stream_frame),
    FIELD(stream_frame, checksum),
    FIELD(stream_frame, type),
    FIELD(stream_frame, length),
    FIELD(stream_frame, target),
    FIELD(stream_frame, size),
    RECORD(stream_time),
    FIELD(stream_time, seconds),
    FIELD(stream_time, nanoseconds),
    RECORD(undo_header),
    FIELD(undo_header, magic),
    FIELD(undo_header, checksum),
    FIELD(undo_header, anchor),
    RECORD(undo_record),
    FIELD(undo_record, type),
    FIELD(undo_record, path_size),
    FIELD(undo_record, offset),
    FIELD(undo_record, length),
};

static void places_are_pinned(const char *path)
{
    (void)path;
    CHECK(LINE_SIZE == 64 && BLOCK_SIZE == 4096 && CHUNK_SIZE == 4194304 && MAX_CHUNKS == 1048576);
    CHECK(SUPERBLOCK_COPY_OFFSET == 4096 && INDEX_ROOT_OFFSET == 16384);
    CHECK(COUNTERS_OFFSET(0) == 8192 && COUNTERS_OFFSET(1) == 12288);
    CHECK(CHUNK_MAP_OFFSET == 32768 && FIXED_AREA_END == 557056 && BLOCK_MAP_OFFSET == 64);
    CHECK(first_usable_block(0) == 136 && first_usable_block(1) == 1);
    CHECK(LOG_RECORDS_OFFSET == 8192 && LOG_LANE_SIZE == 131072 && LOG_SIZE == 4202496);
    CHECK(KEY_IDS == 0 && KEY_WINDOW == UINT64_C(1) << 60 && STRAY_FILES_MAX == 64);
    CHECK(link_value(0x1000, 0x1040) == 0x0000040000001000 && link_value(0x1000, 0) == 0x1000);
    CHECK(link_value(0x1040, 0x1000) == 0xFFFFFC000000107F);
    CHECK(link_hint(0xFFFFFC000000107F) == 0x1000 && link_hint(0x1000) == 0);
    CHECK(link_hint(link_value(64, UINT64_C(1) << 33)) == UINT64_C(1) << 33);
    CHECK(link_value(64, (UINT64_C(1) << 33) + 64) == 64);
    CHECK(offsetof(struct index_key, major) == 0 && offsetof(struct index_key, minor) == 8);
    CHECK(LISTS_OFFSET == 20480 && ROOT_LISTS_OFFSET == 20992 && LISTS_END == 24576);
    CHECK(WAITING_LISTS_OFFSET == 22528 && DYING_LISTS_OFFSET == 23552);
}

#define CHECK_COUNTS_FROM(first, ...)                                                              \
    do {                                                                                           \
        const int values[] = {__VA_ARGS__};                                                        \
        for (int i = 0; i < (int)COUNT_OF(values); i++)                                            \
            CHECK_EQ(values[i], (first) + i);                                                      \
    } while (0)

static void numbers_are_pinned(const char *path)
{
    (void)path;
    CHECK_COUNTS_FROM(0, UNIT_FREE, UNIT_DIVIDED, UNIT_CONTINUED, UNIT_WHOLE);
    CHECK_COUNTS_FROM(1, HEADER_CHUNK, HEADER_RUN, HEADER_LARGE, HEADER_HUGE);
    CHECK_COUNTS_FROM(0, KIND_ANONYMOUS, KIND_OBJECT, KIND_ENTRY, KIND_NAME, KIND_INDEX,
                      KIND_ATTRIBUTE, KIND_TYPED);
    CHECK_COUNTS_FROM(1, TYPED_LIVE, TYPED_WAITING, TYPED_DYING, TYPED_TYPE, TYPED_ROOT);
    CHECK_COUNTS_FROM(0, LOG_CLOSED, LOG_DISK, LOG_PMEM, LOG_PMEM_EMULATED, LOG_PROCESS);
    CHECK_COUNTS_FROM(1, ENTRY_STORE, ENTRY_PUBLISH, ENTRY_SLOT, ENTRY_BLOCKS, ENTRY_CHUNKS,
                      ENTRY_FILE_STORE, ENTRY_FILE_CREATE, ENTRY_FILE_REMOVE, ENTRY_SPILL);
    CHECK_COUNTS_FROM(1, STEP_WRITE, STEP_RESIZE, STEP_RESERVE, STEP_RENAME, STEP_REMOVE,
                      STEP_DIRECTORY, STEP_REMOVE_DIRECTORY);
    CHECK_COUNTS_FROM(1, FRAME_SUPERBLOCK, FRAME_FILE, FRAME_DATA, FRAME_ZEROS, FRAME_REMOVE,
                      FRAME_END);
    CHECK_COUNTS_FROM(0, ROLE_USER, ROLE_JOINED, ROLE_WRITER, ROLE_NO_WRITERS, ROLE_EXCLUSIVE,
                      ROLE_MOUNT);
    CHECK(ROLE_LEASES == 16 && offsetof(struct shared, resume.boot) == 0 &&
          offsetof(struct shared, version) == 4096);
    CHECK(OBJECT_MAPPABLE == 1 && OBJECT_FIXED == 2 && OBJECT_LIVE == 4 && OBJECT_DIRECT == 8 &&
          OBJECT_SEALED == 16 && OBJECT_ATOMIC == 32);
    CHECK(FORMAT_VERSION == 1 && OBJECT_ROOT == 1 && EXTRA_KEPT == 1);
}

#define CHECK_TEXT(text, expected) CHECK(strcmp(text, expected) == 0)

static void names_are_pinned(const char *path)
{
    (void)path;
    CHECK_TEXT(CREATING_FILE " " REPAIRING_FILE, "nvheap.creating nvheap.repairing");
    CHECK_TEXT(FEATURES_FILE, "nvheap.features");
    CHECK_TEXT(ATOMIC_ATTRIBUTE " " PROTECTION_ATTRIBUTE, "user.nvheap.atomic nvheap.protection");
    CHECK_TEXT(UNDO_MAGIC, "NVHUNDO\n");
}

/* A command's number has the size of its argument in it. */
static void ioctls_are_pinned(const char *path)
{
    (void)path;
    CHECK(NVH_IOC_STATUS == 0xC0404EC0 && NVH_IOC_SYNC == 0x4EC1);
    CHECK(NVH_IOC_SEAL == 0x41084EC2 && NVH_IOC_UNSEAL == 0x41084EC3);
    CHECK(NVH_IOC_PROTECT == 0xD0104ED0 && NVH_IOC_UNPROTECT == 0xD0104ED1);
    CHECK(NVH_IOC_PROTECTION == 0xD0284ED2 && NVH_IOC_PROTECTION_WAIT == 0xD0284ED3);
    CHECK(NVH_IOC_GROUP == 0xC1284EE0 && NVH_IOC_WAIT == 0x40084EE1 && NVH_IOC_POLL == 0x40084EE2);
    CHECK(NVH_IOC_COMMIT == 0x40084EF0 && NVH_IOC_COMMIT_NAME == 0x41084EF1);

    CHECK_COUNTS_FROM(0, NVH_DIRECT_ON, NVH_DIRECT_DISABLED, NVH_DIRECT_NO_KERNEL,
                      NVH_DIRECT_NO_PRIVILEGE, NVH_DIRECT_STACKED, NVH_DIRECT_UNRECOVERED,
                      NVH_DIRECT_REFUSED);
    CHECK_COUNTS_FROM(0, NVH_SERVICE_CLOSED, NVH_SERVICE_CACHED, NVH_SERVICE_DIRECT);
    CHECK_COUNTS_FROM(0, NVH_LEVEL_NONE, NVH_LEVEL_ENFORCED, NVH_LEVEL_CHECKED,
                      NVH_LEVEL_CHECKED_LIBRARY);
    CHECK(NVH_MOUNT_READ_ONLY == 1 && NVH_MOUNT_ALLOW_OTHER == 2 && NVH_MOUNT_NO_DIRECT == 4 &&
          NVH_MOUNT_SPARSE == 8);
    CHECK(NVH_IOC_VERSION == 1 && NVH_UNPROTECT_ALL == 1 && NVH_GROUP_STORE == 1 &&
          NVH_COMMIT_WRITTEN == 1);
    CHECK_EQ(offsetof(struct nvh_ioc_status, options), 40);
}

/* These two are written from docs/format.md. */
static uint64_t sum(uint64_t seed, uint64_t position, const void *bytes, size_t from, size_t to)
{
    return XXH3_64bits_withSeed((const char *)bytes + from, to - from,
                                seed + position * UINT64_C(0x9E3779B97F4A7C15));
}

static uint64_t mix(uint64_t first, uint64_t second)
{
    return XXH3_64bits_withSeed((uint64_t[]){first, second}, 16, SEED);
}

static void checksums_are_pinned(const char *path)
{
    (void)path;
    CHECK_EQ(word_make(SEED, 4160, 77), (mix(4160, 77) >> 32 << 32) + 77);
    CHECK_EQ(anchor_make(SEED, 9, LOG_PMEM), (146 << 20) + (mix(0, 146) >> 44));
    CHECK_EQ(name_position(SEED, KIND_NAME, "name", 4),
             (UINT64_C(3) << 48) + ((sum(SEED, 0, "name", 0, 4) & UINT32_MAX) << 16));

    static char data[65536 + 5] = "data";
    CHECK_EQ(data_checksum_add(0, SEED, data, sizeof(data)),
             sum(SEED, sum(SEED, 0, data, 0, 65536), data, 65536, sizeof(data)));

    struct superblock superblock = {.version = 1, .seed = SEED};
    superblock_seal(&superblock);
    CHECK(memcmp(superblock.magic, "NVHEAP\r\n", 8) == 0);
    CHECK_EQ(superblock.checksum, sum(0, 0, &superblock, 16, 64));

    struct header header = {.type = HEADER_RUN, .size = 64};
    header_seal(&header, SEED, 8192);
    CHECK_EQ(header.checksum, sum(SEED, 8192, &header, 8, 32));

    struct object_entry entry = {.id = 5};
    object_entry_seal(&entry, SEED, 8256);
    CHECK_EQ(entry.checksum, sum(SEED, 8256 + 2, &entry, 8, 192));
}

/* `change` is added to the fields of a new heap's superblock, and of its copy. */
static void make_newer_heap(const char *path, struct superblock change)
{
    struct heap *heap;
    struct heap_usage usage;
    CHECK_OK(heap_open(path, &(struct heap_options){.flags = HEAP_CREATE}, &heap));
    CHECK_OK(heap_usage(heap, &usage));
    int first = openat(heap_directory(heap), SUPERBLOCK_FILE, O_WRONLY);
    int chunks = openat(heap_directory(heap), CHUNKS_FILE, O_WRONLY);
    CHECK_OK(heap_close(heap));

    struct superblock *newer = &usage.superblock;
    newer->version += change.version;
    newer->compatible += change.compatible;
    newer->read_only += change.read_only;
    newer->incompatible += change.incompatible;
    superblock_seal(newer);
    CHECK_EQ(pwrite(first, newer, sizeof(*newer), 0), sizeof(*newer));
    CHECK_EQ(pwrite(chunks, newer, sizeof(*newer), SUPERBLOCK_COPY_OFFSET), sizeof(*newer));
    CHECK(close(first) == 0 && close(chunks) == 0);
}

static void makes_a_heap_of_the_next_version(const char *path)
{
    make_newer_heap(path, (struct superblock){.version = 1});
}

static void makes_a_heap_with_a_feature_for_readers(const char *path)
{
    make_newer_heap(path, (struct superblock){.incompatible = 1});
}

static void makes_a_heap_with_a_feature_for_writers(const char *path)
{
    make_newer_heap(path, (struct superblock){.read_only = 1});
}

static void makes_a_heap_with_a_feature_to_ignore(const char *path)
{
    make_newer_heap(path, (struct superblock){.compatible = 1});
}

/* Until its first call a child holds no lock, so a later version can have the heap to itself. */
static void a_forked_child_notices_a_newer_format(const char *path)
{
    nvh_heap *heap;
    int go[2];
    char byte;
    CHECK(pipe(go) == 0);
    CHECK_OK(nvh_open(path, NVH_CREATE, &heap));
    pid_t child = start_child();
    if (child == 0) {
        void *data;
        CHECK(close(go[1]) == 0 && read(go[0], &byte, 1) == 0);
        CHECK_ERROR(nvh_create(heap, "late", 8, 0, &data), ENOTSUP);
        _exit(0);
    }
    CHECK_OK(nvh_close(heap));
    makes_a_heap_with_a_feature_for_writers(path);
    CHECK_OK(close(go[1]));
    await_child(child, 0);
}

static const struct test_case cases[] = {
    TEST_CASE(places_are_pinned),
    TEST_CASE(numbers_are_pinned),
    TEST_CASE(names_are_pinned),
    TEST_CASE(ioctls_are_pinned),
    TEST_CASE(checksums_are_pinned),
    TEST_CASE(makes_a_heap_of_the_next_version),
    TEST_CASE(makes_a_heap_with_a_feature_for_readers),
    TEST_CASE(makes_a_heap_with_a_feature_for_writers),
    TEST_CASE(makes_a_heap_with_a_feature_to_ignore),
    TEST_CASE(a_forked_child_notices_a_newer_format),
};

int main(int argc, char **argv)
{
    if (argc != 2 || strcmp(argv[1], "--fields") != 0)
        return RUN_CASES(cases, argc, argv);
    for (size_t i = 0; i < COUNT_OF(fields); i++)
        printf("%s %zu %zu\n", fields[i].name, fields[i].offset, fields[i].size);
    return 0;
}
