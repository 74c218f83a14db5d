/* Each worker allocates LIVE blocks, replaces one at random COUNT times, and frees them all. Blocks
 * are SIZE bytes, or with SIZE=0 of random sizes. Only a block's first word is written. */
#include "bench/c/store.h"

static uint64_t live, size;

static void allocate_at(uint64_t link, uint64_t number)
{
    store_allocate(link, size ? size : random_size(number), sizeof link, link);
}

static void allocate(unsigned worker, uint64_t number)
{
    allocate_at(worker * live + number, number);
}

static void replace(unsigned worker, uint64_t number)
{
    uint64_t link = worker * live + ((bench_random(number) >> 32) * live >> 32);
    store_free(link);
    allocate_at(link, live + number);
}

static void release(unsigned worker, uint64_t number)
{
    store_free(worker * live + number);
}

int main(int argc, char **argv)
{
    uint64_t count = bench_count(argc, argv);
    live = bench_option("LIVE", 10000);
    size = bench_option("SIZE", PAYLOAD_SIZE);
    uint64_t links = live * bench_workers();
    store_create(argv[1], links, links * (size ? size : RANDOM_SIZE_MAX * 3 / 4), size);
    phase_run("allocate", live, allocate);
    phase_run("replace", count, replace);
    for (uint64_t link = 0; link < links; link++)
        stamp_check(store_block(link), sizeof link, link);
    phase_run("free", live, release);
    for (uint64_t link = 0; link < links; link++)
        REQUIRE(!store_block(link));
    store_close();
    return 0;
}
