/* A simulated medium under one heap directory. It follows the media layer's events, finds stores by
 * comparing the files, and knows of every sector or line what is durable and what may be. */
#ifndef TESTS_CRASH_MEDIUM_H
#define TESTS_CRASH_MEDIUM_H

#include "heap/media.h"

struct medium;

/* Whatever is in the directory now counts as durable. With `pmem` the unit is a line, which tears
 * by the word; otherwise it is a sector. */
struct medium *medium_create(const char *directory, bool pmem);
void medium_destroy(struct medium *medium);

/* Takes note of all that has changed. */
void medium_sample(struct medium *medium);

/* Takes note of an operation that is about to happen. A sync or fence needs medium_sample first. */
void medium_note(struct medium *medium, const struct media_event *event);

/* A thread died, so no fence will follow its flushes. */
void medium_forget_flushes(struct medium *medium);

/* Makes `directory` one state that a power cut could leave now. Image 0 loses all that it can,
 * image 1 loses nothing, and the rest are drawn from `seed`. */
void medium_crash(struct medium *medium, const char *directory, unsigned image, uint64_t seed);

#endif
