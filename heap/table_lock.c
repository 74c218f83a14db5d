/* The table lock, and reading what it guards. */
#include "heap/log.h"
#include "heap/overlay.h"
#include "heap/space.h"

bool heap_view_is_stale(const struct heap *heap)
{
    return heap->private_view && !heap->alone && heap->shared->recovered;
}

int heap_lock(struct heap *heap)
{
    int result = heap_enter(heap);
    if (result)
        return result;
    struct shared *shared = heap->shared;
    pthread_mutex_lock(&heap->table_lock);
    result = lock_take(&shared->table_lock);
    if (result < 0) {
        pthread_mutex_unlock(&heap->table_lock);
        return result;
    }
    atomic_store_explicit(&heap->table_thread, thread_number() + 1, memory_order_relaxed);

    int err = heap_view_is_stale(heap) ? space_share_view(heap) : 0;

    /* The dead holder's record is finished if it is whole. Its other writes were to the overlay. */
    if (result == LOCK_ABANDONED) {
        shared->interrupted = true;
        (void)log_drain(heap); /* a failure has stopped the heap, but it can still be read */
        overlay_discard(heap);
    }
    overlay_expire(heap);
    if (err)
        heap_unlock(heap);
    return err;
}

void heap_unlock(struct heap *heap)
{
    atomic_store_explicit(&heap->table_thread, 0, memory_order_relaxed);
    pthread_mutex_unlock(&heap->shared->table_lock);
    pthread_mutex_unlock(&heap->table_lock);
}

int heap_read(struct heap *heap, uint64_t offset, void *buffer, size_t length)
{
    if (!heap_contains(heap, offset, length))
        return fail(EUCLEAN,
                    "a record points to offset %#zx, outside the heap; run nvheap-fsck on %s",
                    (size_t)offset, heap->path);
    if (length)
        overlay_read(heap, offset, buffer, length);
    return 0;
}

const void *heap_peek(struct heap *heap, uint64_t offset, void *buffer, size_t length)
{
    if (!heap_contains(heap, offset, length))
        return NULL;
    if (!overlay_touches(heap, offset, length))
        return heap->base + offset;
    overlay_read(heap, offset, buffer, length);
    return buffer;
}

bool heap_take_interruption(struct heap *heap)
{
    return heap->shared->interrupted && atomic_exchange(&heap->shared->interrupted, false);
}

int heap_freeze(struct heap *heap)
{
    int err = heap_lock(heap);
    if (err)
        return err;
    err = log_lock_first(heap, true);
    if (!err)
        err = log_lock_rest(heap, true);
    if (err)
        heap_unlock(heap);
    return err;
}

void heap_thaw(struct heap *heap)
{
    log_unlock_all(heap, true);
    heap_unlock(heap);
}
