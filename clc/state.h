/* A handle's counters. groups.c fills them, writer.c drains them, and counters.c reads them. */
#ifndef CLC_STATE_H
#define CLC_STATE_H

#include <pthread.h>
#include <stdatomic.h>
#include <sys/queue.h>

#include "heap/batch.h"
#include "lib/handle.h"

/* A counter's number is its handle's tag, a kind and a serial. For a group, the serial is a
 * generation above the group's index; for the log, it is the round of the writer that flushes. */
#define COUNTER_TAG_SHIFT 44
#define COUNTER_OF_LOG (UINT64_C(1) << (COUNTER_TAG_SHIFT - 1))
#define COUNTER_SERIAL_MASK (COUNTER_OF_LOG - 1)

enum item_type { ITEM_RANGE, ITEM_STORE, ITEM_CALL };

struct item {
    enum item_type type;
    union {
        struct {
            struct span span;
            uint64_t value;
        };
        struct {
            void (*callback)(nvh_heap *heap, int result, void *arg);
            void *argument;
        };
    };
};

struct group {
    STAILQ_ENTRY(group) link;
    enum { GROUP_FREE, GROUP_OPEN, GROUP_ENDED } state;
    uint64_t serial;
    uint64_t place; /* once ended: 1 for the handle's first group, and so on */
    uint64_t lines, actions;
    size_t count, capacity;
    struct item *items, first_items[2];
};

STAILQ_HEAD(group_list, group);

/* The lock guards it all, except that the items of an ended group are the writer's. A group that
 * fails stays ended for good. */
struct counters {
    nvh_heap *handle;
    uint64_t tag;
    pthread_t writer;
    pthread_mutex_t lock;
    pthread_cond_t work, progress;
    bool idle, closing;

    struct group_list free, queue;
    size_t used; /* the groups from here on have never been opened */

    /* The places up to which groups have ended, have durable data, and are done with. They can be
     * read without the lock. */
    _Atomic uint64_t ended, persisted, finished;

    /* The writer's rounds: the last begun, and the last that flushed the log. */
    uint64_t round, round_flushed;
    bool flush_wanted;

    int failure;
    char failure_message[256];
    struct group groups[NVH_COUNTERS];
};

/* ---- counters.c */

/* Finds the handle's counters, starting the writer at first use, and takes their lock. */
int counters_lock(nvh_heap *handle, struct counters **counters);

/* The rest need the lock. This one gives NULL for a group that has finished. */
int counters_find(struct counters *counters, uint64_t counter, struct group **group);

/* The error that stopped the writer, or 0. */
int counters_failure(const struct counters *counters);

/* Waits for the groups that have ended. */
int counters_await_ended(struct counters *counters);

/* ---- groups.c */

void group_drop_items(struct group *group);

/* ---- writer.c */

int writer_start(struct counters *counters);

/* Tells the writer of new work. The caller holds the lock. */
void writer_wake(struct counters *counters);

bool writer_is_caller(const struct counters *counters);

#endif
