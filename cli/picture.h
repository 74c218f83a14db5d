/* A heap's chunk file as a grid of cells, for nvheap map. A row is a whole number of chunks. */
#ifndef CLI_PICTURE_H
#define CLI_PICTURE_H

#include "heap/heap.h"

/* What most of a cell holds. The first four come in two shades, by whether half of it is in use. */
enum paint {
    PAINT_SMALL,
    PAINT_LARGE,
    PAINT_HUGE,
    PAINT_RECORDS,
    PAINT_FREE_BLOCKS,
    PAINT_FREE_CHUNKS,
    PAINT_DAMAGED, /* any of it */
    PAINT_COUNT
};

static inline bool paint_has_shades(enum paint paint)
{
    return paint <= PAINT_RECORDS;
}

struct cell {
    enum paint paint;
    bool full;
};

struct picture {
    const char *path;
    uint64_t length, cell_size;
    uint32_t columns, rows; /* the last row may end early */
    uint32_t count;
    struct cell *cells; /* the caller frees them */
};

extern const char *const paint_names[PAINT_COUNT];

/* `columns` is a power of two, at most CHUNK_BLOCKS. */
int picture_take(struct picture *picture, struct heap *heap, uint32_t columns, uint32_t most_rows);

/* "12 MiB in 3 chunks; a cell is 64 KiB" */
void picture_print_scale(const struct picture *picture);

void picture_print_svg(const struct picture *picture);

#endif
