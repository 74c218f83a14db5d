/* Protected ranges in the mount: their ioctls, and what follows a refused write. */
#ifndef FS_PROTECTION_H
#define FS_PROTECTION_H

#include "fs/ioctl_decode.h"
#include "fs/nodes.h"

int protection_start(struct server *server);

/* Answers what is left. That may need other requests handled, so call it before serving ends. */
void protection_stop(struct server *server);
void protection_destroy(struct server *server);

/* Answers one of its four ioctls, now or later, unless it returns an error. `handle` is NULL for a
 * directory. */
int protection_ioctl(fuse_req_t request, uint64_t id, const struct handle *handle, unsigned command,
                     const union ioctl_argument *argument);

/* A write has been refused, and the kernel's cache may hold its bytes. They are dropped soon. */
void protection_refused(struct server *server, struct node *node);

/* Keeps an object's protection as it is around a resize or fallocate. Take it before the node's
 * lock. */
void protection_hold(struct server *server, uint64_t id);
void protection_let_go(struct server *server, uint64_t id);

#endif
