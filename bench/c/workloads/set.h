/* A set of integers, as the B-tree, the hash table and the red-black tree each are. */
#ifndef BENCH_C_WORKLOADS_SET_H
#define BENCH_C_WORKLOADS_SET_H

#include "bench/c/workloads/workload.h"

void set_create(void);

/* In a transaction: inserts the key if it is absent, and otherwise removes it. */
void set_toggle(uint64_t key);

/* In a transaction: checks the structure's own rules, and calls set_found for each key. */
void set_walk(void);
void set_found(uint64_t key);

#endif
