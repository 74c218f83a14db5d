/* The ioctls of an nvheap mount. A program that uses them links nothing of ours.
 *
 * Each structure has one layout for 32-bit and 64-bit callers. Zero it, then set `version` to
 * NVH_IOC_VERSION. Another version gives EPROTONOSUPPORT, a flag that the daemon does not know
 * gives EINVAL, and a descriptor outside an nvheap mount gives ENOTTY. */
#ifndef NVHEAP_IOCTL_H
#define NVHEAP_IOCTL_H

#include <stdint.h>
#include <sys/ioctl.h>

#define NVH_IOC_VERSION 1U
#define NVH_IOC_TYPE 'N'

struct nvh_range {
    uint64_t offset, length;
};

/* ---- The mount, and seals */

/* Whether a mount maps its mappable objects directly, or else why it does not. */
enum nvh_direct {
    NVH_DIRECT_ON = 0,
    NVH_DIRECT_DISABLED = 1,     /* by -o nodirect */
    NVH_DIRECT_NO_KERNEL = 2,    /* the kernel has no FUSE passthrough */
    NVH_DIRECT_NO_PRIVILEGE = 3, /* the daemon lacks CAP_SYS_ADMIN in the first user namespace */
    NVH_DIRECT_STACKED = 4,      /* the heap lies on a stacked file system, such as overlayfs */
    NVH_DIRECT_UNRECOVERED = 5,  /* a read-only mount of a heap that awaits recovery */
    NVH_DIRECT_REFUSED = 6       /* the kernel refused for another reason */
};

/* How an object's present users are served. */
enum nvh_service { NVH_SERVICE_CLOSED = 0, NVH_SERVICE_CACHED = 1, NVH_SERVICE_DIRECT = 2 };

/* The options that the daemon was started with. */
#define NVH_MOUNT_READ_ONLY 0x1U
#define NVH_MOUNT_ALLOW_OTHER 0x2U
#define NVH_MOUNT_NO_DIRECT 0x4U
#define NVH_MOUNT_SPARSE 0x8U

struct nvh_ioc_status {
    uint32_t version;
    uint32_t flags;         /* none yet */
    uint64_t object;        /* 0, or for its owner or root the inode number of another file */
    uint32_t service;       /* out: an enum nvh_service, for that object */
    uint32_t direct;        /* out: an enum nvh_direct */
    uint64_t pid_namespace; /* out: the inode number of the daemon's, or 0 if unknown */
    uint32_t pid;           /* out: the daemon's, in that namespace */
    int32_t exit_pipe;  /* out: for `nvheap umount`, the daemon's descriptor that reports its end */
    uint32_t options;   /* out: NVH_MOUNT_READ_ONLY and the others */
    uint32_t unused[5]; /* out: zeros */
};

struct nvh_ioc_name {
    uint32_t version;
    uint32_t flags;
    char name[256]; /* one component, ending in a zero byte */
};

/* On any file or directory of the mount. */
#define NVH_IOC_STATUS _IOWR(NVH_IOC_TYPE, 0xC0, struct nvh_ioc_status)

/* On any file or directory: makes all that has reached the heap durable. syncfs(2) cannot, because
 * the kernel does not pass it to a FUSE daemon. */
#define NVH_IOC_SYNC _IO(NVH_IOC_TYPE, 0xC1)

/* Seal and unseal a file, for its owner or root (else EPERM). A file in use cannot be sealed
 * (EBUSY), so the descriptor is that of its directory, which the caller must be allowed to search
 * (else EACCES). */
#define NVH_IOC_SEAL _IOW(NVH_IOC_TYPE, 0xC2, struct nvh_ioc_name)
#define NVH_IOC_UNSEAL _IOW(NVH_IOC_TYPE, 0xC3, struct nvh_ioc_name)

/* ---- Protection: ranges of a file that are not to change. They are stored with it. */

#define NVH_PROTECT_RANGES 256 /* in one call */
#define NVH_UNPROTECT_ALL 0x1U /* with a count of 0 */

enum nvh_level {
    NVH_LEVEL_NONE = 0,     /* no range is protected */
    NVH_LEVEL_ENFORCED = 1, /* what would change a protected byte fails with EPERM */
    /* At these two, stores cannot be refused, and nvheap-fsck reports a change. */
    NVH_LEVEL_CHECKED = 2,        /* someone, the caller perhaps, has it open or mapped directly */
    NVH_LEVEL_CHECKED_LIBRARY = 3 /* someone has it pinned through the library */
};

struct nvh_ioc_protect {
    uint32_t version;
    uint32_t flags;
    uint32_t count; /* of ranges, which may be in any order and overlap */
    uint32_t level; /* out: an enum nvh_level */
    struct nvh_range ranges[NVH_PROTECT_RANGES];
};

