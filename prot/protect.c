/* The calls of nvheap/protect.h: each turns a range into changes to its pages' records. */
#include <stdlib.h>
#include <unistd.h>

#include "heap/backing.h"
#include "lib/handle.h"
#include "prot/protector.h"

/* Lines, counted from the start of page 0, and the pages that they lie in. */
struct span {
    uint64_t first_line, last_line;
    uint32_t first, last;
};

static struct span span_of(const struct protector *protector, uint64_t offset, uint64_t length)
{
    uint64_t place = offset + protector->window_pages * PAGE_BYTES;
    uint64_t last = place + length - 1;
    return (struct span){place / LINE_SIZE, last / LINE_SIZE, (uint32_t)(place / PAGE_BYTES),
                         (uint32_t)(last / PAGE_BYTES)};
}

static uint64_t lines_in(const struct span *span, uint32_t number)
{
    uint64_t lines = UINT64_MAX;
    if (number == span->first)
        lines <<= span->first_line % PAGE_LINES;
    if (number == span->last)
        lines &= UINT64_MAX >> (PAGE_LINES - 1 - span->last_line % PAGE_LINES);
    return lines;
}

/* Returns whether the page is closed. If it is not, it will not be on the strength of those lines.
 */
static bool clear_lines(struct page *page, uint64_t lines)
{
    if (page->lines & lines)
        page->lines &= ~lines;
    uint32_t state = page->state;
    if (state & PAGE_CLOSING)
        state = atomic_fetch_and(&page->state, ~PAGE_CLOSING);
    return state & PAGE_CLOSED;
}

/* Should it fail, a rightful store still gets through by its fault. */
static void open_now(struct protector *protector, const struct span *span)
{
    sigset_t blocked;
    pages_lock(&blocked);
    (void)pages_open(protector, span->first, span->last - span->first + 1);
    pages_unlock(&blocked);
}

/* ---- Space that changes hands */

static int queue_metadata(struct protector *protector, uint64_t offset, uint64_t length)
{
    struct span span = span_of(protector, offset, length);
    int err = pages_make(protector, span.first, span.last);
    for (uint32_t number = span.first; !err && number <= span.last; number++)
        if (!(page_at(protector, number)->state & (PAGE_CLOSED | PAGE_QUEUED)))
            page_queue(protector, number, false);
    return err;
}

/* The next user of the space may hand it to a system call, so it is opened here and now. */
static void release(struct protector *protector, uint64_t offset, uint64_t length)
{
    bool in_window = (int64_t)offset < 0;
    struct span span =
        span_of(protector, offset, in_window ? round_up(length, PAGE_BYTES) : length);
    bool closed = false;
    for (uint64_t number = span.first; number <= span.last; number++) {
        struct page *page = page_find(protector, number);
        if (!page) {
            number |= LEAF_PAGES - 1;
            continue;
        }
        closed |= clear_lines(page, lines_in(&span, (uint32_t)number));
        if (page->lines)
            page_queue(protector, (uint32_t)number, false);
    }
    if (closed)
        open_now(protector, &span);
}

static void changes_hands(struct view_watcher *watcher, enum block_kind kind, uint64_t offset,
                          uint64_t length)
{
    struct protector *protector = (struct protector *)watcher;
    if (kind_holds_data(kind))
        release(protector, offset, length);
    if (!protector->metadata || (int64_t)offset < 0)
        return;
    (void)queue_metadata(protector, offset - offset % CHUNK_SIZE, PAGE_BYTES);
    if (!kind_holds_data(kind))
        (void)queue_metadata(protector, offset, length);
}

/* ---- The handle's protector */

static int close_protector(nvh_heap *handle, void *state, bool inherited)
{
    struct protector *protector = state;
    view_unwatch(handle->heap);
    worker_stop(protector, inherited);
    fault_unregister(protector);
    for (uint64_t i = 0; protector->leaves && i * LEAF_PAGES < protector->pages; i++)
        free(protector->leaves[i]);
    free((void *)protector->leaves);
    sem_destroy(&protector->wake);
    free(protector);
    return 0;
}

