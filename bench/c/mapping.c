/* Reserves COUNT bytes for a new file, maps it and stores to each page, then opens and maps it
 * afresh and reads each page. A phase's time covers open, mmap, the faults, munmap and close. With
 * COLD=1, each reading first has the file's pages dropped, which is timed too. */
#include <fcntl.h>
#include <stdbool.h>
#include <sys/mman.h>
#include <unistd.h>

#include "bench/c/bench.h"

#define PAGE_WORDS 512
#define READS 5

static void touch(const char *path, uint64_t size, bool store)
{
    int fd = open(path, store ? O_RDWR | O_CREAT | O_EXCL : O_RDONLY, 0600);
    REQUIRE(fd >= 0);
    REQUIRE(!store || posix_fallocate(fd, 0, (off_t)size) == 0);
    REQUIRE(store || !bench_option("COLD", 0) || posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED) == 0);
    uint64_t *words = mmap(NULL, size, PROT_READ | (store ? PROT_WRITE : 0), MAP_SHARED, fd, 0);
    REQUIRE(words != MAP_FAILED);
    for (uint64_t i = 0; i < size / 8; i += PAGE_WORDS) {
        if (store)
            words[i] = ~i;
        else
            REQUIRE(words[i] == ~i);
    }
    REQUIRE(munmap(words, size) == 0);
    REQUIRE(close(fd) == 0);
}

int main(int argc, char **argv)
{
    uint64_t size = bench_count(argc, argv);
    phase_begin("write");
    touch(argv[1], size, true);
    phase_end(1);

    int fd = open(argv[1], O_RDONLY);
    REQUIRE(fd >= 0 && fsync(fd) == 0 && close(fd) == 0);

    phase_begin("read");
    for (int i = 0; i < READS; i++)
        touch(argv[1], size, false);
    phase_end(READS);
    return 0;
}
