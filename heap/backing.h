/* Backing files: the homes of mappable objects, known by number, and their mappings in the window.
 * Which object owns which file and which part of the window is the object table's business. */
#ifndef HEAP_BACKING_H
#define HEAP_BACKING_H

#include "heap/heap.h"

#define BACKING_PATH_SIZE 32

/* The path within the heap directory. */
void heap_file_path(uint64_t file, char path[BACKING_PATH_SIZE]);

/* The number that a name in the objects directory stands for, if it is one of ours. */
bool heap_file_number(const char *name, uint64_t *file);

/* Each returns a descriptor, which the caller closes. Creating replaces what a crash left under
 * that number. A missing file is EUCLEAN. `access` is O_RDONLY or O_RDWR. */
int heap_file_create(struct heap *heap, uint64_t file);
int heap_file_open(struct heap *heap, uint64_t file, int access);

/* Unlinks a file that no record owns, now. It need not exist. */
int heap_file_discard(struct heap *heap, uint64_t file);

int heap_file_write(struct heap *heap, uint64_t file, int fd, const void *bytes, size_t length,
                    uint64_t offset);

/* Sets the size. With `reserve`, what is added gets its disk space, or the call gives ENOSPC and
 * leaves the size as it was. */
int heap_file_resize(struct heap *heap, uint64_t file, int fd, uint64_t size, bool reserve);

/* fallocate(2). */
int heap_file_allocate(struct heap *heap, uint64_t file, int fd, int mode, uint64_t offset,
                       uint64_t length);

/* Makes the file's contents, size and directory entry durable, and safe from any replay. */
int heap_file_sync(struct heap *heap, uint64_t file, int fd);

/* Call before a file can take stores and syncs that we cannot see. It retires the file's log
 * records, and has later logged writes to it checkpointed before they return. The mark is volatile:
 * whoever maps a file that may still be mapped directly sets it again. */
int heap_file_expose(struct heap *heap, uint64_t file);

/* Returns 1 if any process, this one too, has the file open or mapped, and 0 if none has.
 * Where the kernel will not tell, the answer is 1. */
int heap_file_in_use(struct heap *heap, uint64_t file);

/* The same, not counting that descriptor of it. */
int heap_file_has_others(int fd);

/* For an opener that replayed the log into its own memory: lays the log's writes to a file over
 * bytes read from it. It does nothing for any other opener. */
void heap_file_patch(struct heap *heap, uint64_t file, uint64_t offset, void *bytes, size_t length);

/* Whether there are any such writes, so that the file is not to be read or mapped as it is. */
bool heap_file_needs_patch(struct heap *heap, uint64_t file);

/* For the same openers: whether the log removes the file, so that it is no stray. (A missing file
 * that the log creates opens as an empty one.) */
bool heap_file_doomed(struct heap *heap, uint64_t file);

/* This process can map files from offset -heap_window_size() up to 0. */
uint64_t heap_window_size(const struct heap *heap);

/* Maps the first `size` bytes of a file at a negative offset, a multiple of BLOCK_SIZE. It keeps
 * no descriptor. EEXIST if something is mapped there; EUCLEAN if the file is shorter; ENOMEM if
 * the offset is beyond the window, or the process is out of mappings. */
int heap_file_map(struct heap *heap, uint64_t file, uint64_t offset, uint64_t size, bool writable);
int heap_file_unmap(struct heap *heap, uint64_t offset);

struct file_mapping {
    uint64_t file, offset, size;
    bool writable;
    char *store_view; /* where the library stores, if the program's view may be protected */
};

/* Finds this process's mapping that holds the byte at `offset`. */
bool heap_file_mapped(struct heap *heap, uint64_t offset, struct file_mapping *mapping);

#endif
