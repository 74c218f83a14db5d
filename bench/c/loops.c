/* nvm_malloc's loops: each worker allocates COUNT blocks, frees them, and allocates again. Blocks
 * are SIZE bytes, or with SIZE=0 of 64 to 512. Only a block's first word is written. */
#include "bench/c/store.h"

static uint64_t count, size;

static void allocate(unsigned worker, uint64_t number)
{
    uint64_t link = worker * count + number;
    store_allocate(link, size ? size : 64 + bench_random(link) % (512 - 64 + 1), sizeof link, link);
}

static void release(unsigned worker, uint64_t number)
{
    store_free(worker * count + number);
}

int main(int argc, char **argv)
{
    count = bench_count(argc, argv);
    size = bench_option("SIZE", 128);
    uint64_t links = count * bench_workers();
    store_create(argv[1], links, links * (size ? size : 320), size);
    for (int pass = 0; pass < 2; pass++) {
        if (pass)
            phase_run("free", count, release);
        phase_run(pass ? "again" : "allocate", count, allocate);
        for (uint64_t link = 0; link < links; link++)
            stamp_check(store_block(link), sizeof link, link);
    }
    store_close();
    return 0;
}
