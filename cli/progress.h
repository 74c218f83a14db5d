/* Showing the progress of a snapshot, an export or an import. */
#ifndef CLI_PROGRESS_H
#define CLI_PROGRESS_H

#include "snapshot/snapshot.h"

/* `flags` are the command's. */
struct progress progress_begin(unsigned flags);

/* Returns `err`. */
int progress_end(const struct progress *progress, int err);

#endif