static int open_protector(nvh_heap *handle, void *inherited, void **state)
{
    struct heap *heap = handle->heap;
    if (inherited) {
        worker_stop(inherited, true);
        *state = inherited;
        return worker_start(inherited);
    }
    if (getpagesize() != PAGE_BYTES)
        return fail(ENOTSUP, "protection needs pages of 4 KiB");

    struct protector *protector = malloc(sizeof *protector);
    if (!protector)
        return fail(ENOMEM, "no memory to start protection");
    uint64_t window = heap_window_size(heap);
    *protector = (struct protector){
        .watcher = {changes_hands},
        .heap = heap,
        .start = handle->base - window,
        .window_pages = (uint32_t)(window / PAGE_BYTES),
        .pages = (uint32_t)((window + view_reach(heap)) / PAGE_BYTES),
        .delay = NVH_PROTECT_DELAY_MAX,
        .queue = NO_PAGE,
    };
    sem_init(&protector->wake, 0, 0);
    pages_set_budget();
    protector->leaves = calloc(protector->pages / LEAF_PAGES + 1, sizeof *protector->leaves);
    int err = protector->leaves ? 0 : fail(ENOMEM, "no memory to start protection");
    if (!err && !heap_writable(heap))
        err = fail(EROFS, "the heap is open read-only, so all of it is protected");
    if (!err)
        err = fault_register(protector);
    if (!err)
        err = worker_start(protector);
    if (!err)
        err = view_split(heap, &protector->watcher);
    if (err)
        close_protector(handle, protector, false);
    else
        *state = protector;
    return err;
}

static int protector_of(nvh_heap *handle, const char *call, struct protector **protector)
{
    static const struct extension_type type = {.open = open_protector, .close = close_protector};
    if (!handle)
        return null_argument(call);
    void *state;
    int err = handle_extension(handle, EXTENSION_PROTECTION, &type, &state);
    *protector = state;
    return err;
}

/* ---- Requests */

static int not_one_block(const void *address, size_t length)
{
    return fail(EINVAL, "the %zu bytes at %p are not within one block or object of the heap",
                length, address);
}

/* The end of a mappable object takes in the rest of its page, which is nobody's. */
static int check_owned(nvh_heap *handle, const void *address, size_t *length)
{
    uint64_t offset = handle_offset(handle, address);
    if ((int64_t)offset >= 0) {
        struct block block;
        int err = heap_find(handle->heap, offset, &block);
        if (!err && (!kind_holds_data(block.kind) || *length > block.offset + block.size - offset ||
                     (block.kind == KIND_OBJECT && offset < block.offset + LINE_SIZE)))
            err = -EINVAL;
        return err == -EINVAL ? not_one_block(address, *length) : err;
    }

    struct file_mapping mapping;
    if (!heap_file_mapped(handle->heap, offset, &mapping) ||
        *length > mapping.offset + mapping.size - offset)
        return not_one_block(address, *length);
    if (!mapping.writable)
        return fail(EPERM, "the object at %p is sealed, and so always protected", address);
    if (round_up(offset - mapping.offset + *length, LINE_SIZE) >= mapping.size)
        *length = mapping.offset + round_up(mapping.size, PAGE_BYTES) - offset;
    return mapping.store_view ? 0 : view_split_file(handle->heap, offset);
}

static int request(nvh_heap *handle, const char *call, const void *address, size_t length,
                   bool protect)
{
    struct protector *protector;
    int err = address ? protector_of(handle, call, &protector) : null_argument(call);
    if (err || !length || (err = check_owned(handle, address, &length)))
        return err;
    struct span span = span_of(protector, handle_offset(handle, address), length);
    err = pages_make(protector, span.first, span.last);

    for (uint32_t number = span.first; !err && number <= span.last; number++) {
        struct page *page = page_at(protector, number);
        if (protect)
            page->lines |= lines_in(&span, number);
        if (protect || clear_lines(page, lines_in(&span, number)))
            page_queue(protector, number, !protect);
    }
    return err;
}

int nvh_protect(nvh_heap *heap, const void *addr, size_t len)
{
    return request(heap, __func__, addr, len, true);
}

int nvh_unprotect(nvh_heap *heap, const void *addr, size_t len)
{
    return request(heap, __func__, addr, len, false);
}

/* ---- Announcements. They are made for every update, so they look for no block. */

