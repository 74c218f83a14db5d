/* What a command's HEAP and NAME operands stand for. HEAP is a heap directory, a mount point, or a
 * path in a mount, which NAME then goes on from.
 *
 * Calls return 0 or a negative errno, with a sentence in error_message(). */
#ifndef CLI_TARGET_H
#define CLI_TARGET_H

#include "cli/mounts.h"
#include "objtable/objtable.h"

struct target {
    char directory[PATH_MAX]; /* of the heap */
    char *name;               /* of the object, from the heap's root; "" for the root */
    bool mounted;             /* in this mount namespace, at `mount` */
    bool in_mount;            /* HEAP was given as a path in that mount */
    struct mount_record mount;
    struct heap *heap;
    struct objtable *table;
};

/* `name` may be NULL. The caller calls target_close whatever this returns. */
int target_find(struct target *target, const char *heap, const char *name);

/* `flags` are those of heap_open. */
int target_open(struct target *target, unsigned flags);

/* Looks up the named object in the open heap. */
int target_resolve(const struct target *target, struct object_info *info);

/* Complains of `err` if it is set, closes, and returns the command's exit status. */
int target_close(struct target *target, int err);

/* How a mount serves mappings. All is zero if no daemon answers. */
struct mapping_report {
    const char *way;    /* "direct" or "cached" */
    const char *reason; /* why it is not direct */
    uint32_t daemon;    /* its process id, if it is in our namespace */
};

/* For one object, or with NULL for the mount. */
struct mapping_report target_mapping(const struct target *target, const struct object_info *info);

#endif
