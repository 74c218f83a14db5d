/* The checker as a function, for nvheap-fsck and for the test rigs. It prints nothing. */
#ifndef CLI_FSCK_FSCK_H
#define CLI_FSCK_FSCK_H

#include "heap/heap.h"

/* The last repair's undo file, in the heap directory. */
#define UNDO_FILE "nvheap.undo"

enum fsck_action {
    FSCK_CHECK,  /* writes nothing */
    FSCK_PREEN,  /* repairs if no fix loses anything, and otherwise writes nothing */
    FSCK_REPAIR, /* repairs whatever can be repaired */
};

enum fix_cost {
    FIX_SAFE,  /* loses nothing */
    FIX_LOSSY, /* gives something up, or rests on a guess */
    FIX_NONE,  /* there is no fix */
};

/* One row of the table of problems. */
struct problem {
    const char *code;
    const char *what;
    /* Completes "Run nvheap-fsck -y to ...". With FIX_NONE, it is a sentence of advice. */
    const char *fix;
    enum fix_cost cost;
};

struct fsck_finding {
    const struct problem *problem;
    const char *place; /* the object's path if `object` is set, else a part of the heap in words */
    uint64_t object;   /* the id of the object hit, or 0 */
    uint64_t size;     /* of that object */
    uint64_t offset;   /* of the damage in the chunk file, or 0 */
};

struct fsck_options {
    enum fsck_action action;
    bool data; /* also verify the data of sealed objects */
    /* Either may be NULL. Findings come before anything is written. If `progress` returns false,
     * the run ends with ECANCELED, which it never does once it has begun to write. */
    void (*report)(const struct fsck_finding *finding, void *argument);
    bool (*progress)(const char *stage, uint64_t done, uint64_t total, void *argument);
    void *argument;
};

struct fsck_result {
    uint64_t problems;           /* 0 if the heap was clean */
    uint64_t lossy, unfixable;   /* how many of them are FIX_LOSSY and FIX_NONE */
    char first[512];             /* the first of them, in words */
    bool repaired;               /* the fixes were written */
    bool in_use;                 /* others had the heap open */
    bool left_open;              /* its log was replayed, in memory */
    uint64_t objects, verified;  /* with the root; those whose sealed data was read */
    uint64_t blocks[KIND_COUNT]; /* active blocks */
    uint64_t bytes;              /* in those blocks and in backing files */
};

/* Returns 0 if it got to the end, whatever it found, and else a negative errno with a sentence in
 * error_message(). NULL options only check. */
int fsck_run(const char *directory, const struct fsck_options *options, struct fsck_result *result);

/* Takes back the last repair, or an interrupted one. Refused once the heap has been written to. */
int fsck_undo(const char *directory);

#endif
