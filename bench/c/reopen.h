/* A store of numbered objects that is opened after a kill. Each reopen_NAME file is a contender. */
#ifndef BENCH_C_REOPEN_H
#define BENCH_C_REOPEN_H

#include <stdbool.h>

#include "bench/c/bench.h"

/* Makes the store, with objects that hold their payloads, and closes it. */
void objects_make(const char *path, uint64_t count);

void objects_open(const char *path);
void objects_close(void);
const void *objects_find(uint64_t number);

/* Allocates and links the spare block if there is none, and otherwise frees it. */
void objects_toggle_spare(void);
bool objects_have_spare(void);

#endif
