/* Nodes: the daemon's records of the objects that are open through the mount. */
#ifndef FS_NODES_H
#define FS_NODES_H

#include "fs/server.h"
#include "fs/twins.h"

/* A handle's update groups, by serial number. It belongs to counters.c. */
struct tally {
    uint64_t base, submitted, finished, durable;
    int error; /* of those after `durable` */
    atomic_bool released;

    /* The same failure, as soon as the background writer knows of it. */
    int doom;
    uint64_t doomed_from;
};

struct group_queue {
    struct update_group *first, **last;
    struct node *next;
};

/* One open file description. It owns a reference to its node, and a pin. */
struct handle {
    struct node *node;
    struct handle *next, **link;
    int access; /* O_RDONLY, O_WRONLY or O_RDWR */
    unsigned losses_at_open;
    struct tally tally;
    pid_t opener;
    bool inspects; /* opened O_RDONLY | O_NONBLOCK, as by a tool that wants only its attributes */
    atomic_bool mapped; /* pages of a mapping have been written back through it */
};

struct node {
    uint64_t id;
    struct node *next;
    unsigned references;
    atomic_uint refusals; /* refused writes whose bytes the kernel may still have cached */

    /* Guards the rest. Plain reads and writes share it. Never wait for the kernel under it. */
    pthread_rwlock_t lock;
    struct handle *handles;
    int backing_id;      /* every handle is direct if this is not 0, and cached if it is */
    bool shared;         /* the data can change behind the kernel's cache */
    bool mappers;        /* it has been opened O_RDWR, which a mapping needs to dirty a page */
    bool maybe_mapped;   /* directly and writably, whichever descriptors are still open */
    bool held;           /* pinned until the kernel forgets it */
    unsigned awaited_ms; /* the longest that an open has waited in vain for the others to close */
    struct twins twins;
    struct update_group *unseen; /* whose stores the kernel's pages may lack */

    atomic_uint losses;       /* write-backs of dirty pages that have failed */
    struct group_queue queue; /* belongs to counters.c */

    /* Of an atomic object. */
    struct handle *_Atomic writer;
    bool size_rolled_back;    /* since the last open; this holds a reference */
    atomic_uint invalidating; /* rollbacks whose pages the kernel may still have */

    atomic_uint closing; /* handles that are off the list, and have yet to drop their pins */
};

static inline struct handle *handle_of(const struct fuse_file_info *file)
{
    return (struct handle *)(uintptr_t)file->fh;
}

void close_handle(struct server *server, struct handle *handle);

int nodes_create(struct server *server);
void nodes_destroy(struct server *server);

/* Both return a reference, for node_put. node_find gives NULL if there is no such node, and
 * node_get only if memory has run out. */
struct node *node_find(struct server *server, uint64_t id);
struct node *node_get(struct server *server, uint64_t id);
void node_put(struct server *server, struct node *node);

/* These take the lock. The second says whether the kernel may have stores that the heap has not. */
bool node_is_direct(struct node *node);
bool node_may_be_dirty(struct node *node);

/* Visits every node, with no lock held. */
void nodes_visit(struct server *server, void (*visit)(struct server *, struct node *, void *),
                 void *argument);

/* Counts the nodes whose objects have been removed. */
uint64_t nodes_count_nameless(struct server *server);

/* Drops the lock, which is held for writing, for a moment. */
#define PAUSES_PER_MS 5
void node_pause(struct node *node);

/* close(2) returns before its RELEASE is handled, so a file can seem open just after it was closed.
 * This waits up to that long for the last handle to go. The caller holds the lock for writing, and
 * it is dropped meanwhile. */
void node_await_close(struct node *node, unsigned milliseconds);

/* Likewise waits until the handles that have gone have dropped their pins, or a new one comes. */
void node_await_unpin(struct node *node);

/* For a node with no direct handles: 1 if its backing file is mapped or open all the same, 0 if
 * not, or an error. A checkpoint or a tool may have it open for a moment, so a 1 takes 20 ms. */
int node_has_direct_users(struct server *server, const struct node *node);

/* Drops a pin, and accounts for what that frees. The last can cost a sync, so hold no lock. */
void node_unpin(struct server *server, const struct node *node);

/* The kernel may go on using a removed object that is not open: as a working directory, a FIFO, or
 * midway through an open(2). Holding it before its removal keeps it until node_let_go. */
void node_hold(struct server *server, uint64_t id);
void node_let_go(struct server *server, uint64_t id);

#endif
