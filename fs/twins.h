/* Twins: copies of a file's pages as the kernel was last given them. Comparing a page that the
 * kernel writes back with its twin shows which bytes the mapping's users stored.
 *
 * The caller serializes calls on one set. They return 0 or a negative errno. */
#ifndef FS_TWINS_H
#define FS_TWINS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define TWIN_SIZE UINT64_C(4096)

struct twins {
    uint8_t *places; /* two bits a page */
    uint64_t capacity;
    uint64_t pages_in_memory;
    int directory;    /* in which to spill */
    int memory, disk; /* sparse files laid out like the object, or -1 */
};

void twins_init(struct twins *twins, int directory);

/* Forgets every page. */
void twins_clear(struct twins *twins);

/* Returns 1 and fills `bytes` if the page has a twin, and 0 if not. */
int twins_get(struct twins *twins, uint64_t page, char bytes[TWIN_SIZE]);
int twins_put(struct twins *twins, uint64_t page, const char bytes[TWIN_SIZE]);

/* The kernel has put these bytes, or zeros for NULL, into those of its pages that it has. Bytes
 * that cover a whole page also make it one that it has. */
int twins_overwrite(struct twins *twins, const char *bytes, uint64_t length, uint64_t offset);

#endif
