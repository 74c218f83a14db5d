/* Mount options: the text after -o. */
#ifndef FS_OPTIONS_H
#define FS_OPTIONS_H

#include <nvheap_ioctl.h>

#include "heap/heap.h"

enum {
    OPTION_READ_ONLY = NVH_MOUNT_READ_ONLY,
    OPTION_ALLOW_OTHER = NVH_MOUNT_ALLOW_OTHER,
    OPTION_NO_DIRECT = NVH_MOUNT_NO_DIRECT,
    OPTION_SPARSE = NVH_MOUNT_SPARSE,
    OPTION_NONEMPTY = 1 << 4,
    OPTION_SUID = 1 << 5,
    OPTION_DEVICES = 1 << 6,
    OPTION_NO_EXEC = 1 << 7,
    OPTION_REMOUNT = 1 << 8,

    /* Those that NVH_IOC_STATUS reports. */
    OPTIONS_OF_DAEMON = OPTION_READ_ONLY | OPTION_ALLOW_OTHER | OPTION_NO_DIRECT | OPTION_SPARSE,
};

struct mount_options {
    unsigned flags;
    unsigned named; /* the flags that were turned on or off, and not left as they were */
    enum durability durability;
};

/* Adds a comma-separated list to `options`; a later option overrides an earlier one. An unknown
 * option is EINVAL unless `sloppy`. */
int options_parse(const char *list, bool sloppy, struct mount_options *options);

#endif
