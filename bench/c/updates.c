/* Appends COUNT small records to a log and publishes each, until the last is durable.
 *
 * PATH is a heap to make, or with UPDATES_FILE set a file to make and map. With UPDATES_MSYNC set,
 * each record gets one msync, which covers its page alone and leaves the length for the end: less
 * than a safe append needs. Otherwise each is an update group, with the length as its store. */
#include <fcntl.h>
#include <nvheap.h>
#include <nvheap_ioctl.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "bench/c/bench.h"

#define PAGE 4096U

static nvh_heap *heap;
static int fd = -1;

static void *make_log(const char *path, size_t size)
{
    void *log = NULL;
    if (getenv("UPDATES_FILE")) {
        fd = open(path, O_RDWR | O_CREAT | O_EXCL, 0600);
        REQUIRE(fd >= 0 && ftruncate(fd, (off_t)size) == 0);
        log = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
        REQUIRE(log != MAP_FAILED);
    } else {
        REQUIRE(nvh_open(path, NVH_CREATE, &heap) == 0);
        REQUIRE(nvh_create(heap, "log", size, NVH_MAPPABLE, &log) == 0);
    }

    /* Written out once, so that no sync pays for the file system's journal. */
    for (size_t offset = PAGE - 1; offset < size; offset += PAGE)
        ((char *)log)[offset] = 1;
    REQUIRE(msync(log, size, MS_SYNC) == 0);
    return log;
}

static uint64_t submit(char *log, uint64_t offset, uint64_t length)
{
    if (!heap) {
        struct nvh_ioc_group group = {.flags = NVH_GROUP_STORE,
                                      .count = 1,
                                      .store_value = length,
                                      .ranges = {{offset, PAYLOAD_SIZE}}};
        REQUIRE(ioctl(fd, NVH_IOC_GROUP, &group) == 0);
        return group.counter;
    }
    uint64_t counter = 0;
    REQUIRE(nvh_sgroup(heap, &counter) == 0);
    REQUIRE(nvh_group_wrote(heap, counter, log + offset, PAYLOAD_SIZE) == 0);
    REQUIRE(nvh_group_store(heap, counter, (void *)log, length) == 0);
    REQUIRE(nvh_group_end(heap, counter) == 0);
    return counter;
}

int main(int argc, char **argv)
{
    uint64_t count = bench_count(argc, argv), counter = 0;
    bool by_msync = getenv("UPDATES_MSYNC");
    char *log = make_log(argv[1], PAGE + count * PAYLOAD_SIZE);
    uint64_t *length = (void *)log;

    phase_begin("update");
    for (uint64_t i = 0; i < count; i++) {
        uint64_t offset = PAGE + i * PAYLOAD_SIZE;
        payload_fill(log + offset, i);
        if (by_msync)
            REQUIRE(msync(log + offset / PAGE * PAGE, PAGE, MS_SYNC) == 0);
        else
            counter = submit(log, offset, i + 1);
    }
    if (by_msync) {
        *length = count;
        REQUIRE(msync(log, PAGE, MS_SYNC) == 0);
    } else {
        REQUIRE((heap ? nvh_swait(heap, counter, -1) : ioctl(fd, NVH_IOC_WAIT, &counter)) == 0);
    }
    phase_end(count);

    REQUIRE(*length == count);
    for (uint64_t i = 0; i < count; i++)
        payload_check(log + PAGE + i * PAYLOAD_SIZE, i);
    REQUIRE(nvh_close(heap) == 0);
    return 0;
}
