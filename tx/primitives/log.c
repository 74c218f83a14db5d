/* The public log: one opener, its threads, and truncation in the background. */
#include <pthread.h>
#include <stdlib.h>

#include "lib/thread.h"
#include "tx/primitives/ring.h"
#include "tx/primitives/statics.h"

/* Whoever has a log open pins its object's id with this bit. */
#define PIN_LOG_OPEN (UINT64_C(1) << 58)

struct nvh_log {
    nvh_heap *handle;
    uint64_t ticket, pin;
    uint64_t id; /* of its object, once that has a pin which nvh_remove does not drop */
    void *data;

    pthread_mutex_t lock;
    pthread_cond_t changed;
    struct ring ring;
    int failure; /* of an append or the background thread; it stops all appends */
    bool closing;
    nvh_log_visitor *consume;
    void *argument;
    pthread_t thread;
};

/* ---- Opening */

static int try_claim(struct heap *heap, uint64_t pin)
{
    int result = heap_lock(heap);
    if (result)
        return result;
    result = heap_pinners(heap, pin);
    if (!result)
        result = heap_pin(heap, pin);
    heap_unlock(heap);
    return result;
}

static int claim(nvh_log *log, const char *name)
{
    struct heap *heap = log->handle->heap;
    uint64_t id = 0;
    struct object_info info;
    int result = objtable_attachment(log->handle->table, log->data, &id, NULL);
    if (result || (result = objtable_pin(log->handle->table, id, &info)))
        return result;
    log->id = id;

    result = try_claim(heap, id | PIN_LOG_OPEN);
    if (result > 0 && !(result = heap_reap(heap)))
        result = try_claim(heap, id | PIN_LOG_OPEN);
    if (result)
        return result < 0 ? result : fail(EBUSY, "the log \"%s\" is open already", name);
    log->pin = id | PIN_LOG_OPEN;
    log->ticket = heap_ticket(heap);
    return 0;
}

static bool is_inherited(const nvh_log *log)
{
    return log->ticket != heap_ticket(log->handle->heap);
}

/* A pin that cannot be dropped ends with the heap's handle. */
static void release(nvh_log *log)
{
    struct heap *heap = log->handle->heap;
    if (log->pin && !is_inherited(log) && !heap_lock(heap)) {
        (void)heap_unpin(heap, log->pin);
        heap_unlock(heap);
    }
    if (log->data)
        (void)objtable_detach(log->handle->table, log->data); /* nvh_remove may have */
    if (log->id)
        (void)objtable_unpin(log->handle->table, log->id);
    free(log);
}

int nvh_log_open(nvh_heap *heap, const char *name, size_t capacity, unsigned flags, nvh_log **log)
{
    if (!heap || !name || !log)
        return null_argument(__func__);
    *log = NULL;
    if (flags & ~NVH_CREATE)
        return fail(EINVAL, "unknown flags %#x for a log", flags);
    if (flags && !capacity)
        return fail(EINVAL, "a log cannot be made with a capacity of 0");
    if (capacity > NVH_SIZE_MAX - BLOCK_SIZE)
        return fail(EFBIG, "%zu bytes is above the limit for a log, which is 1 TiB", capacity);
    nvh_log *opened = malloc(sizeof *opened);
    if (!opened)
        return fail(ENOMEM, "no memory to open a log");
    *opened = (nvh_log){
        .handle = heap, .lock = PTHREAD_MUTEX_INITIALIZER, .changed = PTHREAD_COND_INITIALIZER};

    struct ring_header header;
    void *data;
    ring_header_make(&header, round_up(capacity, sizeof(uint64_t)) / sizeof(uint64_t));
    size_t size = flags & NVH_CREATE ? sizeof header + header.words * sizeof(uint64_t) : 0;
    int err = find_or_make(heap, name, &header, sizeof header, &size, &data);
    if (!err) {
        opened->data = data;
        err = claim(opened, name);
    }
    if (!err && (err = ring_open(&opened->ring, heap->heap, handle_offset(heap, data), size)))
        error_set("\"%s\": %s", name, error_message());
    if (err)
        release(opened);
    else
        *log = opened;
    return err;
}

/* Locks the log, unless it returns an error. */
static int enter(nvh_log *log, bool to_write)
{
    if (!log)
        return fail(EINVAL, "the log is NULL");
    if (is_inherited(log))
        return fail(EBADF, "a forked child cannot use its parent's log");
    if (to_write && !heap_writable(log->handle->heap))
        return heap_check_writable(log->handle->heap);
    pthread_mutex_lock(&log->lock);
    return 0;
}

static int leave(nvh_log *log, int result)
{
    pthread_cond_broadcast(&log->changed);
    pthread_mutex_unlock(&log->lock);
    return result;
}

