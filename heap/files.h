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
int directory_visit(struct heap *heap, const char *path,
                    int (*visit)(struct heap *heap, const char *name));

#endif
