/* Each worker allocates, fills and links COUNT small blocks in a new store, and then frees them. */
#include "bench/c/store.h"

static uint64_t count;

static void allocate(unsigned worker, uint64_t number)
{
    uint64_t link = worker * count + number;
    store_allocate(link, PAYLOAD_SIZE, PAYLOAD_SIZE, link);
}

static void release(unsigned worker, uint64_t number)
{
    store_free(worker * count + number);
}

int main(int argc, char **argv)
{
    count = bench_count(argc, argv);
    uint64_t links = count * bench_workers();
    store_create(bench_copies(argv[1]), links, links * PAYLOAD_SIZE, PAYLOAD_SIZE);
    phase_run("allocate", count, allocate);
    for (uint64_t link = 0; link < links; link++)
        stamp_check(store_block(link), PAYLOAD_SIZE, link);
    phase_run("free", count, release);
    for (uint64_t link = 0; link < links; link++)
        REQUIRE(!store_block(link));
    store_close();
    return 0;
}
