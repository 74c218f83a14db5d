/* Allocates, fills and links COUNT small blocks in a new heap, each durably, then frees them.
 * With PROTECTION=metadata, the heap's records are write-protected meanwhile. */
#include <nvheap.h>
#include <stdlib.h>
#include <string.h>

#include "bench/c/bench.h"

int main(int argc, char **argv)
{
    uint64_t count = bench_count(argc, argv);
    nvh_heap *heap = NULL;
    void *root = NULL, *block = NULL;
    REQUIRE(nvh_open(argv[1], NVH_CREATE, &heap) == 0);
    REQUIRE(nvh_create(heap, "links", count * sizeof(uint64_t), NVH_PACKED, &root) == 0);
    uint64_t *links = root;
    char *base = nvh_base(heap);
    const char *protection = getenv("PROTECTION");
    if (protection && strcmp(protection, "metadata") == 0)
        REQUIRE(nvh_protect_metadata(heap) == 0);

    phase_begin("allocate");
    for (uint64_t i = 0; i < count; i++) {
        REQUIRE(nvh_reserve(heap, PAYLOAD_SIZE, &block) == 0);
        payload_fill(block, i);
        REQUIRE(nvh_activate(heap, block, &links[i], block, NULL, NULL) == 0);
    }
    phase_end(count);
    for (uint64_t i = 0; i < count; i++)
        payload_check(base + links[i], i);

    phase_begin("free");
    for (uint64_t i = 0; i < count; i++)
        REQUIRE(nvh_free(heap, base + links[i], &links[i], NULL, NULL, NULL) == 0);
    phase_end(count);
    for (uint64_t i = 0; i < count; i++)
        REQUIRE(links[i] == 0);
    REQUIRE(nvh_close(heap) == 0);
    return 0;
}
