/* Counts the fence instructions that an operation executes, in whatever library they lie. */
#ifndef BENCH_C_STEP_H
#define BENCH_C_STEP_H

#include <stdbool.h>

#include "bench/c/bench.h"

struct steps {
    uint64_t instructions, fences;
};

/* Runs the operation as worker 0, and adds to `steps`. False if this processor cannot count. */
bool step_through(bench_operation *operation, uint64_t number, struct steps *steps);

#endif
