/* What the rest of heap/ needs from backing files and their mappings. */
#ifndef HEAP_WINDOW_H
#define HEAP_WINDOW_H

#include "heap/backing.h"
#include "heap/state.h"

/* ---- window.c */

/* Stores to a backing file, mapped here or not. What is gone from the file is passed over. */
int window_store(struct heap *heap, uint64_t file, uint64_t offset, const void *bytes,
                 size_t length);

/* For pmem: flushes a range of a file. False if it is not mapped here. */
bool window_flush(struct heap *heap, uint64_t file, uint64_t offset, size_t length);

/* Maps again, shared, the files that were mapped privately. */
int window_share(struct heap *heap);

/* Keeps every other thread from the window, and lets them back. */
void window_lock(struct heap *heap);
void window_unlock(struct heap *heap);

void window_create(struct heap *heap);
void window_destroy(struct heap *heap);

/* ---- backing.c */

/* Opens a backing file; ENOENT if it is missing. */
int backing_open(struct heap *heap, uint64_t file, int flags);

/* The same to store a committed record, where a failure would stop the heap. Short of descriptors
 * it gives up the standby, which the closing puts back. */
int backing_open_to_apply(struct heap *heap, uint64_t file);
void backing_close_applied(struct heap *heap, int fd);

/* Makes the file, empty, if it is missing. */
int backing_ensure(struct heap *heap, uint64_t file);

/* Whether a privately replayed log has an entry of that type for the file. */
bool backing_deferred(struct heap *heap, uint64_t file, enum entry_type type);

/* Returns 1 if the file is known to be open or mapped, 0 if known not to be, or an error. */
int backing_busy(struct heap *heap, uint64_t file);

/* A file that is gone needs no sync. */
int backing_sync_by_number(struct heap *heap, const char *site, uint64_t file);

/* Syncs the objects directory, if it has changed. */
int backing_sync_directory(struct heap *heap, const char *site);

/* Syncs the chunk file and every backing file, in any mode. */
int backing_sync_everything(struct heap *heap);

#endif
