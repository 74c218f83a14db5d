/* For scripts/quickstart: `squares fill FILE` stores a square in each word of a mapped file, and
 * `squares check FILE` reads them all, waiting for a filler that is still at work. */
#include <err.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define PATIENCE_MS 60000

static uint64_t await(_Atomic uint64_t *word)
{
    uint64_t value = atomic_load_explicit(word, memory_order_relaxed);
    for (int waited = 0; !value && waited < PATIENCE_MS; waited++) {
        usleep(1000);
        value = atomic_load_explicit(word, memory_order_relaxed);
    }
    return value;
}

int main(int argc, char **argv)
{
    if (argc != 3)
        errx(2, "usage: squares fill|check FILE");
    bool fill = strcmp(argv[1], "fill") == 0;

    struct stat status;
    int fd = open(argv[2], fill ? O_RDWR : O_RDONLY);
    if (fd < 0 || fstat(fd, &status))
        err(1, "%s", argv[2]);
    size_t size = (size_t)status.st_size, count = size / sizeof(uint64_t);
    _Atomic uint64_t *words =
        mmap(NULL, size, PROT_READ | (fill ? PROT_WRITE : 0), MAP_SHARED, fd, 0);
    if (words == MAP_FAILED)
        err(1, "cannot map %s", argv[2]);

    for (uint64_t i = 1; i <= count; i++) {
        if (fill)
            atomic_store_explicit(&words[i - 1], i * i, memory_order_relaxed);
        else if (await(&words[i - 1]) != i * i)
            errx(1, "word %zu is wrong", (size_t)i - 1);
    }
    if (fill && msync((void *)words, size, MS_SYNC))
        err(1, "cannot sync %s", argv[2]);
    printf("%zu squares %s\n", count, fill ? "stored and synced" : "are right");
    return 0;
}
