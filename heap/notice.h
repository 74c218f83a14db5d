/* Notices: how a process tells the heap's mount that the kernel's caches have gone stale. */
#ifndef HEAP_NOTICE_H
#define HEAP_NOTICE_H

#include "heap/heap.h"

enum notice_type {
    NOTICE_NAME = 1, /* `name` in `directory` no longer leads to `object` */
    NOTICE_SHARED,   /* the sender is about to store to `object`, which the mount has open */
    NOTICE_OBJECT,   /* the attributes of `object` changed */
};

struct notice {
    enum notice_type type;
    uint64_t directory, object;
    char name[256];
};

/* Hands the notice to the mount and waits until it has acted, or died. It returns at once if there
 * is no mount, or this process is the mount, and gives ETIMEDOUT if the mount has not answered in
 * 30 seconds. Hold no lock. */
int heap_notify(struct heap *heap, const struct notice *notice);

/* Makes this process the heap's one mount, until it closes the heap. EBUSY if there is another. */
int heap_watch(struct heap *heap);

/* For one thread of the mount: sleeps until there is a notice, to be answered by heap_notice_done.
 * ECANCELED after heap_unwatch. */
int heap_notice_next(struct heap *heap, struct notice *notice);
void heap_notice_done(struct heap *heap);

/* Wakes that thread, and lets senders go on without an answer from now on. */
void heap_unwatch(struct heap *heap);

#endif
