/* Adds up a heap's chunk file by size class, for nvheap info. */
#ifndef CLI_CENSUS_H
#define CLI_CENSUS_H

#include "cli/report.h"
#include "heap/heap.h"

/* A row for each size of slot, then large and huge allocations by powers of two. */
#define CENSUS_SMALL_ROWS (SMALL_MAX / LINE_SIZE)
#define CENSUS_ROWS (CENSUS_SMALL_ROWS + 64)

struct census {
    struct census_row {
        uint64_t blocks, used_bytes;
        uint64_t held_bytes; /* with headers, free slots and rounding */
    } rows[CENSUS_ROWS];
    uint64_t anonymous_bytes, packed_bytes, table_bytes;
    uint64_t scattered_bytes; /* free, in chunks that are in use, and not at their ends */
    uint64_t idle_bytes;      /* of chunks that hold nothing, and have not been given back */
    uint64_t damaged_bytes;
};

/* It takes no lock, so on a heap in use the counts are a blend of moments. */
void census_take(struct census *census, struct heap *heap);

void census_report_space(const struct census *census, struct report *report);
void census_report_classes(const struct census *census, struct report *report);

#endif
