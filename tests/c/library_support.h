/* What the tests of the library and the object table share: children, patterns and an audit. */
#ifndef TESTS_C_LIBRARY_SUPPORT_H
#define TESTS_C_LIBRARY_SUPPORT_H

#include <dirent.h>
#include <fcntl.h>
#include <nvheap.h>
#include <sys/stat.h>

#include "heap/backing.h"
#include "lib/handle.h"
#include "objtable/format.h"
#include "tests/c/children.h"
#include "tests/c/common.h"

static inline nvh_heap *open_heap(const char *path, unsigned flags)
{
    nvh_heap *heap;
    CHECK_OK(nvh_open(path, flags, &heap));
    return heap;
}

/* For a case that makes too many commits to wait for a disk. */
static inline void skip_syncs(void)
{
    CHECK_OK(setenv("NVHEAP_DURABILITY", "process", 0));
}

static inline void *create(nvh_heap *heap, const char *name, size_t size, unsigned flags)
{
    void *data;
    CHECK_OK(nvh_create(heap, name, size, flags, &data));
    return data;
}

static inline void *look_up(nvh_heap *heap, const char *name, size_t expected_size)
{
    void *data;
    size_t size;
    CHECK_OK(nvh_lookup(heap, name, &data, &size));
    CHECK_EQ(size, expected_size);
    return data;
}

/* The result lasts until this thread's next call. */
static inline const char *numbered(const char *prefix, uint64_t number)
{
    static _Thread_local char name[64];
    snprintf(name, sizeof name, "%s%llu", prefix, (unsigned long long)number);
    return name;
}

static inline uint64_t draw(uint64_t *state, uint64_t bound)
{
    *state = checksum(0, 1, state, sizeof *state);
    return *state % bound;
}

static inline void fill(void *data, size_t size, uint64_t seed)
{
    for (size_t i = 0; i < size; i++)
        ((unsigned char *)data)[i] = (unsigned char)(1 + (seed + i) % 251);
}

static inline bool filled(const void *data, size_t size, uint64_t seed)
{
    for (size_t i = 0; i < size; i++)
        if (((const unsigned char *)data)[i] != 1 + (seed + i) % 251)
            return false;
    return true;
}

static inline bool all_zero(const void *data, size_t size)
{
    return is_filled(data, size, 0);
}

/* One process waits at a gate until another opens it. */
struct gate {
    int ends[2];
};

static inline struct gate make_gate(void)
{
    struct gate gate;
    CHECK_OK(pipe(gate.ends));
    return gate;
}

static inline void open_gate(struct gate gate)
{
    CHECK_EQ(write(gate.ends[1], "", 1), 1);
}

static inline void wait_at(struct gate gate)
{
    char byte;
    CHECK_EQ(read(gate.ends[0], &byte, 1), 1);
}

static inline uint64_t count_blocks(nvh_heap *heap, enum block_kind kind)
{
    uint64_t count = 0;
    CHECK_OK(heap_lock(heap->heap));
    CHECK_OK(heap_walk(heap->heap, kind, count_block, &count));
    heap_unlock(heap->heap);
    return count;
}

static inline uint64_t count_files(nvh_heap *heap)
{
    CHECK_OK(heap_flush(heap->heap));
    DIR *directory = fdopendir(openat(heap_directory(heap->heap), OBJECTS_DIRECTORY, O_RDONLY));
    CHECK(directory);
    uint64_t count = 0;
    uint64_t file;
    for (const struct dirent *entry; (entry = readdir(directory));)
        count += heap_file_number(entry->d_name, &file);
    CHECK_OK(closedir(directory));
    return count;
}

/* The table holds its root directory and nothing else. */
static inline void check_table_empty(nvh_heap *heap)
{
    struct objtable_usage usage;
    CHECK_OK(objtable_usage(heap->table, &usage));
    CHECK_EQ(usage.objects, 1);
    CHECK_EQ(usage.nameless, 0);
    for (enum block_kind kind = KIND_OBJECT; kind < KIND_COUNT; kind++)
        CHECK_EQ(count_blocks(heap, kind), kind == KIND_OBJECT || kind == KIND_ENTRY);
    CHECK_EQ(count_files(heap), 0);
}

static inline struct heap_usage usage_of(nvh_heap *heap)
{
    struct heap_usage usage;
    CHECK_OK(heap_usage(heap->heap, &usage));
    return usage;
}

static inline struct object_info describe(nvh_heap *heap, const char *path)
{
    struct object_info info;
    CHECK_OK(objtable_resolve(heap->table, path, &info));
    return info;
}

static inline uint64_t make_object(nvh_heap *heap, uint64_t directory, const char *name,
                                   uint32_t mode)
{
    struct object_info info;
    CHECK_OK(
        objtable_create(heap->table, directory, name, &(struct object_spec){.mode = mode}, &info));
    return info.id;
}

/* Makes a file in the root as the mount would, filled from a seed. */
static inline uint64_t write_file(nvh_heap *heap, const char *name, size_t size, uint64_t seed)
{
    char *bytes = malloc(size + 1);
    CHECK(bytes);
    fill(bytes, size, seed);
    uint64_t id = make_object(heap, OBJECT_ROOT, name, S_IFREG | 0644);
    CHECK_OK(objtable_write(heap->table, id, bytes, size, 0));
    free(bytes);
    return id;
}

static inline void check_file(nvh_heap *heap, uint64_t id, size_t size, uint64_t seed)
{
    char *bytes = malloc(size + 1);
    CHECK(bytes);
    CHECK_EQ(objtable_read(heap->table, id, bytes, size + 1, 0), size);
    CHECK(filled(bytes, size, seed));
    free(bytes);
}

static inline int count_entry(const struct nvh_entry *entry, void *count)
{
    (void)entry;
    ++*(uint64_t *)count;
    return 0;
}

static inline uint64_t count_names(nvh_heap *heap, const char *directory)
{
    uint64_t count = 0;
    CHECK_OK(nvh_list(heap, directory, count_entry, &count));
    return count;
}

/* Two names with one hash in this heap. They are found among a few hundred thousand. */
static inline void find_colliding_names(nvh_heap *heap, char first[32], char second[32])
{
    enum { SLOTS = 1 << 22 };
    struct seen {
        uint32_t hash, number;
    } *seen = calloc(SLOTS, sizeof *seen);
    CHECK(seen);
    for (uint32_t number = 1;; number++) {
        size_t length = (size_t)snprintf(second, 32, "c%u", number);
        uint32_t hash = (uint32_t)(name_position(heap_seed(heap->heap), KIND_NAME, second, length) /
                                   POSITION_COLLISIONS);
        struct seen *slot = &seen[hash % SLOTS];
        if (slot->number && slot->hash == hash) {
            snprintf(first, 32, "c%u", slot->number);
            break;
        }
        *slot = (struct seen){hash, number};
    }
    free(seen);
}

#endif
