/* A journal that is appended to through counters until the process is stopped, and then checked.
 *
 * usage: counters_journal run|check library|mount PATH NAME LEDGER
 *
 * It has a length, and each record has a mark. Both are deferred stores, and they share pages with
 * the records. The ledger, outside the heap, holds the last record whose counter was seen at zero.
 * `check` prints the length, or fails if a store is there without its record or those before it. */
#include <fcntl.h>
#include <nvheap.h>
#include <nvheap_ioctl.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <sys/mman.h>

#include "tests/c/check.h"

#define RECORDS 50000
#define RECORD_WORDS 12
#define IN_FLIGHT 64
#define EXIT_CALL_FAILED 3

struct journal {
    _Atomic uint64_t length;
    struct record {
        _Atomic uint64_t mark;
        uint64_t words[RECORD_WORDS];
    } records[RECORDS];
};

static struct journal *journal;
static _Atomic uint64_t *acknowledged;
static nvh_heap *heap;
static int fd;

static uint64_t word_of(uint64_t record, uint64_t index)
{
    return (record * RECORD_WORDS + index) * UINT64_C(0x9e3779b97f4a7c15) | 1;
}

/* Long stretches use the length, and others the marks, so that batches of both shapes occur. */
static bool is_marked(uint64_t record)
{
    return record / 40 % 2;
}

static void *map_file(const char *path, size_t size)
{
    fd = open(path, O_RDWR | O_CREAT, 0600);
    CHECK(fd >= 0);
    CHECK_OK(ftruncate(fd, (off_t)size));
    void *data = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    CHECK(data != MAP_FAILED);
    return data;
}

static void *map_object(const char *path, const char *name)
{
    void *data;
    CHECK_OK(nvh_open(path, NVH_CREATE, &heap));
    if (nvh_lookup(heap, name, &data, NULL))
        CHECK_OK(nvh_create(heap, name, sizeof *journal,
                            strstr(name, "packed") ? NVH_PACKED : NVH_MAPPABLE, &data));
    return data;
}

static void call(unsigned long command, void *argument)
{
    if (ioctl(fd, command, argument) == 0)
        return;
    perror("ioctl");
    _exit(EXIT_CALL_FAILED);
}

static uint64_t submit(void *data, size_t size, void *word, uint64_t value)
{
    uint64_t counter;
    if (heap) {
        CHECK_OK(nvh_sgroup(heap, &counter));
        CHECK_OK(nvh_group_wrote(heap, counter, data, size));
        CHECK_OK(nvh_group_store(heap, counter, word, value));
        CHECK_OK(nvh_group_end(heap, counter));
        return counter;
    }
    struct nvh_ioc_group group = {.flags = NVH_GROUP_STORE,
                                  .count = 1,
                                  .store_offset = (uint64_t)((char *)word - (char *)journal),
                                  .store_value = value,
                                  .ranges = {{(uint64_t)((char *)data - (char *)journal), size}}};
    call(NVH_IOC_GROUP, &group);
    return group.counter;
}

static bool is_published(uint64_t record)
{
    return is_marked(record) ? journal->records[record].mark == record : journal->length > record;
}

static uint64_t check_journal(void)
{
    uint64_t length = 0;
    for (; length < RECORDS && is_published(length); length++)
        for (uint64_t i = 0; i < RECORD_WORDS; i++)
            if (journal->records[length].words[i] != word_of(length, i))
                FAIL("record %zu is published without its data", (size_t)length);
    if (length < *acknowledged)
        FAIL("%zu records were acknowledged, and %zu are there", (size_t)*acknowledged,
             (size_t)length);
    return length;
}

static void check_order(uint64_t length)
{
    for (uint64_t record = length; record < RECORDS; record++)
        if (is_published(record))
            FAIL("record %zu is published before record %zu", (size_t)record, (size_t)length);
}

/* The pause keeps it from filling the journal on a fast medium. */
static void run(uint64_t first)
{
    uint64_t counters[IN_FLIGHT];
    for (uint64_t next = first; next < RECORDS; next++) {
        uint64_t *counter = &counters[next % IN_FLIGHT];
        if (next >= first + IN_FLIGHT) {
            if (heap)
                CHECK_OK(nvh_swait(heap, *counter, -1));
            else
                call(NVH_IOC_WAIT, counter);
            CHECK(is_published(next - IN_FLIGHT));
            *acknowledged = next - IN_FLIGHT + 1;
        }
        struct record *record = &journal->records[next];
        for (uint64_t i = 0; i < RECORD_WORDS; i++)
            record->words[i] = word_of(next, i);
        *counter = is_marked(next)
                       ? submit(record->words, sizeof record->words, &record->mark, next)
                       : submit(record->words, sizeof record->words, &journal->length, next + 1);
        if (next % 16 == 0)
            usleep(next < RECORDS / 2 ? 500 : 20000);
    }
    FAIL("the journal is full");
}

int main(int argc, char **argv)
{
    CHECK_EQ(argc, 6);
    signal(SIGBUS, SIG_DFL); /* the end of a client whose daemon died */
    acknowledged = map_file(argv[5], sizeof *acknowledged);
    char path[NVH_PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", argv[3], argv[4]);
    journal = strcmp(argv[2], "library") == 0 ? map_object(argv[3], argv[4])
                                              : map_file(path, sizeof *journal);

    /* What a dead client submitted is still being carried out, and an empty group comes after it.
     */
    if (!heap) {
        struct nvh_ioc_group group = {0};
        call(NVH_IOC_GROUP, &group);
        call(NVH_IOC_WAIT, &group.counter);
    }
    uint64_t length = check_journal();
    check_order(length);
    if (strcmp(argv[1], "run") == 0)
        run(length);
    printf("%zu\n", (size_t)length);
    return nvh_close(heap) != 0;
}
