/* The library when the disk, its inodes, descriptors or mappings run out. Each shortage is an error
 * from the call that meets it, changes nothing, and is over once something is given back. */
#include <fcntl.h>
#include <nvheap.h>
#include <stdbool.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include "tests/c/check.h"

static nvh_heap *heap;
static char refusal[1024]; /* why the last object was not made */

static const char *name_of(uint64_t number)
{
    static char name[32];
    snprintf(name, sizeof(name), "object-%llu", (unsigned long long)number);
    return name;
}

/* Stores to every page, which would be a SIGBUS had the space not been reserved. */
static int make(uint64_t number, size_t size, unsigned flags, bool keep_pin)
{
    void *data = NULL;
    int err = nvh_create(heap, name_of(number), size, flags, &data);
    if (err) {
        CHECK(snprintf(refusal, sizeof(refusal), "%s", nvh_errmsg()) > 0);
        CHECK_ERROR(nvh_lookup(heap, name_of(number), &data, NULL), ENOENT);
        return err;
    }
    memset(data, (int)(number % 255 + 1), size);
    return keep_pin ? 0 : nvh_release(heap, data);
}

static void check_object(uint64_t number)
{
    void *data = NULL;
    size_t size = 0;
    CHECK_OK(nvh_lookup(heap, name_of(number), &data, &size));
    CHECK_EQ(((unsigned char *)data)[0], number % 255 + 1);
    CHECK_EQ(memcmp(data, (char *)data + 1, size - 1), 0);
    CHECK_OK(nvh_release(heap, data));
}

static uint64_t make_until(int number, uint64_t next, size_t size, unsigned flags)
{
    int err;
    while (!(err = make(next, size, flags, false)))
        next++;
    CHECK_ERROR(err, number);
    return next;
}

static void reopen(const char *path)
{
    CHECK_OK(nvh_close(heap));
    CHECK_OK(nvh_open(path, NVH_CREATE, &heap));
}

static void check_and_remove(uint64_t count)
{
    for (uint64_t number = 0; number < count; number++) {
        check_object(number);
        CHECK_OK(nvh_remove(heap, name_of(number)));
    }
}

/* Takes what the heap could not, so that not one block is left. */
static int plug_disk(const char *path)
{
    char directory[4096];
    snprintf(directory, sizeof(directory), "%s/..", path);
    int fd = open(directory, O_TMPFILE | O_WRONLY, 0600);
    CHECK(fd >= 0);
    for (off_t end = 0; fallocate(fd, 0, end, 4096) == 0;)
        end += 4096;
    CHECK_EQ(errno, ENOSPC);
    return fd;
}

static void full_disk_refuses_objects_and_allows_removal(const char *path)
{
    reopen(path);
    for (int round = 0; round < 2; round++) {
        uint64_t count = make_until(ENOSPC, 0, 3 << 20, round ? NVH_PACKED : NVH_MAPPABLE);
        CHECK(count >= 8);
        count = make_until(ENOSPC, count, 300000, round ? NVH_MAPPABLE : NVH_PACKED);
        count = make_until(ENOSPC, count, 30000, NVH_PACKED);
        int plug = plug_disk(path);
        count = make_until(ENOSPC, count, 1000, NVH_PACKED);
        reopen(path);
        check_and_remove(count);
        CHECK_OK(close(plug));
    }
    CHECK_OK(nvh_close(heap));
}

static void full_disk_refuses_blocks_and_allows_freeing(const char *path)
{
    enum { MOST = 4096 };
    void *root = NULL, *block = NULL;
    reopen(path);
    CHECK_OK(nvh_create(heap, "links", MOST * sizeof(uint64_t), NVH_MAPPABLE, &root));
    uint64_t *links = root, count = 0;

    int plug = -1;
    for (size_t size = 5 << 20; size > 4000; size /= 4) {
        int err;
        for (; !(err = nvh_reserve(heap, size, &block)); count++) {
            CHECK(count < MOST);
            memset(block, 1, size);
            CHECK_OK(nvh_activate(heap, block, &links[count], block, NULL, NULL));
        }
        CHECK_ERROR(err, ENOSPC);
        if (plug < 0 && size < 100000)
            plug = plug_disk(path);
    }
    while (count--) {
        CHECK_OK(nvh_pointer(heap, links[count], &block));
        CHECK_OK(nvh_free(heap, block, &links[count], NULL, NULL, NULL));
    }
    CHECK_OK(make(0, 30 << 20, 0, false));
    CHECK_OK(nvh_close(heap));
}

