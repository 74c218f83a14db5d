/* Finds nvheap mounts in this mount namespace, and talks to their daemons.
 *
 * Calls give a negative errno on failure, with a sentence in error_message(). */
#ifndef CLI_MOUNTS_H
#define CLI_MOUNTS_H

#include <limits.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

#include <nvheap_ioctl.h>

struct mount_record {
    char point[PATH_MAX];
    char heap[PATH_MAX];
    char name[PATH_MAX]; /* the path asked about, from the heap's root; "" for the root */
    dev_t device;
    uid_t owner; /* who mounted it, as the kernel tells */
    bool read_only;
    bool at_point; /* the path asked about is the mount point itself */
};

/* ---- mounts.c */

/* realpath(3), for a path whose last components may be missing or lie in a dead mount. */
int mounts_resolve(const char *path, char resolved[PATH_MAX]);

/* Returns 1 if `path` is an nvheap mount point or lies in one, and 0 if not. The path need not
 * exist, and the daemon need not be alive. */
int mounts_find(const char *path, struct mount_record *mount);

/* The same for a path that must be an nvheap mount point. Returns 0 if it is. */
int mounts_at(const char *path, struct mount_record *mount);

/* Returns the number of places at which the heap is mounted, and describes the first. */
int mounts_of_heap(const char *heap, struct mount_record *mount);

/* Whether any file system is mounted at exactly this path: 1 or 0. */
int mounts_is_point(const char *path);

/* ---- mounts_ask.c */

/* Whether the mount's daemon has died. */
bool mounts_stale(const struct mount_record *mount);

/* Asks the daemon for `status->direct`, and for how `object` (an id, or 0) is being served.
 * ENOTCONN if the daemon has died. */
int mounts_status(const struct mount_record *mount, uint64_t object, struct nvh_ioc_status *status);

/* The figures of the mount's heap, read without the daemon. */
struct heap_usage;
int mounts_usage(const struct mount_record *mount, struct heap_usage *usage);

/* Why a mount has no direct mappings, as a phrase; NULL for NVH_DIRECT_ON. */
const char *mounts_direct_obstacle(uint32_t direct);

/* Seals or unseals the file at `path`, which lies in a mount. */
int mounts_seal(const char *path, bool sealed);

/* Has the daemon make the whole heap durable. */
int mounts_sync(const struct mount_record *mount);

/* ---- mounts_detach.c */

/* Unmounts, through fusermount3 if need be. Unless `lazy`, EBUSY if the mount is in use. */
int mounts_detach(const struct mount_record *mount, bool lazy);

/* Ends the connection to the daemon, which fails every request, and then unmounts. For root. */
int mounts_force(const struct mount_record *mount, bool lazy);

/* Sets the mount's ST_RDONLY, ST_NOSUID, ST_NODEV and ST_NOEXEC to those in `flags`, and syncs. */
int mounts_set_flags(const struct mount_record *record, unsigned long flags);

#endif
