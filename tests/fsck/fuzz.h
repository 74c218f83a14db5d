/* What the heap's fuzzers share. Random bytes would never get past a checksum, so an input is read
 * as edits to the sample heap, and what it changes is given a new checksum. */
#ifndef TESTS_FSCK_FUZZ_H
#define TESTS_FSCK_FUZZ_H

#include "tests/fsck/files.h"
#include "tests/fsck/sample.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

extern struct sample fuzz_sample;

/* Returns the path of a fresh copy of the sample, in a directory under TMPDIR. */
const char *fuzz_begin(void);

const struct sample_record *fuzz_pick(uint8_t type, uint8_t number);
void fuzz_edit(const char *heap, const uint8_t *data, size_t size);

/* Reads all of a heap and, unless `flags` forbid it, changes it. Any call may fail; the open's
 * error is returned. */
int fuzz_use(const char *heap, unsigned flags);

/* A repair must succeed, unless it meets a limit, and leave a heap that is clean and works. */
void fuzz_repair(const char *heap);

#endif
