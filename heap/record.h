/* Building a log record entry by entry. change.c and the allocator share this. */
#ifndef HEAP_RECORD_H
#define HEAP_RECORD_H

#include "heap/change.h"

/* Makes the error stick, if it is the first. Returns the one that stuck. */
int record_fail(struct change *change, int err);

/* Adds an entry, with the bytes that its type calls for. */
int record_put(struct change *change, struct log_entry entry, const void *bytes);
int record_put_file_store(struct change *change, uint64_t file, uint64_t offset, const void *bytes,
                          size_t length);
int record_store(struct change *change, uint64_t offset, const void *bytes, size_t length);

/* So that a scan for headers finds none in free space. */
int record_erase_header(struct change *change, uint64_t offset);

/* Logs the record, unless it is empty or an error stuck, and frees its memory. */
int record_commit(struct change *change, enum commit how, uint64_t *position);

/* After a commit: checkpoints if it stored to a file that may be mapped directly. */
int record_retire_if_exposed(struct heap *heap, const struct log_record *record);

#endif
