/* Protected ranges in the mount: their ioctls, and how a protected file is served. */
#ifndef FS_PROTECTION_H
#define FS_PROTECTION_H

#include "fs/ioctl_decode.h"
#include "fs/nodes.h"

int protection_start(struct server *server);

/* Answers what is left. That may need other requests handled, so call it before serving ends. */
void protection_stop(struct server *server);
void protection_destroy(struct server *server);

static inline bool is_for_protection(unsigned command)
{
    return command == NVH_IOC_PROTECT || command == NVH_IOC_UNPROTECT ||
           command == NVH_IOC_PROTECTION || command == NVH_IOC_PROTECTION_WAIT;
}

/* Answers one of those ioctls, now or later. `handle` is NULL for a directory. */
void protection_ioctl(fuse_req_t request, uint64_t id, const struct handle *handle,
                      unsigned command, const union ioctl_argument *argument);

/* For an open, with the node locked for writing. The first gives direct handles that were just
 * closed time to go. The second says whether a pinned object with no handles must be cached. */
void protection_admit(struct server *server, struct node *node);
bool protection_needs_cache(struct server *server, uint64_t id);

/* A write has been refused, and the kernel's cache may hold its bytes. They are dropped soon. */
void protection_refused(struct server *server, struct node *node);

/* Keeps an object's protection as it is around a resize or fallocate. Take it before the node's
 * lock. */
void protection_hold(struct server *server, uint64_t id);
void protection_let_go(struct server *server, uint64_t id);

#endif
