/* The typed blocks of safe pointers, as typed.c finds them for pass_typed.c. */
#ifndef CLI_FSCK_TYPED_H
#define CLI_FSCK_TYPED_H

#include "cli/fsck/check.h"

struct member {
    uint64_t offset;
    uint64_t references : 48; /* as counted */
    bool freed : 1, reached : 1;
    bool adopted : 1; /* it is to get a root in lost+found */
    bool watched : 1; /* a weak pointer in a reachable object leads to it */
};

struct census_type {
    uint32_t hash;
    uint64_t record;
};

struct census {
    ARRAY(struct member) members;    /* those with a sound prefix, by offset */
    ARRAY(struct census_type) types; /* by hash */
    ARRAY(size_t) stack;             /* members reached, and not yet looked into */
    bool lists_stale;                /* because of a fix, so that is no finding */
};

/* Lists the sound blocks, and frees the others. */
void census_take(struct check *check, struct census *census);
void census_free_member(struct check *check, struct member *member);

/* NULL if there is none. */
struct member *census_member(const struct census *census, uint64_t offset);
const struct type_record *census_type(struct check *check, const struct census *census,
                                      uint32_t hash);

/* Rebuilds the lists unless each block that belongs on one is there. */
void census_check_lists(struct check *check, const struct census *census);

/* For a prefix that is known to be sound. */
struct typed prefix_load(struct check *check, uint64_t offset);
void prefix_store(struct check *check, const struct typed *typed);

/* Stores the prefix, with the block at the front of its list. */
void prefix_enlist(struct check *check, struct typed *typed);

#endif
