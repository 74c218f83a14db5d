/* Atomic objects in the mount: which handle is the writer, and what its fsync and its release do.
 * objtable/atomic.h does the staging and the commits. */
#ifndef FS_ATOMIC_H
#define FS_ATOMIC_H

#include "fs/nodes.h"

/* The caller of these three holds the node's lock for writing. */

/* Before a handle's pin: waits for a writer that may just have closed, dropping the lock meanwhile,
 * and says whether the open may go on. */
int atomic_admit(struct server *server, const struct handle *handle);

/* For a handle that has pinned an atomic object. */
int atomic_attach(struct server *server, struct handle *handle);

/* Commits or rolls back, if it is the writer. */
void atomic_release(struct server *server, struct handle *handle);

/* For a daemon that has stopped serving: ends the writers that are left. If the file system was
 * unmounted they have closed, and the kernel has merely dropped their releases. */
void atomic_stop(struct server *server, bool unmounted);

/* What an fsync on this handle does, on any file. */
int atomic_sync(struct server *server, const struct handle *handle);

/* objtable_resize for any file. On an atomic object with no writer, it is a commit by itself. */
int atomic_resize(struct server *server, uint64_t size, bool sparse, bool by_handle,
                  struct object_info *info);

/* These answer their requests, perhaps later. With a `handle`, that must be the writer. Unless
 * `written`, the kernel's dirty pages are fetched first. */
void atomic_commit(fuse_req_t request, uint64_t id, const struct handle *handle, bool written);
void atomic_set_attribute(fuse_req_t request, uint64_t id, const char *value, size_t size,
                          int flags);

int atomic_remove_attribute(struct server *server, uint64_t id);

#endif
