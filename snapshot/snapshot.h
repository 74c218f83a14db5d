/* Snapshots: copying a heap in use to a new heap or to a stream, and a stream to a new heap.
 * docs/backup.md says what a copy holds.
 *
 * Calls return 0 or a negative errno, with a sentence in error_message(). A new heap appears whole
 * and durable, or not at all. */
#ifndef SNAPSHOT_SNAPSHOT_H
#define SNAPSHOT_SNAPSHOT_H

#include "heap/heap.h"

enum stage { STAGE_WAITING, STAGE_COPYING, STAGE_CATCHING_UP, STAGE_SENDING, STAGE_SYNCING };

/* The caller sets `step`, and zeroes the rest. */
struct progress {
    /* Called often, with none of the heap's locks held, and with `last` just before a new heap
     * appears. An error cancels the work. */
    int (*step)(const struct progress *progress, bool last);
    enum stage stage;
    uint64_t done, total;    /* of the first pass, with holes; `total` is 0 if it is not known */
    uint64_t copied, cloned; /* bytes, in all passes */
    uint32_t passes;
    uint64_t longest_pause_ms; /* that all writers were asked for */
};

/* `heap` is open read-only. `path` must not exist. */
int snapshot_take(struct heap *heap, const char *path, bool reflink, struct progress *progress);
int snapshot_export(struct heap *heap, int fd, struct progress *progress);
int snapshot_import(int fd, const char *path, struct progress *progress);

/* Removes what a killed process left of its work towards `path`. The next try does that too. */
void snapshot_clear(const char *path);

#endif
