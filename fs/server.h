/* The state of one mount, and the request handlers that share it.
 *
 * A FUSE node id is an object id. Ids are never reused, so the daemon keeps no record of what the
 * kernel has looked up, only of what is open. */
#ifndef FS_SERVER_H
#define FS_SERVER_H

#include <fuse_lowlevel.h>
#include <pthread.h>
#include <stdatomic.h>

#include "fs/options.h"
#include "objtable/objtable.h"

static_assert(OBJECT_ROOT == FUSE_ROOT_ID, "node ids are object ids");

struct server {
    unsigned options;
    const char *point;
    dev_t device; /* of the mount */
    struct heap *heap;
    struct objtable *table;
    struct fuse_session *session;
    struct workers *workers;
    struct nodes *nodes;
    struct protections *protections;
    struct keeper *keeper;
    struct coherence *coherence;
    struct counters *counters;
    atomic_int direct;              /* belongs to direct.c */
    atomic_bool met_direct_mapping; /* of an object that was being opened cached */
    int exit_pipe;
};

static inline struct server *server_of(fuse_req_t request)
{
    return fuse_req_userdata(request);
}

static inline int thread_start(pthread_t *thread, void *(*run)(void *), void *argument)
{
    int err = pthread_create(thread, NULL, run, argument);
    errno = err;
    return err ? fail_errno("cannot start a thread") : 0;
}

/* Each file of handlers fills in its own. */
void attributes_register(struct fuse_lowlevel_ops *operations);
void files_register(struct fuse_lowlevel_ops *operations);
void ioctl_register(struct fuse_lowlevel_ops *operations);
void listing_register(struct fuse_lowlevel_ops *operations);
void names_register(struct fuse_lowlevel_ops *operations);
void opening_register(struct fuse_lowlevel_ops *operations);

#endif
