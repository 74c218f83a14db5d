/* Holds: a process's references. Each is a pin of the heap, and so ends with the process.
 *
 * A transaction that frees an object has read its prefix, and then found no pin. One that holds it
 * pins it, and then touches the prefix. So the first sees the pin, or one of them runs again. */
#include <search.h>
#include <stdlib.h>

#include "heap/filter.h"
#include "tx/safe/internal.h"

#define EVER_HELD_ORDER 18
static_assert((1U << EVER_HELD_ORDER) / 8 <= TX_SPARE_SHARED_BYTES, "the bits fit");

struct hold {
    uint64_t offset, count;
    struct heap *heap;
};

/* A shared bit that is set before any pin of the offset, and stays while the heap is open. It keeps
 * most destruction away from the table lock. */
static _Atomic uint64_t *ever_held(struct heap *heap, uint64_t offset, uint64_t *bit)
{
    _Atomic uint64_t *words =
        (void *)((char *)heap_shared_area(heap) + HEAP_SHARED_AREA_SIZE - TX_SPARE_SHARED_BYTES);
    uint64_t index = scatter(offset / LINE_SIZE, EVER_HELD_ORDER);
    *bit = UINT64_C(1) << index % 64;
    return &words[index / 64];
}

static int pinners(struct heap *heap, uint64_t offset)
{
    int result = heap_lock(heap);
    if (result)
        return result;
    result = heap_pinners(heap, offset | PIN_TYPED);
    heap_unlock(heap);
    return result;
}

int is_held(nvh_heap *handle, uint64_t offset, bool reap)
{
    uint64_t bit;
    const _Atomic uint64_t *word = ever_held(handle->heap, offset, &bit);
    int result = *word & bit ? pinners(handle->heap, offset) : 0;
    if (reap && result > 0 && !(result & PINNED_HERE) && !(result = heap_reap(handle->heap)))
        result = pinners(handle->heap, offset);
    return result < 0 ? result : result > 0;
}

/* ---- This handle's counts, under the table lock */

static int compare_holds(const void *left, const void *right)
{
    const struct hold *one = left, *other = right;
    return (one->offset > other->offset) - (one->offset < other->offset);
}

static struct hold *hold_find(struct safe *safe, uint64_t offset)
{
    struct hold **found = tfind(&(struct hold){.offset = offset}, &safe->holds, compare_holds);
    return found ? *found : NULL;
}

/* A pin that cannot be dropped lasts until the handle is closed, which only delays a destruction.
 */
static void hold_discard(void *argument)
{
    struct hold *hold = argument;
    (void)heap_unpin(hold->heap, hold->offset | PIN_TYPED);
    free(hold);
}

static int count_up(struct heap *heap, struct safe *safe, uint64_t offset)
{
    struct hold *hold = hold_find(safe, offset);
    if (hold) {
        hold->count++;
        return 0;
    }
    uint64_t bit;
    _Atomic uint64_t *word = ever_held(heap, offset, &bit);
    *word |= bit;
    int err = heap_pin(heap, offset | PIN_TYPED);
    if (err)
        return err;
    hold = malloc(sizeof *hold);
    if (hold) {
        *hold = (struct hold){offset, 1, heap};
        if (tsearch(hold, &safe->holds, compare_holds))
            return 0; /* NOLINT(clang-analyzer-unix.Malloc): the tree has it */
    }
    free(hold);
    (void)heap_unpin(heap, offset | PIN_TYPED);
    return fail(ENOMEM, "no memory to hold an object");
}

/* Takes `amount` off a count. Returns 1 if that ended the hold, or 0, or an error. */
static int count_down(nvh_heap *handle, uint64_t offset, uint64_t amount)
{
    struct safe *safe;
    int result = safe_of(handle, &safe);
    if (result || (result = heap_lock(handle->heap)))
        return result;
    struct hold *hold = hold_find(safe, offset);
    if (!hold) {
        result = fail(EINVAL, "the address is not that of an object that this handle holds");
    } else if ((hold->count -= amount) == 0) {
        tdelete(hold, &safe->holds, compare_holds);
        hold_discard(hold);
        result = 1;
    }
    heap_unlock(handle->heap);
    return result;
}

/* Once the hold is gone, an error would have the caller drop it again. An object that cannot be
 * destroyed now stays on its list, for a later collection. */
static int release(nvh_heap *handle, uint64_t offset)
{
    int result = count_down(handle, offset, 1);
    if (result == 1)
        (void)destroy_if_released(handle, offset);
    return result < 0 ? result : 0;
}

/* If these fail, the object waits for a later collection. */
static void release_if_aborted(nvh_heap *handle, uint64_t offset, bool committed)
{
    if (!committed)
        (void)release(handle, offset);
}

static void release_if_committed(nvh_heap *handle, uint64_t offset, bool committed)
{
    if (committed)
        (void)release(handle, offset);
}

static int take(struct access *access, const void *object)
{
    struct heap *heap = access->handle->heap;
    struct typed typed;
    int err = typed_at_address(access, object, &typed);
    if (err || (err = tx_touch(access->tx, typed.offset)) || (err = heap_lock(heap)))
        return err;
    err = count_up(heap, access->safe, typed.offset);
    heap_unlock(heap);
    if (!err && (err = tx_at_end(access->tx, release_if_aborted, typed.offset)))
        (void)count_down(access->handle, typed.offset, 1);
    return err;
}

int nvh_safe_hold(nvh_tx *tx, const void *object)
{
    struct access access;
    int err = access_call(tx, __func__, !object, &access);
    return access_end(tx, err ? err : take(&access, object));
}

int nvh_safe_release(nvh_heap *heap, const void *object)
{
    if (!heap)
        return null_argument(__func__);
    uint64_t offset = handle_offset(heap, object) - PREFIX_SIZE;
    nvh_tx *tx = tx_current(heap);
    if (!tx)
        return release(heap, offset);
    int err = count_down(heap, offset, 0);
    return access_end(tx, err ? err : tx_at_end(tx, release_if_committed, offset));
}

int holds_end(nvh_heap *handle, struct safe *safe, bool inherited)
{
    if (!safe->holds)
        return 0;
    int err = inherited ? 0 : heap_lock(handle->heap);
    bool locked = !inherited && !err;
    tdestroy(safe->holds, locked ? hold_discard : free);
    safe->holds = NULL;
    if (!locked)
        return err;
    heap_unlock(handle->heap);
    return heap_writable(handle->heap) ? destroy_all_due(handle) : 0;
}
