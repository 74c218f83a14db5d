/* Writing, allocating and freeing in a transaction. */
#include <string.h>

#include "tx/internal.h"

/* A write counts as a read too, so that it conflicts with whoever frees its block. */
int write_buffered(struct transaction *tx, uint64_t offset, const char *bytes, size_t length)
{
    int err = lines_observe(tx, offset / LINE_SIZE, lines_in(offset, length));
    for (size_t done = 0, piece; !err && done < length; done += piece) {
        size_t start = (offset + done) % LINE_SIZE;
        struct line *line;
        piece = first_piece(offset + done, length - done);
        err = writes_line(&tx->writes, (offset + done) / LINE_SIZE, &line);
        if (!err) {
            memcpy(line->bytes + start, bytes + done, piece);
            line->mask |= byte_mask(start, piece);
        }
    }
    return transaction_fail(tx, err);
}

int tx_write(nvh_tx *tx, uint64_t offset, const void *bytes, size_t length)
{
    struct transaction *state;
    int err = transaction_of(tx, &state);
    if (err || (err = check_can_write(state)) || !length)
        return err;
    if (!is_in_window(state, offset, length, &err) &&
        (offset < ROOT_AREA_OFFSET || !heap_contains(state->heap, offset, length)))
        err = fail(EINVAL, "the range to write is not within the heap, or one of its objects");
    return err ? transaction_fail(state, err) : write_buffered(state, offset, bytes, length);
}

int tx_touch(nvh_tx *tx, uint64_t offset)
{
    struct transaction *state;
    struct line *line;
    int err = transaction_of(tx, &state);
    if (err || (err = lines_observe(state, offset / LINE_SIZE, 1)))
        return err;
    return transaction_fail(state, writes_line(&state->writes, offset / LINE_SIZE, &line));
}

/* The line is observed first: a free that ends before that is seen here, and a later one conflicts.
 */
int block_holding(struct transaction *tx, uint64_t offset, struct block *block)
{
    int err = lines_observe(tx, offset / LINE_SIZE, 1);
    if (!err && offset - tx->known.offset >= tx->known.size)
        err = heap_find(tx->heap, offset, &tx->known);
    if (!err && block_is_freed(tx, tx->known.offset))
        err = fail(EINVAL, "the block at offset %#zx has been freed", (size_t)tx->known.offset);
    if (err)
        tx->known.size = 0;
    *block = tx->known;
    return err;
}

int tx_find(nvh_tx *tx, uint64_t offset, struct block *block)
{
    struct transaction *state;
    int err = transaction_of(tx, &state);
    if (err || !(err = block_holding(state, offset, block)))
        return err;
    if (err != -EINVAL)
        return transaction_fail(state, err);
    bool current = nothing_committed(state) || reads_current(state);
    return current ? err : transaction_conflict(state);
}

int tx_allocate(nvh_tx *tx, enum block_kind kind, uint64_t size, bool zero, uint64_t *offset,
                void **bytes)
{
    struct transaction *state;
    int err = transaction_of(tx, &state);
    if (err || (err = check_can_write(state)))
        return err;
    if (size > NVH_SIZE_MAX)
        return transaction_fail(
            state,
            fail(EFBIG, "%zu bytes is above the limit for a block, which is 1 TiB", (size_t)size));

    bool retried = false;
    do {
        err = LIST_RESERVE(state->allocated);
        if (!err)
            err = heap_reserve(state->heap, kind, size, offset);
    } while (err && objtable_retry(state->handle->table, err, &retried));
    if (err)
        return transaction_fail(state, err);

    size = round_up(size, LINE_SIZE);
    state->allocated.items[state->allocated.count++] = (struct block){*offset, size, kind};
    char *data = heap_store_base(state->heap) + *offset;
    if (zero)
        memset(data, 0, size);
    if (bytes)
        *bytes = data;
    return 0;
}

int tx_free(nvh_tx *tx, enum block_kind kind, uint64_t offset)
{
    struct transaction *state;
    struct block block;
    struct line *line;
    int err = transaction_of(tx, &state);
    if (err || (err = check_can_write(state)))
        return err;
    err = block_holding(state, offset, &block);
    if (!err && (block.offset != offset || block.kind != kind))
        err = fail(EINVAL, "offset %#zx is not the start of a block that this call can free",
                   (size_t)offset);
    if (!err)
        err = LIST_RESERVE(state->freed);
    if (!err)
        err = writes_line(&state->writes, offset / LINE_SIZE, &line);
    if (err)
        return transaction_fail(state, err);
    line->number |= LINE_FREED;
    state->freed.items[state->freed.count++] = block;
    return 0;
}
