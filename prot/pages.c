/* The pages' records, their queue, and the only calls of mprotect. */
#include "prot/protector.h"

#include <linux/futex.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#define DEFAULT_MAP_COUNT 65530L
#define MAP_COUNT_SHARE 4 /* protection takes at most one in so many of the process's mappings */

/* More than the threads that can be in a fault on one page at once. */
#define FAULT_RETRIES 32768U

static _Atomic long budget;
static long edges; /* of all protectors */

int pages_make(struct protector *protector, uint32_t first, uint32_t last)
{
    for (uint32_t index = first / LEAF_PAGES; index <= last / LEAF_PAGES; index++) {
        if (protector->leaves[index])
            continue;
        struct page *none = NULL;
        struct page *leaf = calloc(LEAF_PAGES, sizeof *leaf);
        if (!leaf)
            return fail(ENOMEM, "no memory to keep track of protected pages");
        if (!atomic_compare_exchange_strong(&protector->leaves[index], &none, leaf))
            free(leaf);
    }
    return 0;
}

void pages_set_budget(void)
{
    char text[32];
    long most = 0;
    FILE *file = fopen("/proc/sys/vm/max_map_count", "re");
    if (file) {
        if (fgets(text, sizeof text, file))
            most = strtol(text, NULL, 10);
        fclose(file);
    }
    budget = (most > 0 ? most : DEFAULT_MAP_COUNT) / MAP_COUNT_SHARE;
}

/* Whoever sets PAGE_QUEUED owns the link. The worker only ever takes the whole queue, so pushing is
 * safe from a page that leaves and comes back meanwhile. */
void page_queue(struct protector *protector, uint32_t number, bool urgent)
{
    struct page *page = page_at(protector, number);
    uint32_t state = page->state;
    uint32_t wanted;
    do
        wanted = (state & ~PAGE_AGE) | PAGE_QUEUED | (urgent ? PAGE_AGE : 0);
    while (wanted != state && !atomic_compare_exchange_weak(&page->state, &state, wanted));
    if (state & PAGE_QUEUED)
        return;

    uint32_t head = protector->queue;
    do
        page->next = head;
    while (!atomic_compare_exchange_weak(&protector->queue, &head, number));
    if (protector->idle && atomic_exchange(&protector->idle, false))
        sem_post(&protector->wake);
}

/* ---- The page lock. A mutex of the C library's may not be taken in a signal handler. */

enum { UNLOCKED, LOCKED, CONTENDED };
static _Atomic int lock;

void pages_lock(sigset_t *blocked)
{
    if (blocked) {
        sigset_t all;
        sigfillset(&all);
        pthread_sigmask(SIG_SETMASK, &all, blocked);
    }
    int expected = UNLOCKED;
    if (atomic_compare_exchange_strong(&lock, &expected, LOCKED))
        return;
    while (atomic_exchange(&lock, CONTENDED) != UNLOCKED)
        syscall(SYS_futex, &lock, FUTEX_WAIT_PRIVATE, CONTENDED, NULL, NULL, 0);
}

void pages_unlock(const sigset_t *blocked)
{
    if (atomic_exchange(&lock, UNLOCKED) == CONTENDED)
        syscall(SYS_futex, &lock, FUTEX_WAKE_PRIVATE, 1, NULL, NULL, 0);
    if (blocked)
        pthread_sigmask(SIG_SETMASK, blocked, NULL);
}

/* ---- Opening and closing */

static bool is_closed(const struct protector *protector, uint64_t number)
{
    const struct page *page = page_find(protector, number);
    return page && (page->state & PAGE_CLOSED);
}

/* Applies a change to a run of pages that were all the other way. Their records are not touched. */
static int flip(struct protector *protector, uint64_t first, uint64_t end, bool closing)
{
    long added = (is_closed(protector, first - 1) == closing ? -1 : 1) +
                 (is_closed(protector, end) == closing ? -1 : 1);
    if (added > 0 && edges + added > budget)
        return -ENOMEM;

    char *start = protector->start + first * PAGE_BYTES;
    size_t length = (end - first) * PAGE_BYTES;
    if (mprotect(start, length, closing ? PROT_READ : PROT_READ | PROT_WRITE)) {
        int err = error_negative(-errno);
        if (closing) /* it may have changed the first of several mappings */
            (void)mprotect(start, length, PROT_READ | PROT_WRITE);
        return err;
    }
    edges += added;
    protector->edges += added;
    return 0;
}

/* A store that may go on must not fail for want of a mapping. So, short of them, the run grows to
 * the nearest open page, which takes none, or failing that to both. The worker closes the rest. */
static int open_run(struct protector *protector, uint32_t first, uint32_t end)
{
    uint64_t low = first;
    uint64_t high = end;
    int err = flip(protector, low, high, false);
    if (err == -ENOMEM) {
        uint64_t reach = 0;
        while (is_closed(protector, low - reach - 1) && is_closed(protector, high + reach))
            reach++;
        if (is_closed(protector, high + reach))
            low -= reach;
        else
            high += reach;
        err = flip(protector, low, high, false);
    }
    if (err == -ENOMEM) {
        while (is_closed(protector, low - 1))
            low--;
        while (is_closed(protector, high))
            high++;
        err = flip(protector, low, high, false);
    }
    for (uint32_t number = (uint32_t)low; !err && number < high; number++) {
        struct page *page = page_at(protector, number);
        page->retries = FAULT_RETRIES;
        page->state &= ~PAGE_CLOSED;
        if (page->lines || protector->metadata)
            page_queue(protector, number, false);
    }
    return err;
}

int pages_open(struct protector *protector, uint32_t first, uint32_t count)
{
    int result = 0;
    for (uint32_t end = first + count, next; first < end; first = next + 1) {
        for (next = first; next < end && is_closed(protector, next);)
            next++;
        int err = next > first ? open_run(protector, first, next) : 0;
        result = result ? result : err;
    }
    return result;
}

/* The record says closed before the page is, so that no request in between is missed. */
static bool claim(struct page *page)
{
    uint32_t state = page->state;
    bool claimed;
    do
        claimed = (state & (PAGE_CLOSING | PAGE_CLOSED)) == PAGE_CLOSING && state < PAGE_WRITER;
    while (!atomic_compare_exchange_weak(&page->state, &state,
                                         (state & ~PAGE_CLOSING) | (claimed ? PAGE_CLOSED : 0)));
    return claimed;
}

static void unclaim(struct protector *protector, uint32_t first, uint32_t end)
{
    for (uint32_t number = first; number < end; number++) {
        page_at(protector, number)->retries = FAULT_RETRIES;
        page_at(protector, number)->state &= ~PAGE_CLOSED;
        page_queue(protector, number, false);
    }
}

int pages_close(struct protector *protector, uint32_t first, uint32_t count)
{
    int result = 0;
    for (uint32_t end = first + count, next; first < end; first = next + 1) {
        for (next = first; next < end && claim(page_at(protector, next));)
            next++;
        int err = next > first ? flip(protector, first, next, true) : 0;
        if (err)
            unclaim(protector, first, next);
        result = result ? result : err;
    }
    return result;
}

void pages_discount(struct protector *protector)
{
    edges -= protector->edges;
    protector->edges = 0;
}
