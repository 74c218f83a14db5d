/* The write set: a transaction's new bytes, line by line, until it commits. */
#include <stdlib.h>
#include <string.h>

#include "tx/internal.h"

/* Up to so many lines are searched in turn. */
#define FEW_LINES 8

/* Runs of neighbouring lines stay together in the table, which a long write then fills in order. */
static uint64_t home_slot(const struct write_set *writes, uint64_t number)
{
    return (scatter(number / 8, writes->order) + number % 8) % (UINT64_C(1) << writes->order);
}

static uint32_t *slot_for(const struct write_set *writes, uint64_t number)
{
    uint64_t slot = home_slot(writes, number);
    while (writes->table[slot] &&
           line_number(&writes->lines.items[writes->table[slot] - 1]) != number)
        slot = (slot + 1) % (UINT64_C(1) << writes->order);
    return &writes->table[slot];
}

/* The line's index + 1, or 0. */
static uint32_t find_index(const struct write_set *writes, uint64_t number)
{
    if (!(writes->summary >> number % 64 & 1))
        return 0;
    if (writes->table)
        return *slot_for(writes, number);
    for (uint32_t i = 0; i < writes->lines.count; i++)
        if (line_number(&writes->lines.items[i]) == number)
            return i + 1;
    return 0;
}

struct line *writes_find(const struct write_set *writes, uint64_t number)
{
    uint32_t index = find_index(writes, number);
    return index ? &writes->lines.items[index - 1] : NULL;
}

static int grow_table(struct write_set *writes)
{
    unsigned order = writes->table ? writes->order + 2 : 7;
    uint32_t *table = calloc((size_t)1 << order, sizeof *table);
    if (!table)
        return fail(ENOMEM, "no memory for a transaction's writes");
    free(writes->table);
    writes->table = table;
    writes->order = order;
    for (size_t i = 0; i < writes->lines.count; i++)
        *slot_for(writes, line_number(&writes->lines.items[i])) = (uint32_t)i + 1;
    return 0;
}

int writes_line(struct write_set *writes, uint64_t number, struct line **line)
{
    const uint32_t found = find_index(writes, number);
    if (found) {
        *line = &writes->lines.items[found - 1];
        return 0;
    }
    size_t count = writes->lines.count;
    if (count == NVH_TX_BYTES_MAX / LINE_SIZE)
        return fail(E2BIG, "a transaction can write at most %zu GiB",
                    (size_t)(NVH_TX_BYTES_MAX >> 30));
    int err = LIST_RESERVE(writes->lines);
    if (!err && count >= (writes->table ? (size_t)1 << (writes->order - 1) : FEW_LINES))
        err = grow_table(writes);
    if (err)
        return err;

    if (writes->table)
        *slot_for(writes, number) = (uint32_t)count + 1;
    *line = &writes->lines.items[writes->lines.count++];
    (*line)->number = number;
    (*line)->mask = 0;
    writes->summary |= UINT64_C(1) << number % 64;
    return 0;
}

void writes_clear(struct write_set *writes)
{
    free(writes->table);
    writes->table = NULL;
    writes->lines.count = 0;
    writes->summary = 0;
}

/* Takes the first stretch of set bits out of a mask. */
static size_t take_stretch(uint64_t *mask, size_t *start)
{
    *start = (size_t)__builtin_ctzll(*mask);
    uint64_t rest = *mask & (*mask + (UINT64_C(1) << *start));
    size_t length = (size_t)__builtin_popcountll(*mask ^ rest);
    *mask = rest;
    return length;
}

void line_patch(const struct line *line, char *buffer, size_t start, size_t length)
{
    for (uint64_t mask = line->mask & byte_mask(start, length); mask;) {
        size_t from;
        size_t count = take_stretch(&mask, &from);
        memcpy(buffer + (from - start), line->bytes + from, count);
    }
}

/* Neighbouring bytes become one entry, but not across a block, where another object may begin. */
int writes_log(const struct write_set *writes, struct change *change)
{
    char run[BLOCK_SIZE];
    uint64_t start = 0;
    size_t length = 0;
    for (size_t i = 0; i < writes->lines.count; i++) {
        const struct line *line = &writes->lines.items[i];
        for (uint64_t mask = line->mask; mask;) {
            size_t from;
            size_t count = take_stretch(&mask, &from);
            uint64_t offset = line_number(line) * LINE_SIZE + from;
            if (offset != start + length || offset % BLOCK_SIZE == 0) {
                if (change_store(change, start, run, length))
                    return change->error;
                start = offset;
                length = 0;
            }
            memcpy(run + length, line->bytes + from, count);
            length += count;
        }
    }
    return change_store(change, start, run, length);
}
