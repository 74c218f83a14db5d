/* Frees a random one of 10,000 blocks, and allocates and fills another of 16 to 512 bytes in its
 * place, COUNT times. It uses whichever malloc it is given, and ignores PATH. It reports
 * processor time, the kernel's included. */
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "bench/c/bench.h"

#define BLOCKS 10000

static void replace(unsigned char **blocks, uint64_t count)
{
    static uint64_t random;
    for (uint64_t i = 0; i < count; i++) {
        random = random * UINT64_C(6364136223846793005) + 1;
        size_t index = (random >> 40) % BLOCKS;
        size_t size = 16 + (random >> 24) % 497;
        REQUIRE(!blocks[index] || blocks[index][0] == (unsigned char)index);
        free(blocks[index]);
        blocks[index] = malloc(size);
        REQUIRE(blocks[index]);
        memset(blocks[index], (unsigned char)index, size);
    }
}

/* The loader only warns of a library that it cannot preload. */
static bool is_preloaded(void)
{
    char line[1024];
    bool found = false;
    FILE *maps = fopen("/proc/self/maps", "r");
    REQUIRE(maps);
    while (!found && fgets(line, sizeof line, maps))
        found = strstr(line, "libnvheap-malloc");
    REQUIRE(fclose(maps) == 0);
    return found;
}

int main(int argc, char **argv)
{
    static unsigned char *blocks[BLOCKS];
    uint64_t count = bench_count(argc, argv);
    REQUIRE(!getenv("NVHEAP_MALLOC_DIR") || is_preloaded());
    replace(blocks, count / 2); /* until freed blocks have begun to come back */
    clock_t start = clock();
    replace(blocks, count);
    printf("replace %f\n", (double)(clock() - start) * 1e9 / CLOCKS_PER_SEC / (double)count);
    return 0;
}