static void disk_without_inodes_still_takes_packed_objects(const char *path)
{
    reopen(path);
    uint64_t count = make_until(ENOSPC, 0, 4096, NVH_MAPPABLE);
    CHECK(count > 10 && count < 200);
    CHECK_OK(make(count, 100000, NVH_PACKED, false));
    reopen(path);
    check_and_remove(count + 1);
    CHECK_EQ(make_until(ENOSPC, 0, 4096, NVH_MAPPABLE), count);
    CHECK_OK(nvh_close(heap));
}

static void limit_descriptors(rlim_t most)
{
    struct rlimit limit;
    CHECK_OK(getrlimit(RLIMIT_NOFILE, &limit));
    limit.rlim_cur = most;
    CHECK_OK(setrlimit(RLIMIT_NOFILE, &limit));
}

/* Each limit in turn, from none to spare until all works. */
static void lack_of_descriptors_is_an_error_that_passes(const char *path)
{
    int lowest = dup(0), err = -EMFILE;
    CHECK_OK(close(lowest));
    for (rlim_t most = (rlim_t)lowest; err; most++) {
        CHECK_ERROR(err, EMFILE);
        CHECK(most < 32);
        limit_descriptors(most);
        err = nvh_open(path, NVH_CREATE, &heap);
        if (!err) {
            err = make(0, 4096, NVH_MAPPABLE, true);
            CHECK_OK(nvh_close(heap));
        }
        limit_descriptors(1024);
        CHECK_EQ(dup(0), lowest);
        CHECK_OK(close(lowest));
    }
    heap = NULL;
    reopen(path);
    check_and_remove(1);
    CHECK_OK(nvh_close(heap));
}

static int write_all(nvh_tx *tx, void *data)
{
    static char ones[2 << 20];
    return nvh_tx_write(tx, data, memset(ones, 1, sizeof ones), sizeof ones);
}

/* Both have to sync a backing file when it is too late to refuse. */
static void lack_of_descriptors_stops_neither_a_checkpoint_nor_a_group(const char *path)
{
    void *data = NULL;
    uint64_t counter = 0;
    CHECK_OK(setenv("NVHEAP_DURABILITY", "disk", 1));
    reopen(path);
    CHECK_OK(nvh_create(heap, name_of(0), 2 << 20, NVH_MAPPABLE, &data));
    limit_descriptors(0);
    CHECK_OK(nvh_transact(heap, write_all, data));
    CHECK_OK(nvh_sgroup(heap, &counter));
    CHECK_OK(nvh_group_wrote(heap, counter, data, 8));
    CHECK_OK(nvh_group_end(heap, counter));
    CHECK_OK(nvh_swait(heap, counter, -1));
    limit_descriptors(1024);
    reopen(path);
    check_and_remove(1);
    CHECK_OK(nvh_close(heap));
}

static void lack_of_mappings_is_an_error_that_passes(const char *path)
{
    reopen(path);
    CHECK_OK(make(0, 4096, NVH_MAPPABLE, false));

    /* Alternate protections keep the pages from merging into one mapping. */
    size_t size = (size_t)4096 << 24, page = 0;
    char *hoard = mmap(NULL, size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    CHECK(hoard != MAP_FAILED);
    while (mprotect(hoard + page, 4096, PROT_READ) == 0)
        page += 8192;
    CHECK(errno == ENOMEM && page < size);

    uint64_t count = 1;
    int err;
    while (!(err = make(count, 4096, NVH_MAPPABLE, true)))
        CHECK(++count < 10);
    CHECK_ERROR(err, ENOMEM);
    CHECK_CONTAINS(refusal, "max_map_count");

    CHECK_OK(munmap(hoard, size));
    CHECK_OK(make(count, 4096, NVH_MAPPABLE, true));
    check_and_remove(count + 1);
    CHECK_OK(nvh_close(heap));
}

/* Debian's limits are 1,024 descriptors and 65,530 mappings. */
static void hundred_thousand_mappable_objects_fit_default_limits(const char *path)
{
    enum { COUNT = 100000, PINNED = 30000 };
    limit_descriptors(1024);
    reopen(path);
    for (uint64_t number = 0; number < COUNT; number++)
        CHECK_OK(make(number, 64, NVH_MAPPABLE, number < PINNED));
    reopen(path);
    for (uint64_t number = 0; number < COUNT; number++)
        check_object(number);
    CHECK_OK(nvh_close(heap));
}

static const struct test_case cases[] = {
    TEST_CASE(full_disk_refuses_objects_and_allows_removal),
    TEST_CASE(full_disk_refuses_blocks_and_allows_freeing),
    TEST_CASE(disk_without_inodes_still_takes_packed_objects),
    TEST_CASE(lack_of_descriptors_is_an_error_that_passes),
    TEST_CASE(lack_of_descriptors_stops_neither_a_checkpoint_nor_a_group),
    TEST_CASE(lack_of_mappings_is_an_error_that_passes),
    TEST_CASE(hundred_thousand_mappable_objects_fit_default_limits),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
