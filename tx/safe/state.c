/* A handle's state for safe pointers, and how their calls begin. */
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <unistd.h>

#include "tx/safe/internal.h"

/* A forked child keeps the types. It needs serials of its own, and has no holds. */
static int open_state(nvh_heap *handle, void *inherited, void **state)
{
    uint64_t serial;
    if (TEMP_FAILURE_RETRY(getrandom(&serial, sizeof serial, 0)) != sizeof serial)
        return fail_errno("cannot get random bytes for safe pointers");
    struct safe *safe = inherited;
    if (safe)
        (void)holds_end(handle, safe, true);
    else if ((safe = aligned_alloc(_Alignof(struct safe), sizeof *safe)))
        memset(safe, 0, sizeof *safe);
    else
        return fail(ENOMEM, "no memory for safe pointers");
    safe->serial = serial;
    *state = safe;
    return 0;
}

static int close_state(nvh_heap *handle, void *state, bool inherited)
{
    int err = holds_end(handle, state, inherited);
    types_forget(state);
    free(state);
    return err;
}

int safe_of(nvh_heap *handle, struct safe **safe)
{
    static const struct extension_type type = {.open = open_state, .close = close_state};
    void *state;
    int err = handle_extension(handle, EXTENSION_SAFE_POINTERS, &type, &state);
    *safe = state;
    return err;
}

int access_begin(nvh_tx *tx, struct access *access)
{
    int err = tx_check(tx);
    if (err)
        return err;
    access->tx = tx;
    access->handle = nvh_tx_heap(tx);
    access->seed = heap_seed(access->handle->heap);
    return safe_of(access->handle, &access->safe);
}

int outside_transaction(nvh_heap *handle, const char *call, struct safe **safe)
{
    if (!handle)
        return null_argument(call);
    if (tx_current(handle))
        return fail(EBUSY, "%s cannot be called within a transaction", call);
    return safe_of(handle, safe);
}

int check_name(const char *name, const char *what)
{
    static_assert(RECORD_NAME_MAX == NVH_NAME_MAX, "the public limit");
    if (!name || !*name)
        return fail(EINVAL, "%s needs a name", what);
    if (strnlen(name, NVH_NAME_MAX + 1) > NVH_NAME_MAX)
        return fail(ENAMETOOLONG, "the name of %s can have at most %d bytes", what, NVH_NAME_MAX);
    return 0;
}
