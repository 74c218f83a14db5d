/* Maps all of a file, reads it in, and then COUNT times stores to one random page and syncs the
 * whole mapping. */
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "bench/c/bench.h"

#define PAGE_WORDS 512

int main(int argc, char **argv)
{
    uint64_t count = bench_count(argc, argv);
    struct stat status;
    int fd = open(argv[1], O_RDWR);
    REQUIRE(fd >= 0 && fstat(fd, &status) == 0);
    size_t size = (size_t)status.st_size;
    uint64_t *words = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, fd, 0);
    REQUIRE(words != MAP_FAILED);

    uint64_t place = 0;
    uint64_t stamp = words[0] + 1;
    phase_begin("commit");
    for (uint64_t i = 0; i < count; i++) {
        place = (i * UINT64_C(0x9E3779B97F4A7C15) >> 32) % (size / 8 / PAGE_WORDS) * PAGE_WORDS;
        words[place] = stamp;
        REQUIRE(msync(words, size, MS_SYNC) == 0);
    }
    phase_end(count);

    uint64_t found;
    REQUIRE(munmap(words, size) == 0);
    REQUIRE(pread(fd, &found, sizeof found, (off_t)place * 8) == sizeof found && found == stamp);
    REQUIRE(close(fd) == 0);
    return 0;
}
