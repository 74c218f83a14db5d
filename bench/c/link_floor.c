/* The least that a durable change costs on a disk: a pwrite and an fdatasync, to blocks that the
 * file already has. It stands beside both phases of link_nvheap. */
#include <fcntl.h>
#include <unistd.h>

#include "bench/c/bench.h"

#define PAGE 4096
#define PAGES 1024

int main(int argc, char **argv)
{
    static uint64_t page[PAGE / 8];
    uint64_t count = bench_count(argc, argv);
    int fd = open(argv[1], O_WRONLY | O_CREAT | O_EXCL, 0600);
    REQUIRE(fd >= 0);
    for (unsigned i = 0; i < PAGES; i++)
        REQUIRE(write(fd, page, PAGE) == PAGE);
    REQUIRE(fsync(fd) == 0);

    for (int pass = 0; pass < 2; pass++) {
        phase_begin(pass ? "free" : "allocate");
        for (uint64_t i = 0; i < count; i++) {
            payload_fill(page, i);
            REQUIRE(pwrite(fd, page, PAYLOAD_SIZE, i * PAYLOAD_SIZE % (PAGE * PAGES)) > 0);
            REQUIRE(fdatasync(fd) == 0);
        }
        phase_end(count);
    }
    REQUIRE(close(fd) == 0);
    return 0;
}
