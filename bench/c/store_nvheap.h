/* The heap under store_nvheap.c. Its table of links is the object "links". */
#ifndef BENCH_C_STORE_NVHEAP_H
#define BENCH_C_STORE_NVHEAP_H

#include <nvheap.h>

extern nvh_heap *store_heap;

#endif
