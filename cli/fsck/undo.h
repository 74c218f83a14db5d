/* The undo file: the steps that take a repair back. While the repair is being written it is called
 * REPAIRING_FILE, which keeps every other opener out, and afterwards UNDO_FILE. */
#ifndef CLI_FSCK_UNDO_H
#define CLI_FSCK_UNDO_H

#include "cli/fsck/step.h"
#include "heap/format.h"

#define UNDO_MAGIC "NVHUNDO\n"

struct undo_header {
    char magic[8];
    uint64_t checksum; /* XXH3 of the rest of the file */
    uint64_t anchor;   /* as the repair leaves it; any writer changes it */
};
static_assert(sizeof(struct undo_header) == 24, "on-media size");

/* Followed by the path with its NUL and then, for STEP_WRITE and STEP_RENAME, `length` bytes. */
struct undo_record {
    uint32_t type;
    uint32_t path_size;
    uint64_t offset, length;
};
static_assert(sizeof(struct undo_record) == 24, "on-media size");

/* Makes the steps so that, whenever this process or the power fails, they are all made or can all
 * be taken back. No step may shrink a file. */
int undo_protect(int directory, const struct step *steps, size_t count, uint64_t anchor);

/* 0 if the file is a whole undo file, else EUCLEAN, ENOENT or another error. */
int undo_inspect(int directory, const char *name, uint64_t *anchor);

/* Takes back what the undo file of that name recorded, and removes it. */
int undo_roll_back(int directory, const char *name);

#endif
