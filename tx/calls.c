/* The public calls that read, write, allocate and free. They keep a program out of the heap's own
 * records and off safe pointers, so this file stands above both the rest of tx/ and tx/safe/. */
#include "tx/internal.h"
#include "tx/safe/safe.h"

static int check_program_data(struct transaction *tx, uint64_t offset, size_t length)
{
    struct block block;
    int err = 0;
    if (is_in_window(tx, offset, length, &err))
        return err;
    err = block_holding(tx, offset, &block);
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
    return err ? transaction_fail(state, err) : write_buffered(state, offset, src, len);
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
