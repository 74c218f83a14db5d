/* Flushes, which only note a range, and the fence that makes them all durable together. */
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "heap/batch.h"
#include "heap/media.h"
#include "lib/handle.h"

/* With so many ranges waiting, a flush fences. */
#define MOST_SPANS 1024

/* The lock is held through a fence, so that a second one cannot return before the first, which may
 * have taken its ranges. */
struct flushes {
    pthread_mutex_t lock;
    size_t count;
    struct span spans[MOST_SPANS];
};

/* After a failure the ranges stay, so the next fence cannot pass for them. */
static int fence_locked(struct heap *heap, struct flushes *flushes)
{
    struct batch batch;
    batch_begin(&batch, heap);
    for (size_t i = 0; i < flushes->count; i++)
        batch_add(&batch, &flushes->spans[i]);
    int err = batch_end(&batch);
    if (!err)
        flushes->count = 0;
    return err;
}

static int open_flushes(nvh_heap *handle, void *inherited, void **state)
{
    (void)handle;
    struct flushes *flushes = inherited ? inherited : malloc(sizeof *flushes);
    if (!flushes)
        return fail(ENOMEM, "no memory to note flushes");
    flushes->lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    flushes->count = 0;
    *state = flushes;
    return 0;
}

static int close_flushes(nvh_heap *handle, void *state, bool inherited)
{
    struct flushes *flushes = state;
    int err = inherited || !flushes->count ? 0 : fence_locked(handle->heap, flushes);
    free(flushes);
    return err;
}

static int flushes_of(nvh_heap *heap, struct flushes **flushes)
{
    static const struct extension_type type = {.open = open_flushes, .close = close_flushes};
    int err = heap_check_writable(heap->heap);
    if (err)
        return err;
    void *state;
    err = handle_extension(heap, EXTENSION_PRIMITIVES, &type, &state);
    *flushes = state;
    return err;
}

/* Copies first, if there is a source. */
static int flush(nvh_heap *heap, const void *address, const void *source, size_t length)
{
    struct flushes *flushes;
    struct span span;
    int err = flushes_of(heap, &flushes);
    if (err || !length)
        return err;
    uint64_t offset = handle_offset(heap, address);
    err = source ? span_to_store(heap->heap, offset, length, &span)
                 : span_of_range(heap->heap, offset, length, &span);
    if (err)
        return err;
    if (source)
        media_store(span.file, span.offset, (void *)address, source, length);

    pthread_mutex_lock(&flushes->lock);
    err = flushes->count == MOST_SPANS ? fence_locked(heap->heap, flushes) : 0;
    if (!err)
        flushes->spans[flushes->count++] = span;
    pthread_mutex_unlock(&flushes->lock);
    return err;
}

int nvh_flush(nvh_heap *heap, const void *addr, size_t len)
{
    return heap && addr ? flush(heap, addr, NULL, len) : null_argument(__func__);
}

int nvh_store_through(nvh_heap *heap, void *dst, const void *src, size_t len)
{
    return heap && dst && src ? flush(heap, dst, src, len) : null_argument(__func__);
}

int nvh_fence(nvh_heap *heap)
{
    struct flushes *flushes;
    int err = heap ? flushes_of(heap, &flushes) : null_argument(__func__);
    if (err)
        return err;
    pthread_mutex_lock(&flushes->lock);
    err = fence_locked(heap->heap, flushes);
    pthread_mutex_unlock(&flushes->lock);
    return err;
}

int nvh_set_write_latency(nvh_heap *heap, uint64_t nanoseconds)
{
    return heap ? heap_set_write_latency(heap->heap, nanoseconds) : null_argument(__func__);
}
