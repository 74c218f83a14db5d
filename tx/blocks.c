/* Writing, allocating and freeing in a transaction, and the public calls that guard them. */
#include <string.h>

#include "tx/internal.h"

static int check_can_write(struct transaction *tx)
{
    int err = heap_check_writable(tx->heap);
    return err ? transaction_fail(tx, err) : 0;
}

/* Returns whether the range is in a mapped object. If it is and cannot be written, `*err` says. */
static bool is_in_window(struct transaction *tx, uint64_t offset, size_t length, int *err)
{
    const struct file_mapping *mapping = mapping_of_range(tx, offset, length);
    if (!mapping)
        return false;
    *err = mapping->writable ? 0 : fail(EPERM, "the object to write to is sealed");
    return true;
}

/* A write counts as a read too, so that it conflicts with whoever frees its block. */
static int write_checked(struct transaction *tx, uint64_t offset, const char *bytes, size_t length)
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
    return err ? transaction_fail(state, err) : write_checked(state, offset, bytes, length);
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
static int find_block(struct transaction *tx, uint64_t offset, struct block *block)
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
    if (err || !(err = find_block(state, offset, block)))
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
    err = find_block(state, offset, &block);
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

/* ---- The public calls */

static int check_program_data(struct transaction *tx, uint64_t offset, size_t length)
{
    struct block block;
    int err = 0;
    if (is_in_window(tx, offset, length, &err))
        return err;
    err = find_block(tx, offset, &block);
    if (err)
        return err;
    if (length > block.size - (offset - block.offset))
        return fail(EINVAL, "the range to write runs past the end of its block");
    if (block.kind == KIND_TYPED)
        return typed_check_write((nvh_tx *)tx->token, &block, offset, length);
    if (block.kind == KIND_ANONYMOUS ||
        (block.kind == KIND_OBJECT && offset >= block.offset + LINE_SIZE))
        return 0;
    return fail(EINVAL, "offset %#zx lies in the heap's own records", (size_t)offset);
}

/* Begins a public call that takes a pointer into the heap, and another that may not be NULL. */
static int begin(nvh_tx *tx, const char *call, const void *pointer, const void *other,
                 struct transaction **state, uint64_t *offset)
{
    int err = transaction_of(tx, state);
    if (err)
        return err;
    *offset = handle_offset((*state)->handle, pointer);
    if (!pointer || !other)
        return transaction_fail(*state, null_argument(call));
    if (*offset < FIXED_AREA_END)
        return transaction_fail(*state, foreign_pointer((*state)->handle, pointer));
    return 0;
}

int nvh_tx_read(nvh_tx *tx, void *dst, const void *src, size_t len)
{
    struct transaction *state;
    uint64_t offset;
    int err = begin(tx, __func__, src, dst, &state, &offset);
    return err ? err : tx_read(tx, offset, dst, len);
}

int nvh_tx_write(nvh_tx *tx, void *dst, const void *src, size_t len)
{
    struct transaction *state;
    uint64_t offset;
    int err = begin(tx, __func__, dst, src, &state, &offset);
    if (err || (err = check_can_write(state)) || !len)
        return err;
    err = check_program_data(state, offset, len);
    return err ? transaction_fail(state, err) : write_checked(state, offset, src, len);
}

int nvh_tx_alloc(nvh_tx *tx, size_t size, void **block)
{
    uint64_t offset = 0;
    int err = block ? tx_allocate(tx, KIND_ANONYMOUS, size, true, &offset, NULL)
                    : tx_fail(tx, null_argument(__func__));
    if (!err && block)
        *block = nvh_tx_heap(tx)->base + offset;
    return err;
}

int nvh_tx_free(nvh_tx *tx, void *block)
{
    struct transaction *state;
    uint64_t offset;
    int err = begin(tx, __func__, block, block, &state, &offset);
    if (err)
        return err;
    transaction_drain(state);
    return tx_free(tx, KIND_ANONYMOUS, offset);
}
