/* COUNT operations of the mix, half of them frees, with every block written whole. It reports the
 * writes in all, the most to any line of each part, and as "lines.N" how many lines took N. */
#include "bench/c/wear.h"

#include <inttypes.h>
#include <stdio.h>
#include <sys/mman.h>

#include "bench/c/mix.h"

static const char *const part_names[PART_COUNT] = {"data", "links", "headers",
                                                   "maps", "log",   "anchors"};

static struct line {
    uint32_t writes : 24, parts : 8; /* a bit for each part that it has belonged to */
} * lines;
static uint64_t line_end, part_writes[PART_COUNT];

void wear_count(enum part part, uint64_t offset, uint64_t length)
{
    static uint64_t last = UINT64_MAX;
    REQUIRE(offset < WEAR_REACH && length < WEAR_REACH - offset);
    for (uint64_t line = offset / LINE; length && line * LINE < offset + length; line++) {
        if (line == last)
            continue;
        last = line;
        lines[line].writes++;
        lines[line].parts |= 1U << part;
        part_writes[part]++;
        line_end = line >= line_end ? line + 1 : line_end;
    }
}

static void allocate(uint64_t link, size_t size)
{
    store_allocate(link, size, size, bench_random(link));
    watch_operation(store_block(link), size);
}

static void release(uint64_t link, size_t size)
{
    stamp_check(store_block(link), size, bench_random(link));
    store_free(link);
    watch_operation(NULL, 0);
}

static void report(void)
{
    uint32_t hottest[PART_COUNT] = {0}, most = 0;
    for (uint64_t line = 0; line < line_end; line++) {
        uint32_t writes = lines[line].writes;
        most = writes > most ? writes : most;
        for (unsigned part = 0; writes && part < PART_COUNT; part++)
            if (lines[line].parts >> part & 1 && writes > hottest[part])
                hottest[part] = writes;
    }
    for (unsigned part = 0; part < PART_COUNT; part++)
        if (hottest[part])
            printf("writes.%s %" PRIu64 "\nhottest.%s %" PRIu32 "\n", part_names[part],
                   part_writes[part], part_names[part], hottest[part]);

    uint64_t *histogram = bench_shared((most + 1) * sizeof *histogram);
    for (uint64_t line = 0; line < line_end; line++)
        histogram[lines[line].writes]++;
    for (uint32_t writes = 1; writes <= most; writes++)
        if (histogram[writes])
            printf("lines.%" PRIu32 " %" PRIu64 "\n", writes, histogram[writes]);
}

int main(int argc, char **argv)
{
    uint64_t count = bench_count(argc, argv);
    lines = mmap(NULL, WEAR_REACH / LINE * sizeof *lines, PROT_READ | PROT_WRITE,
                 MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    REQUIRE(lines != MAP_FAILED);
    store_create(argv[1], count, 0, 0);
    watch_begin();
    mix_run(&(struct mix){1, allocate, release}, count);
    report();
    store_close();
    return 0;
}
