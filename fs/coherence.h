/* Keeps the kernel's caches in step with the library, which stores straight into the heap.
 *
 * A cached mapping writes back whole pages, stale bytes and all. So while an object is shared with
 * the library and may be mapped for writing, its pages have twins, and of a page that comes back
 * only the bytes that differ from its twin are applied. */
#ifndef FS_COHERENCE_H
#define FS_COHERENCE_H

#include "fs/nodes.h"

/* Starts the threads that invalidate. The heap is being watched. */
int coherence_start(struct server *server);

/* Stops them. They may be waiting for requests to be handled, so call it before serving ends. */
void coherence_stop(struct server *server);
void coherence_destroy(struct server *server);

/* Has the kernel write back every dirty page, and waits for it. Not for a request handler. */
void coherence_write_back(struct server *server);

/* The same for the pages of one range, which it then drops. */
int coherence_drop_pages(struct server *server, uint64_t id, uint64_t offset, uint64_t length);

/* Has the kernel write back and drop an object's pages, in another thread, which then calls `then`.
 * After an error (ENOMEM, or ESHUTDOWN while stopping) it is not called. */
int coherence_invalidate_then(struct server *server, uint64_t id,
                              void (*then)(struct server *server, void *argument), void *argument);

/* Once the connection has ended, the kernel drops dirty pages unwritten and reports success. So
 * whoever has had it write pages back asks this afterwards. */
bool coherence_connected(struct server *server);

/* Answers an fsync that has succeeded, after dropping the cached pages if they may be stale. */
void coherence_reply_synced(fuse_req_t request, struct node *node);

/* How the kernel came by the bytes of a read or write. */
enum route {
    ROUTE_CACHE,   /* they go into its cache, or come from write(2) and are in its cache too */
    ROUTE_MAPPING, /* they are dirty pages */
    ROUTE_BYPASS,  /* O_DIRECT */
};

/* objtable_read and objtable_write, for a cached open. */
ssize_t coherence_read(struct server *server, struct node *node, enum route route, char *buffer,
                       size_t length, uint64_t offset);
int coherence_write(struct server *server, struct node *node, enum route route, const char *bytes,
                    size_t length, uint64_t offset);

/* Answers a read straight from the backing file, and returns true, if nothing needs its bytes. */
bool coherence_splice(fuse_req_t request, struct node *node, size_t length, uint64_t offset);

/* A range has been cut off or zeroed, which the kernel will do to its cache too. */
int coherence_zeroed(struct server *server, uint64_t id, uint64_t offset, uint64_t length);

#endif
