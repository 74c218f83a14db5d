/* A stage: the changes to an atomic object since its last commit. stage.c gathers them, and
 * commit.c makes them the object's contents. */
#ifndef OBJTABLE_STAGE_H
#define OBJTABLE_STAGE_H

#include <pthread.h>

#include "objtable/internal.h"
#include "objtable/journal.h"

/* What one log record carries. More pages, or a greater change of size, need a journal. */
#define STAGE_PAGES 28U
#define STAGE_BYTES (STAGE_PAGES * BLOCK_SIZE)

struct stage {
    struct objtable *table;
    uint64_t id, file;
    int fd; /* the pin's */
    atomic_uint references;
    _Atomic uint64_t size; /* a copy of changes.size, for those who hold the table lock instead */
    _Atomic int64_t modified; /* nanoseconds since 1970; 0 once committed, or set otherwise */

    pthread_rwlock_t lock; /* guards the rest, and is taken before the table lock */
    uint64_t committed_size;
    uint64_t length; /* of the backing file, which is zeros past the committed size */
    bool changed;
    int failure; /* why it cannot be committed */

    /* Until there is a journal, changes.fd is -1 and the changed pages are in memory. */
    uint64_t holder; /* the nameless object whose backing file the journal is */
    struct journal changes;
    unsigned count;
    struct staged_page {
        uint64_t number;
        char *bytes;
    } pages[STAGE_PAGES];
};

/* Gives an entry the stage's size and time, so that a commit changes nothing that stat shows. */
void stage_describe(const struct stage *stage, struct object_entry *entry);

/* Without the table lock, like all that follow: the locked stage of an object, or NULL. */
struct stage *stage_enter(struct objtable *table, uint64_t id, bool to_change);

/* Unlocks it, and returns `err`. */
int stage_leave(struct stage *stage, int err);

/* The rest take a stage that has been entered. */
ssize_t stage_read(struct stage *stage, void *buffer, size_t length, uint64_t offset);
int stage_write(struct stage *stage, const void *bytes, size_t length, uint64_t offset);
int stage_resize(struct stage *stage, uint64_t size, bool sparse);
int stage_allocate(struct stage *stage, int mode, uint64_t offset, uint64_t end);

/* Gives stage->failure, with a message. */
int stage_check(const struct stage *stage);

/* Makes a journal, unless there is one, and moves the pages to it. */
int stage_spill(struct stage *stage);

/* Stages zeros over the committed bytes that a shrink cut off and a growth has covered again. */
int stage_fill_gap(struct stage *stage);

/* Forgets the changes, and lets go of the journal. */
int stage_reset(struct stage *stage);

/* Makes the backing file at least this long. */
int stage_lengthen(struct stage *stage, uint64_t length, bool reserved);

/* Gives a range of the backing file its disk space, where the file system can. */
int stage_reserve(struct stage *stage, uint64_t offset, uint64_t end);

#endif
