/* Counters through the mount. counters.c queues update groups and answers for them, and its thread
 * hands each file's queue to groups.c, which makes it durable. No request handler ever waits: a
 * request that must is answered later, by that thread. */
#ifndef FS_COUNTERS_H
#define FS_COUNTERS_H

#include <nvheap_ioctl.h>

#include "fs/nodes.h"

struct update_group {
    struct update_group *next;
    struct handle *handle;
    uint64_t serial;
    int error;
    bool has_store;
    bool stored; /* under the node's lock */
    uint64_t store_offset, store_value;
    uint32_t count;
    struct nvh_range ranges[];
};

/* ---- counters.c */

int counters_start(struct server *server);

/* Finishes the groups that were submitted, and refuses more. It may need requests to be handled, so
 * call it before serving ends. */
void counters_stop(struct server *server);
void counters_destroy(struct server *server);

/* Each answers the request, now or later, unless it returns an error. */
int counters_submit(fuse_req_t request, struct handle *handle, const struct nvh_ioc_group *group);
int counters_check(fuse_req_t request, struct handle *handle, uint64_t counter, bool wait);

/* For a handle that has been released: true if it has groups left, and is closed after the last. */
bool counters_adopt(struct server *server, struct handle *handle);

/* ---- groups.c */

/* Makes a list of one node's groups durable, or sets their errors. It waits for the kernel. */
void groups_carry_out(struct server *server, struct node *node, struct update_group *groups);

/* Copies pages that the kernel writes back, adding the deferred stores that they may have missed.
 * NULL if memory has run out. The caller holds the node's lock. */
char *groups_patch(const struct node *node, const char *bytes, size_t length, uint64_t offset);

#endif
