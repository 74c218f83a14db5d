/* Names in a transaction. A new object is made nameless, so that an abort or a crash takes it away,
 * and the commit moves all the names at once. Among transactions a name has a stripe, as a line
 * does; against the mount and plain calls, the commit checks each name again. */
#include <stdlib.h>
#include <string.h>

#include "tx/internal.h"

uint64_t name_line(const char *path)
{
    return checksum(0, 0, path, strlen(path)) / LINE_SIZE;
}

/* Finds or adds the step for a name, which says what the transaction takes it to lead to. */
static int step_for(struct transaction *tx, const char *name, struct name_step **step)
{
    const char *path = name + (name[0] == '/' && name[1] != '/');
    for (*step = tx->steps.items; *step != tx->steps.items + tx->steps.count; ++*step)
        if (strcmp((*step)->path, path) == 0)
            return 0;

    /* The second look at the stripe catches a commit that came during the lookup. */
    uint64_t id = 0;
    int err = lines_observe(tx, name_line(path), 1);
    if (!err)
        err = objtable_peek(tx->handle->table, name, &id);
    if (!err)
        err = lines_observe(tx, name_line(path), 1);
    if (!err)
        err = LIST_RESERVE(tx->steps);
    if (err)
        return err;
    char *copy = strdup(path);
    if (!copy)
        return fail(ENOMEM, "no memory for a name in a transaction");
    *step = &tx->steps.items[tx->steps.count++];
    **step = (struct name_step){.path = copy, .before = id, .after = id};
    return 0;
}

static int begin(nvh_tx *tx, const char *call, const char *name, const void *other,
                 struct transaction **state, struct name_step **step)
{
    int err = transaction_of(tx, state);
    if (err)
        return err;
    err = name && other ? step_for(*state, name, step) : null_argument(call);
    return err ? error_negative(transaction_fail(*state, err)) : 0;
}

static int check_can_change(const struct transaction *tx, const struct name_step *step)
{
    size_t changed = 0;
    for (size_t i = 0; i < tx->steps.count; i++)
        changed +=
            &tx->steps.items[i] != step && tx->steps.items[i].before != tx->steps.items[i].after;
    if (changed == NVH_TX_NAMES_MAX)
        return fail(E2BIG, "a transaction can create and remove at most %d names",
                    NVH_TX_NAMES_MAX);
    return heap_check_writable(tx->heap);
}

static void release_unless_committed(nvh_heap *heap, uint64_t data, bool committed)
{
    if (!committed)
        (void)objtable_detach(heap->table, (void *)(uintptr_t)data); /* the body may have */
}

/* Has a pin dropped if this run aborts, or now if that cannot be arranged. */
static int hold_pin(struct transaction *tx, void *data)
{
    int err = transaction_at_end(tx, (struct end_hook){release_unless_committed, (uintptr_t)data});
    if (err)
        release_unless_committed(tx->handle, (uintptr_t)data, false);
    return err;
}

int nvh_tx_create(nvh_tx *tx, const char *name, size_t size, unsigned flags, void **data)
{
    struct transaction *state;
    struct name_step *step;
    int err = begin(tx, __func__, name, data, &state, &step);
    if (err)
        return err;
    if (step->after)
        return fail(EEXIST, "\"%s\" exists already", name);

    err = check_can_change(state, step);
    if (!err)
        err = handle_create(state->handle, NULL, size, flags, data);
    if (!err)
        err = hold_pin(state, *data);
    if (!err)
        err = objtable_attachment(state->handle->table, *data, &step->after, NULL);
    return transaction_fail(state, err);
}

int nvh_tx_lookup(nvh_tx *tx, const char *name, void **data, size_t *size)
{
    struct transaction *state;
    struct name_step *step;
    int err = begin(tx, __func__, name, data, &state, &step);
    if (err)
        return err;
    if (!step->after)
        return fail(ENOENT, "there is no object \"%s\"", name);

    err = objtable_attach_id(state->handle->table, step->after, data, size);
    if (err == -ESTALE)
        return transaction_conflict(state);
    return transaction_fail(state, err ? err : hold_pin(state, *data));
}

static void release_if_committed(nvh_heap *heap, uint64_t id, bool committed)
{
    if (committed)
        objtable_detach_id(heap->table, id);
}

int nvh_tx_remove(nvh_tx *tx, const char *name)
{
    struct transaction *state;
    struct name_step *step;
    int err = begin(tx, __func__, name, name, &state, &step);
    if (err)
        return err;
    if (!step->after)
        return fail(ENOENT, "there is no object \"%s\"", name);

    transaction_drain(state);
    err = check_can_change(state, step);
    if (!err)
        err = transaction_at_end(state, (struct end_hook){release_if_committed, step->after});
    step->after = 0;
    return transaction_fail(state, err);
}
