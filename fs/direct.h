/* Direct opens: the kernel's FUSE passthrough, by which it reads, writes and maps a backing file
 * without asking the daemon. */
#ifndef FS_DIRECT_H
#define FS_DIRECT_H

#include <nvheap_ioctl.h>

#include "fs/server.h"

/* Call between mounting and serving. */
int direct_prepare(struct server *server);

/* Call from the INIT handler. */
void direct_negotiate(struct server *server, struct fuse_conn_info *connection);

enum nvh_direct direct_state(struct server *server);

/* Returns an id for the backing file, or 0 if the kernel will not take it. */
int direct_register(struct server *server, int fd);
void direct_unregister(struct server *server, int backing_id);

/* Answers OPEN, or CREATE if there is an entry. A backing id of 0 makes the open a cached one. */
int direct_reply(fuse_req_t request, const struct fuse_entry_param *entry,
                 struct fuse_file_info *file, int backing_id);

/* Whether the kernel has left it to the daemon to clear set-id bits. That comes with direct opens
 * because otherwise the kernel asks for an xattr before each write, direct or not. */
bool direct_daemon_clears_set_id(void);

#endif
