/* Steps: the only ways in which a repair, or the undoing of one, touches a file. */
#ifndef CLI_FSCK_STEP_H
#define CLI_FSCK_STEP_H

#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

/* Undo files hold these numbers. A step that has been made can be made again. */
enum step_type {
    STEP_WRITE = 1,        /* `length` bytes at `offset` */
    STEP_RESIZE,           /* to `length`, making the file if there is none */
    STEP_RESERVE,          /* disk space for `length` bytes at `offset`, if there is plenty */
    STEP_RENAME,           /* to the path in `bytes`, whose NUL `length` counts */
    STEP_REMOVE,           /* a regular file */
    STEP_DIRECTORY,        /* makes one */
    STEP_REMOVE_DIRECTORY, /* if it is one, and empty */
};

/* The objects directory, a slash, a name and a NUL. */
#define STEP_PATH_SIZE 272

struct step {
    enum step_type type;
    const char *path; /* within the heap directory */
    uint64_t offset, length;
    const void *bytes;
};

/* Makes the steps in order, and then makes them durable. */
int steps_make(int directory, const struct step *steps, size_t count);

/* Opens a regular file of the heap, and never waits on a FIFO. Returns a descriptor, or -1 with
 * errno set. A new file gets the directory's owner and permissions. */
int open_regular(int directory, const char *path, int flags);

/* pread(2) and pwrite(2) that go on after a short count. What lies past the end reads as zeros.
 * They return -1 with errno set, or 0. */
int read_fully(int fd, void *buffer, size_t length, uint64_t offset);
int write_fully(int fd, const void *bytes, size_t length, uint64_t offset);

#endif
