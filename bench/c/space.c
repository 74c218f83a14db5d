/* COUNT operations of the mix, with RATIO allocations to a free. It reports fragmentation in
 * percent, and the soonest that a freed line was handed out again. With PAUSE_MS it stops for so
 * long half way, so that a short run too sees reuse. Blocks are not written: a table of lines
 * shows that none overlap. */
#include <math.h>
#include <sys/mman.h>
#include <unistd.h>

#include "bench/c/mix.h"

#define LINE 64
#define IN_USE UINT32_MAX
#define REACH (UINT64_C(1) << 36) /* of any block from the first, either way */

static uint64_t count, done;
static uintptr_t origin, lowest = UINTPTR_MAX, highest;
static uint64_t live_bytes, peak_bytes, reused;
static uint32_t *freed_at; /* for each line: 0 if never used, IN_USE, or microseconds from start */
static double start, soonest = INFINITY;

static uint32_t microseconds(void)
{
    return 1 + (uint32_t)((bench_nanoseconds() - start) / 1e3);
}

static uint64_t line_of(uintptr_t address)
{
    REQUIRE(address - origin < 2 * REACH);
    return (address - origin) / LINE;
}

/* Only whole lines, since malloc's blocks share their first and last. */
static void mark(uintptr_t block, size_t size, uint32_t state)
{
    for (uint64_t line = line_of(block + LINE - 1); line < line_of(block + size); line++)
        freed_at[line] = state;
}

static void step(void)
{
    if (++done == count / 2)
        REQUIRE(usleep((useconds_t)bench_option("PAUSE_MS", 0) * 1000) == 0);
}

static void allocate(uint64_t link, size_t size)
{
    store_allocate(link, size, 0, 0);
    uint32_t now = microseconds();
    uintptr_t block = (uintptr_t)store_block(link);
    if (!origin)
        origin = (block - REACH) / LINE * LINE;
    lowest = block < lowest ? block : lowest;
    highest = block + size > highest ? block + size : highest;
    live_bytes += size;
    peak_bytes = live_bytes > peak_bytes ? live_bytes : peak_bytes;
    for (uint64_t line = line_of(block); line <= line_of(block + size - 1); line++) {
        REQUIRE(freed_at[line] != IN_USE);
        if (freed_at[line]) {
            soonest = fmin(soonest, now - freed_at[line]);
            reused++;
        }
        freed_at[line] = 0;
    }
    mark(block, size, IN_USE);
    step();
}

static void release(uint64_t link, size_t size)
{
    uintptr_t block = (uintptr_t)store_block(link);
    uint32_t now = microseconds();
    store_free(link);
    live_bytes -= size;
    mark(block, size, now);
    step();
}

int main(int argc, char **argv)
{
    count = bench_count(argc, argv);
    uint64_t ratio = bench_option("RATIO", 1);
    freed_at = mmap(NULL, 2 * REACH / LINE * sizeof *freed_at, PROT_READ | PROT_WRITE,
                    MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    REQUIRE(freed_at != MAP_FAILED && ratio > 0);
    store_create(argv[1], count, count * (ratio - 1) / (ratio + 1) * RANDOM_SIZE_MAX / 2, 0);
    start = bench_nanoseconds();
    mix_run(&(struct mix){ratio, allocate, release}, count);
    store_close();

    bench_report("fragmentation", 100 * (1 - (double)peak_bytes / (double)(highest - lowest)));
    bench_report("span", (double)(highest - lowest));
    bench_report("reused", (double)reused);
    if (reused)
        bench_report("soonest", soonest * 1e3);
    return 0;
}
