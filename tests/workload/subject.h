/* A subject is some state that one of the library's higher modules keeps, for the failing-call rig.
 * It goes through numbered versions, from 0, and all of it follows from the number. */
#ifndef TESTS_WORKLOAD_SUBJECT_H
#define TESTS_WORKLOAD_SUBJECT_H

#include "tests/c/tx_support.h"

/* Each returns 0 or the error of a call, and can then be tried again. */
struct subject {
    const char *name;
    /* Finds its state or makes version 0. `handle` is new, unless this is a second try. */
    int (*open)(nvh_heap *handle);
    /* Ends the process unless the state is wholly of one version. */
    int (*read)(uint64_t *version);
    /* If it fails, and the heap goes on, the version must be the one before. */
    int (*advance)(uint64_t version);
    /* The calls that follow the one which changed the version. Optional. */
    int (*finish)(uint64_t version);
    /* Removes all of its state. */
    int (*clear)(void);
    /* Before nvh_close, and only once. Optional. */
    int (*close)(void);
    /* Whether an error has ended the handle's use, where the module says that it may. Optional. */
    bool (*is_spent)(void);
};

extern const struct subject transactions_subject, map_subject, tree_subject, safe_subject,
    log_subject, counters_subject, protection_subject;

static inline int find_or_create(const char *name, size_t size, unsigned home, void *data)
{
    int err = nvh_lookup(heap, name, data, NULL);
    return err == -ENOENT ? nvh_create(heap, name, size, home, data) : err;
}

/* For what an earlier try may have removed. */
static inline int gone(int err)
{
    return err == -ENOENT ? 0 : err;
}

#endif
