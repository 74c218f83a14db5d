/* The least that a durable change costs on a disk: a pwrite and an fdatasync, to blocks that the
 * file already has. It stands beside the phases of the link and transact programs. */
#include <fcntl.h>
#include <unistd.h>

#include "bench/c/bench.h"

#define PAGE 4096
#define PAGES 1024

static uint64_t page[PAGE / 8];
static int fd;

static void change(unsigned worker, uint64_t number)
{
    (void)worker;
    payload_fill(page, number);
    REQUIRE(pwrite(fd, page, PAYLOAD_SIZE, number * PAYLOAD_SIZE % (PAGE * PAGES)) == PAYLOAD_SIZE);
    REQUIRE(fdatasync(fd) == 0);
}

int main(int argc, char **argv)
{
    uint64_t count = bench_count(argc, argv);
    fd = open(argv[1], O_WRONLY | O_CREAT | O_EXCL, 0600);
    REQUIRE(fd >= 0);
    for (unsigned i = 0; i < PAGES; i++)
        REQUIRE(write(fd, page, PAGE) == PAGE);
    REQUIRE(fsync(fd) == 0);

    phase_run("allocate", count, change);
    phase_run("free", count, change);
    phase_run("transact", count, change);
    REQUIRE(close(fd) == 0);
    return 0;
}
