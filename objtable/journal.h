/* Journals: the backing files that hold a large commit of an atomic object until it is copied in.
 *
 * A journal has each changed page at that page's own offset. At the new size, rounded up to a page,
 * lies a trailer, and behind it the groups that say which pages those are. */
#ifndef OBJTABLE_JOURNAL_H
#define OBJTABLE_JOURNAL_H

#include "objtable/format.h"

struct journal_trailer {
    uint64_t checksum; /* of the rest, then of each group in turn */
    uint64_t object;
    uint64_t size;
    uint64_t kept; /* the object's old bytes count up to here, and are zeros from here on */
    uint64_t groups;
};
static_assert(sizeof(struct journal_trailer) == 40, "on-media size");

#define GROUP_WORDS 64U
#define GROUP_PAGES (GROUP_WORDS * UINT64_C(64))

/* Groups are stored in rising order. */
struct journal_group {
    uint64_t index; /* its first page, divided by GROUP_PAGES */
    uint64_t bits[GROUP_WORDS];
};
static_assert(sizeof(struct journal_group) == 520, "on-media size");

/* ---- A set of page numbers. Zeroed, it is empty. It takes about a bit for each page near one in
 * the set. */

struct page_set {
    struct journal_group **groups; /* in rising order */
    size_t count, capacity;
};

int page_set_add(struct page_set *set, uint64_t page);
bool page_set_has(const struct page_set *set, uint64_t page);

/* Drops this page and all above it. From page 0, that frees all its memory. */
void page_set_cut(struct page_set *set, uint64_t page);

/* Finds the first run of members from `*first` on and below `limit`, and sets both of its ends. */
bool page_set_next(const struct page_set *set, uint64_t limit, uint64_t *first, uint64_t *end);

/* ---- Journals */

struct journal {
    uint64_t file;
    int fd;
    uint64_t size, kept;
    struct page_set pages;
};

/* Writes the trailer and the groups, and syncs the file. */
int journal_store(struct heap *heap, uint64_t object, const struct journal *journal);

/* Opens and checks the journal that an entry names. EUCLEAN if it is missing or damaged. After a
 * success, journal_unload. */
int journal_load(struct heap *heap, const struct object_entry *entry, struct journal *journal);
void journal_unload(struct journal *journal);

/* Turns bytes of the object as it was into those of the commit. They lie below the new size. */
int journal_overlay(const struct journal *journal, char *bytes, size_t length, uint64_t offset);

/* Does that to the object's backing file, and syncs it. Doing so again does no harm. */
int journal_copy_in(struct heap *heap, const struct journal *journal, uint64_t file, int fd);

#endif
