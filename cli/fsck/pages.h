/* Which pages of a private mapping this process has written to, and how many of the others it has
 * in memory. The kernel says so in /proc. Without that, every page counts as written to. */
#ifndef CLI_FSCK_PAGES_H
#define CLI_FSCK_PAGES_H

#include "heap/format.h"

struct pages {
    int map, status; /* descriptors, or -1 */
    size_t size;     /* of a page */
};

void pages_begin(struct pages *pages);
void pages_end(struct pages *pages);

/* For each block of the chunk that is mapped at `chunk`: whether it may differ from the file. */
void pages_written(const struct pages *pages, const char *chunk, bool written[CHUNK_BLOCKS]);

/* Unmaps the chunk's other pages. They stay in the page cache, and come back when they are read. */
void pages_release(const struct pages *pages, char *chunk);

/* The bytes of files that this process has mapped in, or 0 if that is unknown. */
uint64_t pages_resident(const struct pages *pages);

#endif
