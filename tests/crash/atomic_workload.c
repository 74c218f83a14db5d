/* Power cuts under atomic objects: commits of every size, and rollbacks. An image
 * must hold the last commit, or the one under way, and a writer must leave no staging space. */
#include <fcntl.h>

#include "lib/handle.h"
#include "objtable/atomic.h"
#include "tests/c/heap_support.h"
#include "tests/crash/rig.h"

#define MOST (96 * BLOCK_SIZE)
#define NAME "ledger"

struct contents {
    uint64_t size;
    char bytes[MOST];
};

const char *workload_operation = "open";

static struct contents committed, staged, seen;
static bool is_made, is_atomic, committing;
static nvh_heap *handle;
static uint64_t id, dice;

bool workload_heap_is_made(void)
{
    return is_made;
}

static bool same(const struct contents *contents, const void *bytes, uint64_t size)
{
    return contents->size == size && memcmp(contents->bytes, bytes, size) == 0;
}

static bool is_allowed(const void *bytes, uint64_t size)
{
    return same(&committed, bytes, size) || (committing && same(&staged, bytes, size));
}

static void read_all(struct objtable *table, uint64_t object)
{
    ssize_t count = objtable_read(table, object, seen.bytes, MOST, 0);
    CHECK(count >= 0);
    seen.size = (uint64_t)count;
}

static const char *judge_space(struct nvh_heap *heap, const struct object_info *info)
{
    struct objtable_usage usage;
    struct stat status;
    char path[BACKING_PATH_SIZE];
    heap_file_path(info->file, path);
    CHECK_OK(objtable_usage(heap->table, &usage));
    CHECK_OK(fstatat(heap_directory(heap->heap), path, &status, 0));
    if (usage.objects != 2)
        return "a journal has leaked";
    return (uint64_t)status.st_size > info->size + 28 * BLOCK_SIZE ? "a reservation has leaked"
                                                                   : NULL;
}

const char *workload_judge(struct nvh_heap *heap)
{
    struct object_info info;
    if (objtable_resolve(heap->table, NAME, &info) || !(info.flags & OBJECT_ATOMIC))
        return is_atomic ? "the object is gone, or no longer atomic" : NULL;
    read_all(heap->table, info.id);
    if (seen.size != info.size || !is_allowed(seen.bytes, seen.size))
        return "the object holds no allowed commit";
    if (heap_writable(heap->heap))
        return judge_space(heap, &info);

    void *data;
    size_t size;
    CHECK_OK(nvh_lookup(heap, NAME, &data, &size));
    return same(&seen, data, size) ? NULL : "the pointer shows another state than a read";
}

/* ---- Operations */

static uint64_t below(uint64_t limit)
{
    return next_random(&dice) % limit;
}

static void set_size(uint64_t size)
{
    if (size < staged.size)
        memset(staged.bytes + size, 0, staged.size - size);
    staged.size = size;
}

static void write_some(uint64_t most)
{
    uint64_t offset = below(staged.size + BLOCK_SIZE) % MOST;
    uint64_t length = 1 + below(most < MOST - offset ? most : MOST - offset);
    for (uint64_t i = 0; i < length; i++)
        staged.bytes[offset + i] = (char)next_random(&dice);
    set_size(offset + length > staged.size ? offset + length : staged.size);
    CHECK_OK(objtable_write(handle->table, id, staged.bytes + offset, length, offset));
}

static void resize(uint64_t size)
{
    set_size(size % MOST);
    CHECK_OK(objtable_resize(handle->table, id, staged.size, below(4) == 0, NULL));
}

static void punch(void)
{
    uint64_t offset = below(MOST - 3 * BLOCK_SIZE);
    uint64_t length = 1 + below(3 * BLOCK_SIZE);
    memset(staged.bytes + offset, 0, length);
    CHECK_OK(objtable_allocate(handle->table, id, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                               offset, length));
}

static void change_something(void)
{
    uint64_t choice = below(16);
    if (choice < 9)
        write_some(2 * BLOCK_SIZE);
    else if (choice < 11)
        write_some(MOST);
    else if (choice < 13)
        resize(staged.size - below(staged.size % (3 * BLOCK_SIZE) + 1) + below(2) * BLOCK_SIZE);
    else if (choice < 15)
        resize(below(MOST));
    else
        punch();
    read_all(handle->table, id);
    CHECK(same(&staged, seen.bytes, seen.size));
}

static void transact(void)
{
    workload_operation = "stage";
    for (uint64_t changes = 1 + below(4); changes; changes--)
        change_something();
    if (below(6)) {
        workload_operation = "commit";
        committing = true;
        CHECK_OK(objtable_stage_commit(handle->table, id));
        committed = staged;
        committing = false;
    } else {
        workload_operation = "roll back";
        CHECK_OK(objtable_stage_close(handle->table, id));
        CHECK_OK(objtable_stage_open(handle->table, id));
        staged = committed;
    }
    rig_crash_point(false);
}

/* Out of the rig's sight, so that a short run spends its images on commits. */
static void make_heap(const char *path)
{
    int (*observer)(const struct media_event *event) = media_observer;
    media_observer = NULL;
    CHECK_OK(nvh_open(path, NVH_CREATE, &handle));
    CHECK_OK(heap_sync_all(handle->heap));
    media_observer = observer;
    rig_take_as_durable();
    is_made = true;
}

void workload_run(const char *path, uint64_t seed, unsigned operations)
{
    struct object_info info;
    dice = seed;
    is_made = is_atomic = false;
    memset(&staged, 0, sizeof staged);
    workload_operation = "open";
    make_heap(path);
    CHECK_OK(objtable_create(handle->table, OBJECT_ROOT, NAME,
                             &(struct object_spec){.mode = S_IFREG | 0600, .pin = true}, &info));
    id = info.id;
    write_some(MOST);
    committed = staged;

    workload_operation = "enable";
    CHECK_OK(objtable_atomic_enable(handle->table, id, "1", 1, 0, false));
    is_atomic = true;
    CHECK_OK(objtable_stage_open(handle->table, id));
    for (unsigned i = 0; i < operations / 2; i++)
        transact();

    workload_operation = "close";
    CHECK_OK(objtable_stage_close(handle->table, id));
    CHECK_OK(nvh_close(handle));
    rig_crash_point(true);
}
