/* A workload that can be stopped at any instant and then checked.
 *
 * A worker fills, rewrites and empties the slots of its seat at random. Its ledger, a mapped file
 * outside the heap, holds what each slot was acknowledged to contain, and the one change that is
 * under way. The next worker in that seat holds the heap to the ledger before it goes on. */
#ifndef TESTS_WORKLOAD_WORKLOAD_H
#define TESTS_WORKLOAD_WORKLOAD_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

#include "tests/c/check.h"

/* Even slots are made in one atomic step. Odd ones start as zeros, and are filled afterwards. */
#define SLOTS 32U
#define LIBRARY_SEATS 3U /* those whose objects the other workers hold open now and then */
#define MAX_WORDS ((5U << 20) / 8)

#define CONTENT_STEP UINT64_C(0x9e3779b97f4a7c15)

/* Word i of a slot is content_word(stamp, i). An empty slot has no words. */
struct content {
    uint64_t stamp, words;
};

enum phase { SETTLED, CHANGING, CLEARING };

struct ledger {
    _Atomic uint64_t steps; /* the rigs read these two */
    _Atomic uint64_t checks;
    _Atomic uint64_t phase;
    uint64_t slot;
    struct content before, after;
    struct content slots[SLOTS];
};

/* What a slot was found to hold. */
struct view {
    bool present;
    const uint64_t *data;
    uint64_t words;
};

/* Each returns 0 or a negative errno, and acknowledges only what is durable. */
struct slot_methods {
    int (*open)(const char *path, unsigned seat);
    int (*close)(void);
    int (*make)(unsigned slot, struct content content);
    int (*rewrite)(unsigned slot, struct content content);
    int (*drop)(unsigned slot);
    /* `words` is the size that the slot should have, if it cannot tell. */
    int (*look)(unsigned slot, uint64_t words, struct view *view);
    int (*look_away)(unsigned slot);
    /* Lets go of the last object held, and holds one of another seat's if it is there. */
    int (*hold)(unsigned seat, unsigned slot);
    /* After a failure: whether syncs are being refused. If so, every change must be. */
    bool (*stopped)(void);
    /* Whether a slot's contents, and not only its making, change in one atomic step. */
    bool atomic;
};

extern const struct slot_methods library_slots, mount_slots, atomic_slots, ioctl_slots;

static inline uint64_t mix(uint64_t value)
{
    value = (value ^ value >> 31) * UINT64_C(0x9e3779b97f4a7c15);
    return (value ^ value >> 29) * UINT64_C(0xd1342543de82ef95);
}

static inline uint64_t content_word(uint64_t stamp, uint64_t index)
{
    return (stamp + index * CONTENT_STEP) | 1;
}

/* Stores whole words, so that a kill leaves each one old or new. */
static inline void content_fill(volatile uint64_t *data, struct content content)
{
    for (uint64_t i = 0; i < content.words; i++)
        data[i] = content_word(content.stamp, i);
}

struct ledger *ledger_open(const char *path);

/* Makes one change, and records it before and after. */
int ledger_change(struct ledger *ledger, const struct slot_methods *methods, unsigned slot,
                  struct content after);

/* Ends the process unless each slot is as the ledger says, then empties the one left changing. */
int ledger_check(struct ledger *ledger, const struct slot_methods *methods);

/* Ends the process unless the heap holds nothing at all. */
void library_check_empty(const char *path);

#endif
