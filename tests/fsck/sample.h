/* A small heap with some of everything in it, for tests to damage. What it should hold follows from
 * the names alone, so any process can verify it. */
#ifndef TESTS_FSCK_SAMPLE_H
#define TESTS_FSCK_SAMPLE_H

#include <sys/stat.h>

#include "objtable/format.h"
#include "tests/c/check.h"

#define SAMPLE_OBJECTS 136
#define SAMPLE_BLOCKS 150
#define SAMPLE_RECORDS_MAX 1024

struct sample_object {
    char path[OBJECT_NAME_MAX + 16];
    uint32_t type;
    uint64_t size;
    unsigned flags; /* OBJECT_MAPPABLE, OBJECT_FIXED and OBJECT_SEALED */
    bool has_attribute;
    int parent; /* an index, or -1 for the root */

    /* Where it came to lie. */
    struct object_info info;
    uint64_t name, attribute;
};

enum record_type {
    RECORD_WORD = KIND_TYPED, /* below this, the kinds of block that the sample has */
    RECORD_HEADER,
    RECORD_COUNTERS,
    RECORD_SUPERBLOCK,
};

/* A piece of metadata in the chunk file. */
struct sample_record {
    unsigned type;
    uint64_t offset, length;
};

struct sample {
    uint64_t seed;
    struct sample_object objects[SAMPLE_OBJECTS];
    struct block blocks[SAMPLE_BLOCKS]; /* anonymous */
    struct sample_record records[SAMPLE_RECORDS_MAX];
    size_t record_count;
};

struct opened {
    struct heap *heap;
    struct objtable *table;
};

uint64_t random_next(uint64_t *state);

int sample_open(const char *path, unsigned flags, struct opened *opened);
void sample_close(struct opened *opened);

/* Fills in what the objects should be, and touches no heap. */
void sample_describe(struct sample *sample);

/* Makes the heap, closes it, and fills in all of `sample`. */
void sample_make(const char *path, struct sample *sample);

struct sample_object *sample_find(struct sample *sample, const char *path);

/* Reads the places of the anonymous blocks from the object that lists them. */
bool sample_read_blocks(struct opened *opened, struct sample *sample);

bool sample_data_whole(struct opened *opened, const struct sample_object *object, uint64_t id);
bool sample_attribute_whole(struct opened *opened, uint64_t id);
bool sample_block_whole(struct opened *opened, const struct sample *sample, size_t number);

/* Allocates, fills and frees blocks and files of many sizes. Returns the first error. */
int sample_exercise(struct opened *opened);

/* Gives a record the checksum of whatever it now holds. */
void record_reseal(char *chunks, uint64_t seed, const struct sample_record *record);

#endif