/* Both apply the whole batch or none of it, and return once that is durable. Protecting first takes
 * in the ranges' dirty pages. EPERM unless the caller is the file's owner or root; EBADF on a
 * read-only descriptor; EINVAL for no ranges, or one that is empty or not within the file; E2BIG
 * beyond 2,730 ranges for the file; EBUSY if an atomic object has uncommitted changes. */
#define NVH_IOC_PROTECT _IOWR(NVH_IOC_TYPE, 0xD0, struct nvh_ioc_protect)
#define NVH_IOC_UNPROTECT _IOWR(NVH_IOC_TYPE, 0xD1, struct nvh_ioc_protect)

struct nvh_ioc_protection {
    uint32_t version;
    uint32_t flags;      /* none yet */
    uint64_t object;     /* 0, or for its owner or root the inode number of another file */
    uint64_t start;      /* ranges that end at or before this offset are left out */
    uint32_t timeout_ms; /* for NVH_IOC_PROTECTION_WAIT; 0 waits for ever */
    uint32_t level;      /* out: an enum nvh_level */
    uint32_t total;      /* out: the file's ranges, with those that touch as one */
    uint32_t count;      /* out: those given here, in order */
    struct nvh_range ranges[NVH_PROTECT_RANGES];
};

/* The first answers at once, the second once the level is not a checked one. It gives ETIMEDOUT,
 * or EDEADLK if the descriptor is itself a direct user: wait on a directory, with `object`. */
#define NVH_IOC_PROTECTION _IOWR(NVH_IOC_TYPE, 0xD2, struct nvh_ioc_protection)
#define NVH_IOC_PROTECTION_WAIT _IOWR(NVH_IOC_TYPE, 0xD3, struct nvh_ioc_protection)

/* ---- Counters: durable updates that nobody waits for.
 *
 * A counter belongs to the open file description that it came from; on any other it gives ESTALE.
 * Counter 0 is always at zero. */

#define NVH_IOC_COUNTERS 8192 /* for the whole mount */
#define NVH_GROUP_RANGES 16
#define NVH_GROUP_STORE 0x1U

struct nvh_ioc_group {
    uint64_t counter; /* out */
    uint32_t flags;
    uint32_t count;        /* of ranges */
    uint64_t store_offset; /* with NVH_GROUP_STORE: a multiple of 8, where store_value is stored */
    uint64_t store_value;  /* once the ranges are durable */
    struct nvh_range ranges[NVH_GROUP_RANGES];
    uint32_t version; /* 0 stands for 1 */
    uint32_t unused;
};

/* Submits ranges of the file that have been written, and returns at once. A file's stores are made
 * in the order of these calls, even if the caller closes it or dies. With every counter taken, it
 * returns once the group is durable, with counter 0. Once a group has failed, so do all later ones
 * of that descriptor. EINVAL for a range or word outside the file; EBADF if it is read-only;
 * EPERM for a protected word; EOPNOTSUPP for an atomic object. */
#define NVH_IOC_GROUP _IOWR(NVH_IOC_TYPE, 0xE0, struct nvh_ioc_group)

/* Both take a pointer to a counter, and give its group's error if that failed. WAIT returns once
 * the ranges and the store are durable, and mappings show the store. POLL returns 0 if they are,
 * and else how many of the descriptor's groups are unfinished, up to and including this one. */
#define NVH_IOC_WAIT _IOW(NVH_IOC_TYPE, 0xE1, uint64_t)
#define NVH_IOC_POLL _IOW(NVH_IOC_TYPE, 0xE2, uint64_t)

/* ---- Atomic objects */

struct nvh_ioc_commit {
    uint32_t version;
    uint32_t flags;
};

/* Commits an atomic object (else EINVAL), and returns once that is durable. NVH_IOC_COMMIT is for
 * the writer's descriptor (else EBADF). NVH_IOC_COMMIT_NAME is for the descriptor of the file's
 * directory, with the same rights as a seal takes.
 *
 * The kernel does not hand over a mapping's dirty pages for an ioctl, and the daemon can get them
 * only by emptying the file's cache. NVH_COMMIT_WRITTEN spares that: it says that the caller has
 * had them written, with sync_file_range(2) or an fsync on a read-only descriptor. */
#define NVH_COMMIT_WRITTEN 1U
#define NVH_IOC_COMMIT _IOW(NVH_IOC_TYPE, 0xF0, struct nvh_ioc_commit)
#define NVH_IOC_COMMIT_NAME _IOW(NVH_IOC_TYPE, 0xF1, struct nvh_ioc_name)

#endif
