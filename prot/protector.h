/* One handle's write protection: a record for each page, and a queue of pages for the worker.
 *
 * A request is written into the records of its pages, which are then queued unless they are
 * already. So the last request for a page holds in whatever order the worker meets it, and the
 * queue, which is linked through the records, is never full.
 *
 * A page is *closed* while it is mapped read-only, and *open* otherwise. Pages are numbered from
 * the bottom of the window. */
#ifndef PROT_PROTECTOR_H
#define PROT_PROTECTOR_H

#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>

#include "heap/view.h"

#define PAGE_BYTES BLOCK_SIZE
#define PAGE_LINES (PAGE_BYTES / LINE_SIZE)
#define LEAF_PAGES (1U << 15)
#define NO_PAGE UINT32_MAX

/* The fields of a page's state. */
#define PAGE_CLOSED 0x1U  /* changes only under the page lock */
#define PAGE_QUEUED 0x2U  /* in the queue, or waiting with the worker */
#define PAGE_CLOSING 0x4U /* the worker means to close it; clearing this stops it */
#define PAGE_AGE_ONE 0x10U
#define PAGE_AGE 0x70U     /* the worker's rounds since the last request; all ones for "at once" */
#define PAGE_WRITER 0x100U /* the bits from here up count announcements */
#define PAGE_WRITERS_FULL 0x80000000U

struct page {
    _Atomic uint64_t lines; /* a bit for each line that is to be protected */
    _Atomic uint32_t state;
    uint32_t next;    /* while it is queued */
    uint32_t retries; /* under the page lock: see fault.c */
};

struct worker;

struct protector {
    struct view_watcher watcher;
    struct heap *heap;
    char *start;                  /* of page 0 */
    uint32_t window_pages, pages; /* the chunk file's pages follow the window's */
    struct page *_Atomic *leaves; /* each of LEAF_PAGES records, made when first needed */
    atomic_bool metadata;
    _Atomic unsigned delay; /* in microseconds */

    _Atomic uint32_t queue; /* the page queued last */
    atomic_bool idle;       /* whoever clears this posts `wake` */
    sem_t wake;
    struct worker *worker;

    /* Under the page lock. */
    struct protector *next;
    long edges; /* places where an open page meets a closed one; each costs a mapping */
};

/* The record of a page, or NULL if it has none yet. */
static inline struct page *page_find(const struct protector *protector, uint64_t number)
{
    struct page *leaf = number < protector->pages ? protector->leaves[number / LEAF_PAGES] : NULL;
    return leaf ? leaf + number % LEAF_PAGES : NULL;
}

/* The record of a page that is known to have one. */
static inline struct page *page_at(const struct protector *protector, uint32_t number)
{
    return protector->leaves[number / LEAF_PAGES] + number % LEAF_PAGES;
}

static inline uint64_t page_offset(const struct protector *protector, uint32_t number)
{
    return ((uint64_t)number - protector->window_pages) * PAGE_BYTES;
}

/* ---- pages.c. All but the first two are async-signal-safe. */

/* Makes the records of pages first..last. */
int pages_make(struct protector *protector, uint32_t first, uint32_t last);

/* Reads how many mappings protection may use. */
void pages_set_budget(void);

/* Hands a page to the worker, whose delay starts again unless it is `urgent`. */
void page_queue(struct protector *protector, uint32_t number, bool urgent);

/* The page lock, one for the process. Signals are blocked under it, since a handler's store may
 * need it too. `blocked` receives the mask to restore, or is NULL if they are blocked already. */
void pages_lock(sigset_t *blocked);
void pages_unlock(const sigset_t *blocked);

/* The rest need that lock. Each returns 0 or a negative errno, and sets no message. */

/* Opens those of the pages that are closed, with a system call for each run of them. */
int pages_open(struct protector *protector, uint32_t first, uint32_t count);

/* Closes those that are PAGE_CLOSING and unannounced. What it cannot close is queued again. */
int pages_close(struct protector *protector, uint32_t first, uint32_t count);

/* Takes a protector that is going out of the count of mappings. */
void pages_discount(struct protector *protector);

/* ---- fault.c */

/* Has the protector's faults handled, and a forked child's copy of it kept whole. */
int fault_register(struct protector *protector);
void fault_unregister(struct protector *protector);

/* ---- worker.c */

int worker_start(struct protector *protector);

/* A worker that was `inherited` through a fork has no thread. */
void worker_stop(struct protector *protector, bool inherited);
int worker_wait(struct protector *protector);

#endif
