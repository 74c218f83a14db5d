/* What the workload and the rig that crashes it ask of each other. */
#ifndef TESTS_CRASH_RIG_H
#define TESTS_CRASH_RIG_H

#include "heap/media.h"

/* ---- workload.c */

/* Makes a heap and runs so many random operations on it, keeping the model in step. */
void workload_run(const char *path, uint64_t seed, unsigned operations);

/* The operation under way. */
extern const char *workload_operation;

/* ---- main.c */

/* A power cut now, where no sync or fence marks the place. With `closed`, nobody has the heap open.
 */
void rig_crash_point(bool closed);

/* Tells the medium of stores that are about to be overwritten. */
void rig_sample(void);

/* An msync of a direct mapping, which the media layer never sees. */
void rig_direct_sync(uint64_t file);

/* Ends the calling thread at its next sync or fence, before that takes effect. */
void rig_die_at_next_sync(void);

/* Moves the clock that the heap sees. */
void rig_pass_time(unsigned milliseconds);

#endif
