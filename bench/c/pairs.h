/* A key-value store, as pairs.c times it. Each pairs_NAME.c is one. */
#ifndef BENCH_C_PAIRS_H
#define BENCH_C_PAIRS_H

#include <stdbool.h>

#include "bench/c/bench.h"

#define KEY_SIZE 16

/* In an empty directory. `hashed` asks for a hash table rather than a tree. */
void store_open(const char *directory, bool hashed);
void store_close(void);

/* Each runs `work` once in one transaction. That of a writer is durable on return. */
void store_write(void (*work)(void));
void store_read(void (*work)(void));

/* For `work` to call. The key is new to a put, and present for a get. */
void store_put(char *key, void *payload);
void store_get(char *key, void *payload);

/* Visits every value, as a transaction or transactions of its own. */
void store_scan(void (*visit)(const void *payload));

#endif
