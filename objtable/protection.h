/* Protected ranges: a stored table of the bytes of a file that no call here may change.
 *
 * objtable_write applies the unprotected bytes, and gives EPERM if a protected one differs. Cutting
 * off or erasing one is EPERM, and does nothing. Stores that go straight to the data cannot be
 * refused, so each range has a checksum for fsck. */
#ifndef OBJTABLE_PROTECTION_H
#define OBJTABLE_PROTECTION_H

#include "objtable/format.h"

/* The table is the value of this attribute, which objtable_listxattr leaves out. */
#define PROTECTION_ATTRIBUTE "nvheap.protection"

/* The ranges are in order, are not empty and do not overlap. They may touch. */
struct protected_range {
    uint64_t offset, length;
    uint64_t checksum; /* a data checksum of just these bytes */
};
static_assert(sizeof(struct protected_range) == 24, "on-media size");

#define PROTECTED_RANGES_MAX (ATTRIBUTE_VALUE_MAX / sizeof(struct protected_range))

struct protection {
    size_t count;
    struct protected_range *ranges; /* the holder's to free */
};

/* Copies and checks an attribute's value. EUCLEAN if it is no such table. */
int protection_parse(const void *value, size_t length, struct protection *protection);

/* With no ranges the count is 0. */
int objtable_protection(struct objtable *table, uint64_t id, struct protection *protection);

/* EPERM if a byte from `start` up to `end` is protected. It takes the table lock. */
int protection_check_unlocked(struct objtable *table, uint64_t id, uint64_t start, uint64_t end);

/* Adds ranges to the table, or takes them out, durably and all or none. Their checksums are
 * ignored, and they may overlap. The caller pins the object, and keeps writes, resizes and other
 * such calls away from it meanwhile. EINVAL if one is empty or outside the file; E2BIG if the table
 * would be too long; EBUSY if an atomic object has changes that are not committed. */
int objtable_protect(struct objtable *table, uint64_t id, const struct protected_range *batch,
                     size_t count, bool protect);

/* Drops the table, whatever is in it. It needs no space. */
int objtable_unprotect_all(struct objtable *table, uint64_t id);

/* Who can store past the checks: a direct mapping, or a program that has a pointer. Returns those
 * flags or an error. The caller has no direct open of the object. */
enum { BYPASS_DIRECT = 1, BYPASS_LIBRARY = 2 };
int objtable_bypassers(struct objtable *table, uint64_t id);

#endif
