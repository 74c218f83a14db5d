/* Counts a heap's blocks and the free space between them, and prints the counts. */
#include "cli/census.h"

#include <inttypes.h>

#include "cli/size.h"
#include "heap/survey.h"

struct counting {
    struct census *census;
    struct heap *heap;

    /* Of the divided chunk that is being counted: */
    uint64_t free_bytes;
    bool in_use;
};

static size_t row_of(uint64_t size)
{
    if (size <= SMALL_MAX)
        return size ? (size - 1) / LINE_SIZE : 0;
    return CENSUS_SMALL_ROWS + 64 - (size_t)__builtin_clzll(size - 1);
}

/* The largest size in a row. */
static uint64_t row_size(size_t row)
{
    return row < CENSUS_SMALL_ROWS ? (row + 1) * LINE_SIZE
                                   : UINT64_C(1) << (row - CENSUS_SMALL_ROWS);
}

static void count_blocks(struct census *census, const struct extent *extent)
{
    uint64_t used = extent->active * extent->slot_size;
    struct census_row *row = &census->rows[row_of(extent->slot_size)];
    row->blocks += extent->active;
    row->used_bytes += used;
    row->held_bytes += extent->length;
    if (extent->kind == KIND_ANONYMOUS || extent->kind == KIND_TYPED)
        census->anonymous_bytes += used;
    else if (extent->kind == KIND_OBJECT)
        census->packed_bytes += used;
    else
        census->table_bytes += used;
}

static void count_extent(const struct extent *extent, void *argument)
{
    struct counting *counting = argument;
    struct census *census = counting->census;
    uint64_t end = extent->offset + extent->length;
    bool ends_chunk = end % CHUNK_SIZE == 0;

    if (extent->slots)
        count_blocks(census, extent);
    if (extent->type == EXTENT_DAMAGED)
        census->damaged_bytes += extent->length;
    else if (extent->type == EXTENT_FREE_BLOCKS && !ends_chunk)
        counting->free_bytes += extent->length;
    else if (extent->type == EXTENT_RUN)
        counting->free_bytes += (extent->slots - extent->active) * extent->slot_size;
    counting->in_use |= extent->active || extent->type == EXTENT_DAMAGED || !extent->offset;
    if (!ends_chunk)
        return;

    if (counting->in_use)
        census->scattered_bytes += counting->free_bytes;
    else
        census->idle_bytes +=
            heap_written_bytes(counting->heap, extent->offset / CHUNK_SIZE * CHUNK_SIZE, end);
    counting->free_bytes = 0;
    counting->in_use = false;
}

void census_take(struct census *census, struct heap *heap)
{
    *census = (struct census){0};
    heap_survey(heap, heap_length(heap), count_extent,
                &(struct counting){.census = census, .heap = heap});
}

static uint64_t percent(uint64_t part, uint64_t whole)
{
    return whole ? (part * 100 + whole / 2) / whole : 0;
}

void census_report_space(const struct census *census, struct report *report)
{
    uint64_t used = census->anonymous_bytes + census->packed_bytes + census->table_bytes;
    report_size(report, "anonymous_bytes", census->anonymous_bytes);
    report_size(report, "packed_bytes", census->packed_bytes);
    report_size(report, "table_bytes", census->table_bytes);
    if (report->as_json || census->damaged_bytes)
        report_size(report, "damaged_bytes", census->damaged_bytes);
    report_size(report, "scattered_bytes", census->scattered_bytes);
    report_percent(report, "fragmentation",
                   percent(census->scattered_bytes, used + census->scattered_bytes));
}

static void report_row(struct report *report, const struct census_row *row, uint64_t size)
{
    const char *name = size_class_name(heap_size_class(size));
    if (!report->as_json) {
        printf("%-6s %9s %12" PRIu64 " %10s %10s %4" PRIu64 "%%\n", name, SIZE_TEXT(size),
               row->blocks, SIZE_TEXT(row->used_bytes), SIZE_TEXT(row->held_bytes),
               percent(row->used_bytes, row->held_bytes));
        return;
    }
    json_begin_object(&report->json, NULL);
    json_string(&report->json, "class", name);
    json_unsigned(&report->json, "size", size);
    json_unsigned(&report->json, "blocks", row->blocks);
    json_unsigned(&report->json, "used_bytes", row->used_bytes);
    json_unsigned(&report->json, "held_bytes", row->held_bytes);
    json_end_object(&report->json);
}

/* For people, the small classes are added up to the next power of two, to fit on a screen. */
void census_report_classes(const struct census *census, struct report *report)
{
    if (report->as_json)
        json_begin_array(&report->json, "size_classes");
    else
        printf("\n%-6s %9s %12s %10s %10s %5s\n", "CLASS", "UP TO", "BLOCKS", "USED", "HELD",
               "FULL");
    struct census_row sum = {0};
    for (size_t row = 0; row < CENSUS_ROWS; row++) {
        uint64_t size = row_size(row);
        sum.blocks += census->rows[row].blocks;
        sum.used_bytes += census->rows[row].used_bytes;
        sum.held_bytes += census->rows[row].held_bytes;
        if (sum.held_bytes && (report->as_json || (size & (size - 1)) == 0)) {
            report_row(report, &sum, size);
            sum = (struct census_row){0};
        }
    }
    if (report->as_json)
        json_end_array(&report->json);
}
