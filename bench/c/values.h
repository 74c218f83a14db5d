/* A hash table with a durable commit for each change. Each values_NAME file is a contender. */
#ifndef BENCH_C_VALUES_H
#define BENCH_C_VALUES_H

#include <stdbool.h>

#include "bench/c/bench.h"

void table_create(const char *directory);
void table_close(void);
void table_put(uint64_t key, void *value, size_t size);
void table_delete(uint64_t key);

/* False if the key is absent. */
bool table_get(uint64_t key, void *value, size_t size);

#endif