static int announced_span(nvh_heap *handle, const char *call, const void *address, size_t length,
                          struct protector **protector, struct span *span)
{
    int err = address ? protector_of(handle, call, protector) : null_argument(call);
    if (err || !length)
        return err;
    uint64_t offset = handle_offset(handle, address);
    if ((int64_t)offset < 0 ? -offset > (*protector)->window_pages * PAGE_BYTES || length > -offset
                            : offset < FIXED_AREA_END || length > view_reach(handle->heap) ||
                                  offset > view_reach(handle->heap) - length)
        return foreign_pointer(handle, address);
    *span = span_of(*protector, offset, length);
    return 0;
}

int nvh_write_begin(nvh_heap *heap, const void *addr, size_t len)
{
    struct protector *protector;
    struct span span;
    int err = announced_span(heap, __func__, addr, len, &protector, &span);
    if (err || !len || (err = pages_make(protector, span.first, span.last)))
        return err;
    for (uint32_t number = span.first; number <= span.last; number++)
        if (page_at(protector, number)->state >= PAGE_WRITERS_FULL)
            return fail(EOVERFLOW, "too many announcements for %p have not been ended", addr);
    uint32_t states = 0;
    for (uint32_t number = span.first; number <= span.last; number++)
        states |= atomic_fetch_add(&page_at(protector, number)->state, PAGE_WRITER);

    /* So short a range is sure to be stored to, and the fault would cost more than the opening. */
    if ((states & PAGE_CLOSED) && len <= PAGE_BYTES)
        open_now(protector, &span);
    return 0;
}

/* One step ends the announcement and starts the delay again. */
static void end_announcement(struct protector *protector, uint32_t number)
{
    struct page *page = page_at(protector, number);
    uint32_t state = page->state;
    while (state >= PAGE_WRITER &&
           !atomic_compare_exchange_weak(&page->state, &state, (state - PAGE_WRITER) & ~PAGE_AGE))
        continue;
    if (!(state & (PAGE_CLOSED | PAGE_QUEUED)) && page->lines)
        page_queue(protector, number, false);
}

int nvh_write_end(nvh_heap *heap, const void *addr, size_t len)
{
    struct protector *protector;
    struct span span;
    int err = announced_span(heap, __func__, addr, len, &protector, &span);
    if (err || !len)
        return err;
    for (uint32_t number = span.first; number <= span.last; number++) {
        const struct page *page = page_find(protector, number);
        if (!page || page->state < PAGE_WRITER)
            return fail(EINVAL, "the %zu bytes at %p were not given to nvh_write_begin", len, addr);
    }
    for (uint32_t number = span.first; number <= span.last; number++)
        end_announcement(protector, number);
    return 0;
}

/* ---- Settings */

int nvh_protect_wait(nvh_heap *heap)
{
    struct protector *protector;
    int err = protector_of(heap, __func__, &protector);
    return err ? err : worker_wait(protector);
}

int nvh_protect_delay(nvh_heap *heap, unsigned microseconds)
{
    if (microseconds > NVH_PROTECT_DELAY_MAX)
        return fail(EINVAL, "the delay of protection is at most %u microseconds, not %u",
                    NVH_PROTECT_DELAY_MAX, microseconds);
    struct protector *protector;
    int err = protector_of(heap, __func__, &protector);
    if (!err) {
        protector->delay = microseconds;
        sem_post(&protector->wake);
    }
    return err;
}

static int queue_record(const struct block *block, void *protector)
{
    return queue_metadata(protector, block->offset, block->size);
}

static int queue_table(struct protector *protector)
{
    int err = heap_lock(protector->heap);
    if (err)
        return err;
    for (enum block_kind kind = 0; !err && kind < KIND_COUNT; kind++)
        if (!kind_holds_data(kind))
            err = heap_walk(protector->heap, kind, queue_record, protector);
    heap_unlock(protector->heap);
    return err;
}

int nvh_protect_metadata(nvh_heap *heap)
{
    struct protector *protector;
    int err = protector_of(heap, __func__, &protector);
    if (err)
        return err;
    protector->metadata = true;
    err = queue_metadata(protector, 0, FIXED_AREA_END);
    for (uint64_t at = CHUNK_SIZE; !err && heap_contains(heap->heap, at, 1); at += CHUNK_SIZE)
        err = queue_metadata(protector, at, PAGE_BYTES);
    if (!err)
        err = queue_table(protector);
    return err ? err : worker_wait(protector);
}
