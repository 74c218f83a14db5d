/* NV-Heaps' six workloads, on transactions and safe pointers. Each is a program that builds a
 * structure of ELEMENTS elements, times COUNT operations by each worker, and checks the result. */
#ifndef BENCH_C_WORKLOADS_WORKLOAD_H
#define BENCH_C_WORKLOADS_WORKLOAD_H

#include <nvheap.h>
#include <stdbool.h>

#include "bench/c/bench.h"

/* ---- What each workload defines */

extern uint64_t elements;

void workload_build(void);
void workload_operate(uint64_t random);

/* Called once the operations of operation_random(0 ... operations - 1) have run, in any order. */
void workload_check(uint64_t operations);

uint64_t operation_random(uint64_t operation);

/* ---- Transactions. Within a body, any of the calls below may leave it, to run it again. */

void atomically(void (*body)(void *argument), void *argument);

void register_type(const struct nvh_type *type);
void *make(const struct nvh_type *type, size_t count);

/* In a transaction of its own, makes an array that is named and held. `fill` may be NULL. */
void *make_root(const struct nvh_type *type, size_t count, void (*fill)(void *array));

void load_bytes(void *to, const void *field, size_t size);
void save_bytes(void *field, const void *from, size_t size);
uint64_t load(const uint64_t *field);
void save(uint64_t *field, uint64_t value);

void *follow(const nvh_strong *field);
void point(nvh_strong *field, const void *target);
void *follow_weak(const nvh_weak *field);
void point_weak(nvh_weak *field, const void *target);

/* Zeroed volatile memory. */
void *scratch(size_t count, size_t size);

#endif
