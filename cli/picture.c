/* Lays a heap's extents over a grid, and decides what each cell shows. */
#include "cli/picture.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "cli/size.h"
#include "heap/survey.h"

const char *const paint_names[PAINT_COUNT] = {
    [PAINT_SMALL] = "small",      [PAINT_LARGE] = "large",      [PAINT_HUGE] = "huge",
    [PAINT_RECORDS] = "metadata", [PAINT_FREE_BLOCKS] = "free", [PAINT_FREE_CHUNKS] = "free chunk",
    [PAINT_DAMAGED] = "damaged"};

/* Extents come in order, so one cell is mixed at a time. */
struct painter {
    struct picture *picture;
    uint64_t bytes[PAINT_COUNT];
    double used;
};

static enum paint paint_of(const struct extent *extent)
{
    static const enum paint paints[] = {[EXTENT_RUN] = PAINT_SMALL,
                                        [EXTENT_LARGE] = PAINT_LARGE,
                                        [EXTENT_HUGE] = PAINT_HUGE,
                                        [EXTENT_RECORDS] = PAINT_RECORDS,
                                        [EXTENT_FREE_BLOCKS] = PAINT_FREE_BLOCKS,
                                        [EXTENT_FREE_CHUNKS] = PAINT_FREE_CHUNKS,
                                        [EXTENT_DAMAGED] = PAINT_DAMAGED};
    bool table = extent->slots && extent->kind != KIND_ANONYMOUS && extent->kind != KIND_OBJECT &&
                 extent->kind != KIND_TYPED;
    return table ? PAINT_RECORDS : paints[extent->type];
}

/* How much of the part of an extent from `start` to `end` is in use. */
static double used_between(const struct extent *extent, uint64_t start, uint64_t end)
{
    if (extent->type == EXTENT_RUN)
        return (double)(end - start) * extent->active / extent->slots;
    if (extent->type == EXTENT_HUGE && end > extent->offset + BLOCK_SIZE + extent->slot_size)
        end = extent->offset + BLOCK_SIZE + extent->slot_size;
    return (extent->slots || extent->type == EXTENT_RECORDS) && end > start ? (double)(end - start)
                                                                            : 0;
}

/* Anything in use shows, however little it is. */
static void finish_cell(struct painter *painter)
{
    struct picture *picture = painter->picture;
    const uint64_t *bytes = painter->bytes;
    enum paint most = PAINT_SMALL;
    for (enum paint paint = PAINT_SMALL; paint_has_shades(paint); paint++)
        if (bytes[paint] > bytes[most])
            most = paint;
    if (bytes[PAINT_DAMAGED])
        most = PAINT_DAMAGED;
    else if (!bytes[most])
        most = bytes[PAINT_FREE_BLOCKS] ? PAINT_FREE_BLOCKS : PAINT_FREE_CHUNKS;
    picture->cells[picture->count++] =
        (struct cell){most, 2 * painter->used >= (double)picture->cell_size};
    *painter = (struct painter){.picture = picture};
}

static void paint_extent(const struct extent *extent, void *argument)
{
    struct painter *painter = argument;
    const struct picture *picture = painter->picture;
    uint64_t stop = extent->offset + extent->length;
    for (uint64_t start = extent->offset, end; start < stop; start = end) {
        uint64_t cell_end = round_up(start + 1, picture->cell_size);
        end = smaller(cell_end, stop);
        painter->bytes[paint_of(extent)] += end - start;
        painter->used += used_between(extent, start, end);
        if (end == cell_end || end == picture->length)
            finish_cell(painter);
    }
}

int picture_take(struct picture *picture, struct heap *heap, uint32_t columns, uint32_t most_rows)
{
    *picture = (struct picture){.path = heap_path(heap),
                                .length = heap_length(heap),
                                .cell_size = CHUNK_SIZE / columns,
                                .columns = columns};
    while (picture->cell_size * columns * most_rows < picture->length)
        picture->cell_size *= 2;
    uint64_t row_size = picture->cell_size * columns;
    picture->rows = (uint32_t)(round_up(picture->length, row_size) / row_size);
    picture->cells = calloc((size_t)picture->rows * columns, sizeof(*picture->cells));
    if (!picture->cells)
        return fail(ENOMEM, "no memory to draw the heap");
    heap_survey(heap, picture->length, paint_extent, &(struct painter){.picture = picture});
    return 0;
}

void picture_print_scale(const struct picture *picture)
{
    uint64_t chunks = picture->length / CHUNK_SIZE;
    printf("%s in %" PRIu64 " chunk%s; a cell is %s", SIZE_TEXT(picture->length), chunks,
           chunks == 1 ? "" : "s", SIZE_TEXT(picture->cell_size));
}