static int report_failure(const nvh_log *log)
{
    error_set("the log has stopped: an append failed, or its background truncation did");
    return log->failure;
}

int nvh_log_close(nvh_log *log)
{
    if (!log)
        return 0;
    int err = 0;
    if (!is_inherited(log) && log->consume) {
        pthread_mutex_lock(&log->lock);
        log->closing = true;
        leave(log, 0);
        pthread_join(log->thread, NULL);
        err = log->failure ? report_failure(log) : 0;
    }
    release(log);
    return err;
}

/* ---- Records */

static int append(nvh_log *log, const void *record, size_t size, uint64_t *end)
{
    struct ring *ring = &log->ring;
    if (size > NVH_LOG_RECORD_MAX || ring_record_words(size) > ring->words)
        return fail(EMSGSIZE, "a record of %zu bytes is too long for this log", size);
    while (!log->failure && ring->tail + ring_record_words(size) > ring->head + ring->words) {
        if (!log->consume)
            return fail(ENOBUFS, "the log is full; truncate it");
        pthread_cond_wait(&log->changed, &log->lock);
    }
    if (log->failure)
        return report_failure(log);

    /* A failed append leaves words behind that only opening again erases. */
    log->failure = ring_append(ring, record, size);
    if (end)
        *end = ring->tail;
    return log->failure;
}

int nvh_log_append(nvh_log *log, const void *record, size_t size, uint64_t *end)
{
    int err = record || !size ? enter(log, true) : null_argument(__func__);
    return err ? err : leave(log, append(log, record, size, end));
}

/* Visits the records that are there now, each from a copy and with the lock released. `*position`
 * ends after the last that was accepted. */
static int visit_records(nvh_log *log, nvh_log_visitor *visit, void *argument, uint64_t *position)
{
    const struct ring *ring = &log->ring;
    int result = 0;
    *position = ring->head;
    for (uint64_t tail = ring->tail; !result && *position < tail;) {
        uint64_t size;
        result = ring_size_at(ring, *position, &size);
        if (result)
            break;
        void *record = malloc(size + 1);
        if (!record)
            return fail(ENOMEM, "no memory for a record of %zu bytes", (size_t)size);
        ring_copy(ring, *position, record, size);

        uint64_t end = *position + ring_record_words(size);
        pthread_mutex_unlock(&log->lock);
        result = visit(record, size, end, argument);
        free(record);
        pthread_mutex_lock(&log->lock);
        if (!result)
            *position = larger(end, ring->head);
    }
    return result;
}

int nvh_log_read(nvh_log *log, nvh_log_visitor *visit, void *arg)
{
    uint64_t position;
    int err = visit ? enter(log, false) : null_argument(__func__);
    return err ? err : leave(log, visit_records(log, visit, arg, &position));
}

static int truncate_to(struct ring *ring, uint64_t end)
{
    uint64_t size;
    if (end <= ring->head)
        return 0;
    if (end > ring->tail || (end < ring->tail && ring_size_at(ring, end, &size)))
        return fail(EINVAL, "position %zu is not the end of a record", (size_t)end);
    return ring_set_head(ring, end);
}

int nvh_log_truncate(nvh_log *log, uint64_t end)
{
    int err = enter(log, true);
    return err ? err
               : leave(log, truncate_to(&log->ring, end == NVH_LOG_ALL ? log->ring.tail : end));
}

/* ---- The background thread */

static void *truncate_forever(void *argument)
{
    nvh_log *log = argument;
    pthread_mutex_lock(&log->lock);
    while (!log->failure && !(log->closing && log->ring.head == log->ring.tail)) {
        if (log->ring.head == log->ring.tail) {
            pthread_cond_wait(&log->changed, &log->lock);
            continue;
        }
        uint64_t position;
        int result = visit_records(log, log->consume, log->argument, &position);
        int err = truncate_to(&log->ring, position);
        if (result || err)
            log->failure = result ? result : err;
        pthread_cond_broadcast(&log->changed);
    }
    pthread_mutex_unlock(&log->lock);
    return NULL;
}

static int start_thread(nvh_log *log, nvh_log_visitor *consume, void *argument)
{
    if (log->consume)
        return fail(EBUSY, "the log is being truncated in the background already");
    int err = thread_start(&log->thread, truncate_forever, log, "the log's thread");
    if (err)
        return err;
    log->consume = consume;
    log->argument = argument;
    return 0;
}

int nvh_log_truncate_in_background(nvh_log *log, nvh_log_visitor *consume, void *arg)
{
    int err = consume ? enter(log, true) : null_argument(__func__);
    return err ? err : leave(log, start_thread(log, consume, arg));
}
