/* The files of a closed heap, as tests that damage them need them. Any failure ends the test. */
#ifndef TESTS_FSCK_FILES_H
#define TESTS_FSCK_FILES_H

#include <limits.h>

#include "heap/backing.h"
#include "tests/c/fsck_support.h"

#define SNAPSHOT_FILES_MAX 16

struct snapshot {
    struct saved_file {
        char name[BACKING_PATH_SIZE];
        char *bytes;
        size_t size;
        bool *used; /* for each block: it is not all zeros */
    } files[SNAPSHOT_FILES_MAX];
    size_t count;
};

/* Leaves out the volatile files. */
void snapshot_take(const char *heap, struct snapshot *snapshot);

/* Replaces whatever is at `heap`. */
void snapshot_restore(const struct snapshot *snapshot, const char *heap);

/* Returns `path`. */
char *join(char path[PATH_MAX], const char *heap, const char *name);
#define IN_HEAP(heap, name) join((char[PATH_MAX]){0}, heap, name)

/* Makes the file if there is none. */
void file_put(const char *path, uint64_t offset, const void *bytes, size_t length);

/* A shared mapping of the whole file. */
char *file_map(const char *path, size_t *size);
void file_unmap(char *bytes, size_t size);

#endif
