/* Making, changing and removing a mount: what nvheap's commands share with the helpers of mount(8)
 * and umount(8). Calls give a negative errno on failure, with a sentence in error_message(). */
#ifndef CLI_MOUNT_H
#define CLI_MOUNT_H

#include "cli/mounts.h"
#include "fs/options.h"

struct mount_request {
    const char *heap, *point;
    struct mount_options options;
    bool foreground;
    bool may_cover;  /* another kind of file system, such as an automounter's, is no obstacle */
    bool only_check; /* change nothing */
};

int mount_perform(const struct mount_request *request);

/* What mount_perform does for -o remount. */
int mount_change(const struct mount_request *request);

/* Unmounts, and returns once all is durable. If another mount namespace has a copy of the mount,
 * `everywhere` stops the daemon all the same. */
int mount_remove(const struct mount_record *mount, bool everywhere);

#endif
