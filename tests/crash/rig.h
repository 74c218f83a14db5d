/* What the workload and the rig that crashes it ask of each other. */
#ifndef TESTS_CRASH_RIG_H
#define TESTS_CRASH_RIG_H

#include "heap/media.h"

/* ---- A workload. Each is linked with the rig into a program of its own. */

/* Makes a heap and runs so many random operations on it, keeping the model in step. */
void workload_run(const char *path, uint64_t seed, unsigned operations);

/* Whether making the heap has been acknowledged, so that an image must open without NVH_CREATE. */
bool workload_heap_is_made(void);

/* Returns NULL if a recovered heap, perhaps open read-only, is in a state that is allowed at this
 * instant, and else what is wrong. */
struct nvh_heap;
const char *workload_judge(struct nvh_heap *);

/* The operation under way. */
extern const char *workload_operation;

/* ---- The rig. It follows one thread at a time, and its clock stands still unless it is moved. */

/* A power cut now, where no sync or fence marks the place. With `closed`, nobody has the heap open.
 */
void rig_crash_point(bool closed);

/* Tells the medium of stores that are about to be overwritten. */
void rig_sample(void);

/* Has all that the heap directory holds now count as durable. */
void rig_take_as_durable(void);

/* An msync of a direct mapping, which the media layer never sees. */
void rig_direct_sync(uint64_t file);

/* Ends the calling thread at its next sync or fence, before that takes effect. */
void rig_die_at_next_sync(void);

/* Moves the clock that the heap sees. */
void rig_pass_time(unsigned milliseconds);

#endif
