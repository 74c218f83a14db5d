/* Mount options: the text after -o. */
#ifndef FS_OPTIONS_H
#define FS_OPTIONS_H

#include "heap/heap.h"

enum {
    OPTION_READ_ONLY = 1 << 0,
    OPTION_ALLOW_OTHER = 1 << 1,
    OPTION_NO_DIRECT = 1 << 2,
    OPTION_SPARSE = 1 << 3,
    OPTION_NONEMPTY = 1 << 4,
    OPTION_SUID = 1 << 5,
    OPTION_DEVICES = 1 << 6,
    OPTION_NO_EXEC = 1 << 7,
};

struct mount_options {
    unsigned flags;
    enum durability durability;
};

/* Adds a comma-separated list to `options`; a later option overrides an earlier one. An unknown
 * option is EINVAL unless `sloppy`. */
int options_parse(const char *list, bool sloppy, struct mount_options *options);

#endif
