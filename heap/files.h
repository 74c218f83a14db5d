/* Opening and making the files in a heap directory. */
#ifndef HEAP_FILES_H
#define HEAP_FILES_H

#include "heap/state.h"

/* Returns a descriptor of a regular file. With O_CREAT, a new file is as open to others as the
 * heap directory is. */
int file_open(const struct heap *heap, const char *path, int flags);

/* A file that is not there is no error. */
int file_remove(const struct heap *heap, const char *path);

int file_size(int fd, uint64_t *size);

/* Closes the descriptor if it is open, and sets it to -1. Whatever had to last has been synced. */
void file_close(int *fd);

/* Visits the names in a directory of the heap, until `visit` returns other than 0. */
int directory_visit(int directory, const char *path, int (*visit)(const char *name, void *argument),
                    void *argument);

/* The same for the numbers of the backing files. */
int backing_visit(int directory, int (*visit)(uint64_t file, void *argument), void *argument);

/* Whether an error from file_open means that there is no such file, or something else in its place.
 */
static inline bool file_is_absent(int err)
{
    return err == -ENOENT || err == -EUCLEAN || err == -ELOOP;
}

#endif
