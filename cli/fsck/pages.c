/* Reads /proc/self/pagemap and /proc/self/statm, as proc(5) describes them. */
#include "cli/fsck/pages.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#define PAGE_PRESENT (UINT64_C(1) << 63)
#define PAGE_SWAPPED (UINT64_C(1) << 62)
#define PAGE_OF_FILE (UINT64_C(1) << 61)

static bool read_flags(const struct pages *pages, const void *address, uint64_t *flags,
                       size_t count)
{
    size_t length = count * sizeof(*flags);
    off_t offset = (uintptr_t)address / pages->size * sizeof(*flags);
    return pages->map >= 0 && pread(pages->map, flags, length, offset) == (ssize_t)length;
}

static bool is_written(uint64_t flags)
{
    return flags & (PAGE_PRESENT | PAGE_SWAPPED) && !(flags & PAGE_OF_FILE);
}

/* Some sandboxes offer a map of zeros, which would have us drop what we wrote. So the map must
 * first own up to a page that we know to be written to. */
void pages_begin(struct pages *pages)
{
    long size = sysconf(_SC_PAGESIZE);
    pages->size = size > (long)BLOCK_SIZE ? (size_t)size : BLOCK_SIZE;
    pages->status = open("/proc/self/statm", O_RDONLY | O_CLOEXEC);
    pages->map = open("/proc/self/pagemap", O_RDONLY | O_CLOEXEC);
    uint64_t flags;
    if (!read_flags(pages, pages, &flags, 1) || !is_written(flags))
        pages_end(pages);
}

void pages_end(struct pages *pages)
{
    if (pages->map >= 0)
        close(pages->map);
    if (pages->status >= 0)
        close(pages->status);
    pages->map = pages->status = -1;
}

void pages_written(const struct pages *pages, const char *chunk, bool written[CHUNK_BLOCKS])
{
    uint64_t flags[CHUNK_BLOCKS];
    bool known = read_flags(pages, chunk, flags, CHUNK_SIZE / pages->size);
    size_t blocks_per_page = pages->size / BLOCK_SIZE;
    for (size_t block = 0; block < CHUNK_BLOCKS; block++)
        written[block] = !known || is_written(flags[block / blocks_per_page]);
}

void pages_release(const struct pages *pages, char *chunk)
{
    bool written[CHUNK_BLOCKS];
    pages_written(pages, chunk, written);
    for (size_t start = 0, end = 0; end <= CHUNK_BLOCKS; end++) {
        if (end < CHUNK_BLOCKS && !written[end])
            continue;
        if (start < end) /* if this fails, only memory is at stake */
            (void)madvise(chunk + start * BLOCK_SIZE, (end - start) * BLOCK_SIZE, MADV_DONTNEED);
        start = end + 1;
    }
}

uint64_t pages_resident(const struct pages *pages)
{
    char text[128] = "";
    if (pages->status < 0 || pread(pages->status, text, sizeof(text) - 1, 0) <= 0)
        return 0;
    char *field = text;
    (void)strtoull(field, &field, 10); /* the address space */
    (void)strtoull(field, &field, 10); /* all that is resident */
    return strtoull(field, NULL, 10) * pages->size;
}
