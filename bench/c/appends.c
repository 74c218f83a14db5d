/* Mnemosyne's two logs: COUNT durable appends of SIZE bytes, with a truncation when the log is
 * full. It is nvheap's torn-bit log, or with COMMIT_RECORD=1 one that persists a record and then a
 * word that commits it. */
#include <nvheap.h>
#include <string.h>

#include "bench/c/store.h"

#define CAPACITY (1U << 20)
#define RECORD_MAX 4096

static nvh_heap *heap;
static nvh_log *torn;
static uint64_t size, batch, checked;

/* A record is its size, its bytes, and its number plus one, which commits it. */
static struct {
    uint64_t first; /* the number of the first record */
    _Alignas(64) uint64_t words[];
} * plain;

static uint64_t *record_at(uint64_t number)
{
    return plain->words + (number - plain->first) * (size / 8 + 2);
}

static void truncate_plain(uint64_t number)
{
    plain->first = number;
    REQUIRE(nvh_persist(heap, &plain->first, sizeof plain->first) == 0);
}

static void append_plain(uint64_t number, const void *bytes)
{
    uint64_t *record = record_at(number), *commit = record + 1 + size / 8;
    record[0] = size;
    memcpy(record + 1, bytes, size);
    REQUIRE(nvh_persist(heap, record, sizeof *record + size) == 0);
    *commit = number + 1;
    REQUIRE(nvh_persist(heap, commit, sizeof *commit) == 0);
}

static void append(unsigned worker, uint64_t number)
{
    (void)worker;
    uint64_t bytes[RECORD_MAX / 8];
    stamp_fill(bytes, size, number);
    if (torn) {
        REQUIRE(number % batch || nvh_log_truncate(torn, NVH_LOG_ALL) == 0);
        REQUIRE(nvh_log_append(torn, bytes, size, NULL) == 0);
        return;
    }
    if (number % batch == 0)
        truncate_plain(number);
    append_plain(number, bytes);
}

static int check(const void *record, size_t length, uint64_t end, void *arg)
{
    (void)end, (void)arg;
    REQUIRE(length == size);
    stamp_check(record, size, checked++);
    return 0;
}

int main(int argc, char **argv)
{
    uint64_t count = bench_count(argc, argv);
    size = bench_option("SIZE", PAYLOAD_SIZE);
    REQUIRE(size % 8 == 0 && size <= RECORD_MAX && bench_workers() == 1);
    batch = CAPACITY / (size * 64 / 63 + 32);
    REQUIRE(nvh_open(argv[1], NVH_CREATE, &heap) == 0);
    if (bench_option("COMMIT_RECORD", 0)) {
        REQUIRE(nvh_create(heap, "log", CAPACITY, 0, (void **)&plain) == 0);
        memset(plain, 0, CAPACITY);
        REQUIRE(nvh_persist(heap, plain, CAPACITY) == 0);
    } else {
        REQUIRE(nvh_log_open(heap, "log", CAPACITY, NVH_CREATE, &torn) == 0);
    }

    phase_run("append", count, append);
    checked = (count - 1) / batch * batch;
    if (torn)
        REQUIRE(nvh_log_read(torn, check, NULL) == 0 && nvh_log_close(torn) == 0);
    else
        while (record_at(checked)[1 + size / 8] == checked + 1)
            check(record_at(checked) + 1, *record_at(checked), 0, NULL);
    REQUIRE(checked == count && nvh_close(heap) == 0);
    return 0;
}
