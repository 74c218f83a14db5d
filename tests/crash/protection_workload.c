/* Power cuts under protected ranges. An image must have the last table, or the one under way, with
 * every byte in it as it was when it was protected. The rig's fsck checks the checksums. */
#include "lib/handle.h"
#include "objtable/protection.h"
#include "tests/c/heap_support.h"
#include "tests/crash/rig.h"

#define FILES 3
#define MOST (20 * BLOCK_SIZE)
#define BATCH 3

static struct file {
    const char *name;
    uint64_t id, size;
    char bytes[MOST];
    bool protected[MOST], wanted[MOST];
} files[FILES] = {{.name = "packed"}, {.name = "fixed"}, {.name = "mappable"}};

const char *workload_operation = "open";

static bool is_made;
static nvh_heap *handle;
static uint64_t dice;

bool workload_heap_is_made(void)
{
    return is_made;
}

static const char *judge_file(struct objtable *table, const struct file *file)
{
    static char bytes[MOST];
    static bool found[MOST];
    struct object_info info;
    struct protection protection = {0};
    memset(found, 0, sizeof found);
    if (objtable_resolve(table, file->name, &info) == 0) {
        CHECK_OK(objtable_protection(table, info.id, &protection));
        CHECK(objtable_read(table, info.id, bytes, MOST, 0) >= 0);
    }

    bool changed = false;
    for (size_t i = 0; i < protection.count; i++) {
        const struct protected_range *range = &protection.ranges[i];
        memset(found + range->offset, true, range->length);
        changed |= memcmp(bytes + range->offset, file->bytes + range->offset, range->length) != 0;
    }
    free(protection.ranges);
    if (memcmp(found, file->protected, MOST) != 0 && memcmp(found, file->wanted, MOST) != 0)
        return "the table is neither the last nor the one under way";
    return changed ? "a protected byte has changed" : NULL;
}

const char *workload_judge(struct nvh_heap *heap)
{
    const char *verdict = NULL;
    for (size_t i = 0; !verdict && i < FILES; i++)
        verdict = judge_file(heap->table, &files[i]);
    return verdict;
}

static struct protected_range pick_range(const struct file *file)
{
    uint64_t offset = next_random(&dice) % file->size;
    return (struct protected_range){offset, 1 + next_random(&dice) % (file->size - offset) / 3, 0};
}

static void write_range(struct file *file, struct protected_range range)
{
    static char bytes[MOST];
    bool refused = false;
    for (uint64_t at = range.offset; at < range.offset + range.length; at++) {
        bytes[at] = (char)next_random(&dice);
        if (file->protected[at])
            refused |= bytes[at] != file->bytes[at];
        else
            file->bytes[at] = bytes[at];
    }
    workload_operation = "write";
    CHECK_EQ(
        objtable_write(handle->table, file->id, bytes + range.offset, range.length, range.offset),
        refused ? -EPERM : 0);
}

static void change_protection(struct file *file, bool protect)
{
    struct protected_range batch[BATCH];
    for (size_t i = 0; i < BATCH; i++) {
        batch[i] = pick_range(file);
        memset(file->wanted + batch[i].offset, protect, batch[i].length);
    }
    workload_operation = protect ? "protect" : "unprotect";
    CHECK_OK(objtable_protect(handle->table, file->id, batch, BATCH, protect));
    memcpy(file->protected, file->wanted, MOST);
}

static void make_file(struct file *file, uint64_t size)
{
    struct object_info info;
    CHECK_OK(objtable_create(handle->table, OBJECT_ROOT, file->name,
                             &(struct object_spec){.mode = S_IFREG | 0600, .pin = true}, &info));
    file->id = info.id;
    file->size = size;
    write_range(file, (struct protected_range){0, size, 0});
}

void workload_run(const char *path, uint64_t seed, unsigned operations)
{
    dice = seed;
    is_made = false;
    for (size_t i = 0; i < FILES; i++)
        files[i] = (struct file){.name = files[i].name};
    workload_operation = "open";
    CHECK_OK(nvh_open(path, NVH_CREATE, &handle));
    is_made = true;

    void *pointer;
    make_file(&files[0], 3000);
    make_file(&files[1], 3 * BLOCK_SIZE);
    make_file(&files[2], MOST);
    CHECK_OK(nvh_lookup(handle, files[1].name, &pointer, NULL));
    for (unsigned i = 0; i < operations / 2; i++) {
        struct file *file = &files[next_random(&dice) % FILES];
        write_range(file, pick_range(file));
        change_protection(file, next_random(&dice) % 3);
        write_range(file, pick_range(file));
        rig_crash_point(false);
    }

    workload_operation = "close";
    CHECK_OK(nvh_close(handle));
    rig_crash_point(true);
}
