/* What a heap may hold after a power cut. Names, sizes and links must be those of one state, no
 * older than the last acknowledged. Each word of data must have a value that it has had since it
 * was last acknowledged. */
#ifndef TESTS_CRASH_MODEL_H
#define TESTS_CRASH_MODEL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define NAMES 10
#define SLOTS 8

/* The objects that hold the links: each block is linked from the packed one and the mappable one.
 */
#define NEAR_TABLE "near"
#define FAR_TABLE "far"
#define DIRECTORY "directory"

struct contents {
    struct contents *older;
    uint64_t size;
    uint64_t words[];
};

/* The data of a file or block. */
struct thing {
    struct contents *now;
    bool loose; /* in a backing file, whose size reaches the medium by itself */
    bool fixed; /* the library has had a pointer to it */
    struct thing *next;
};

struct state {
    bool directory, near_table, far_table;
    struct {
        struct thing *thing;
        uint64_t size;
        uint64_t attribute; /* 0 for none */
    } names[NAMES];
    struct {
        struct thing *thing;
        uint64_t offset;
        bool mirrored; /* the far table has the link too */
    } slots[SLOTS];
};

void model_reset(void);
const char *model_name(unsigned name);

struct state *model_now(void);

/* Starts the state after the next operation, as a copy of this one. */
struct state *model_next(void);

/* No earlier state is allowed any more. */
void model_acknowledge(void);

/* A thing of zeros, or with a seed other than 0 of words that follow from it. */
struct thing *thing_create(uint64_t size, uint64_t seed);

/* Gives it a new size and, with a seed, new words in a range. */
void thing_change(struct thing *thing, uint64_t size, uint64_t offset, uint64_t length,
                  uint64_t seed);

void thing_acknowledge_range(struct thing *thing, uint64_t offset, uint64_t length);
void thing_acknowledge(struct thing *thing);

#endif
