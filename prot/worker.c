/* The worker: takes the queued pages in rounds, sorts them, and changes each run with one call.
 *
 * A page is closed only once it has gone ROUNDS_TO_CLOSE rounds without a request, so a page in
 * constant use costs nothing. Rounds grow longer while requests keep coming, and shorter again. */
#include "heap/clock.h"
#include "prot/protector.h"

#include <stdlib.h>
#include <time.h>

#define BATCH_PAGES 65536U
#define ROUNDS_TO_CLOSE 7U
#define SHORTEST_ROUND_US 150U
#define STUCK_ROUND_US 20000U /* while pages cannot be changed */

static_assert(ROUNDS_TO_CLOSE * PAGE_AGE_ONE <= PAGE_AGE, "a page's age must fit");

struct worker {
    pthread_t thread;
    pthread_mutex_t mutex; /* guards the next four */
    pthread_cond_t served;
    uint64_t waits, waits_served;
    int error; /* of the round that served the last wait */
    bool stopping;

    uint32_t waiting; /* the pages that are not due, linked as in the queue */
    bool busy;        /* the round met a new request */
    int round_error;
    uint32_t count;
    uint32_t batch[BATCH_PAGES];
};

/* Lines that are nobody's, or the heap's own, do not keep a page open. */
static bool should_be_closed(struct protector *protector, uint32_t number)
{
    uint64_t offset = page_offset(protector, number);
    uint64_t lines = page_at(protector, number)->lines;
    if (number < protector->window_pages)
        return lines == UINT64_MAX;

    /* A chunk's first page may be about to get its header, and nothing will ask again then. */
    if (!lines &&
        !(protector->metadata &&
          (offset % CHUNK_SIZE == 0 || view_is_metadata(protector->heap, offset + PAGE_BYTES - 1))))
        return false;
    for (uint64_t rest = ~lines; rest; rest &= rest - 1)
        if (view_is_data(protector->heap, offset + (uint64_t)__builtin_ctzll(rest) * LINE_SIZE))
            return false;
    return true;
}

enum change { CHANGE_NONE, CHANGE_OPEN, CHANGE_CLOSE };

/* PAGE_CLOSING was set before this looks, so a request that it misses will stop the closing. */
static enum change change_for(struct protector *protector, uint32_t number)
{
    struct page *page = page_at(protector, number);
    if (should_be_closed(protector, number))
        return CHANGE_CLOSE;
    return atomic_fetch_and(&page->state, ~PAGE_CLOSING) & PAGE_CLOSED ? CHANGE_OPEN : CHANGE_NONE;
}

static void apply_run(struct protector *protector, enum change change, uint32_t first,
                      uint32_t count)
{
    if (change == CHANGE_NONE)
        return;
    pages_lock(NULL);
    int err = (change == CHANGE_OPEN ? pages_open : pages_close)(protector, first, count);
    pages_unlock(NULL);
    if (err)
        protector->worker->round_error = err;
}

static int compare_numbers(const void *left, const void *right)
{
    uint32_t first = *(const uint32_t *)left;
    uint32_t second = *(const uint32_t *)right;
    return (first > second) - (first < second);
}

static void apply_batch(struct protector *protector)
{
    struct worker *worker = protector->worker;
    qsort(worker->batch, worker->count, sizeof *worker->batch, compare_numbers);
    enum change run_change = CHANGE_NONE;
    uint32_t first = 0;
    uint32_t count = 0;
    for (uint32_t i = 0; i < worker->count; i++) {
        enum change change = change_for(protector, worker->batch[i]);
        if (change != run_change || worker->batch[i] != first + count) {
            apply_run(protector, run_change, first, count);
            run_change = change;
            first = worker->batch[i];
            count = 0;
        }
        count++;
    }
    apply_run(protector, run_change, first, count);
    worker->count = 0;
}

/* Ages each page of a list, and moves it to the batch or to those that wait. */
static void sort_out(struct protector *protector, uint32_t list, bool all_due)
{
    struct worker *worker = protector->worker;
    for (uint32_t number = list; number != NO_PAGE; number = list) {
        struct page *page = page_at(protector, number);
        list = page->next;
        uint32_t state = page->state;
        bool due;
        do
            due = all_due || (state & PAGE_AGE) >= (ROUNDS_TO_CLOSE - 1) * PAGE_AGE_ONE;
        while (!atomic_compare_exchange_weak(
            &page->state, &state,
            due ? (state & ~(PAGE_QUEUED | PAGE_AGE)) | PAGE_CLOSING : state + PAGE_AGE_ONE));

        worker->busy |= !(state & PAGE_AGE);
        if (due) {
            worker->batch[worker->count++] = number;
        } else {
            page->next = worker->waiting;
            worker->waiting = number;
        }
        if (worker->count == BATCH_PAGES)
            apply_batch(protector);
    }
}

static void run_round(struct protector *protector, bool all_due)
{
    struct worker *worker = protector->worker;
    uint32_t waited = worker->waiting;
    worker->waiting = NO_PAGE;
    worker->busy = false;
    worker->round_error = 0;
    sort_out(protector, waited, all_due);
    sort_out(protector, atomic_exchange(&protector->queue, NO_PAGE), all_due);
    apply_batch(protector);
}

/* One round's worth of the delay is left for the work itself. */
static unsigned next_round(const struct protector *protector, unsigned last)
{
    if (protector->worker->round_error)
        return STUCK_ROUND_US;
    unsigned longest = protector->delay / (ROUNDS_TO_CLOSE + 1);
    unsigned wanted = protector->worker->busy ? last * 2 : last / 2;
    wanted = wanted > SHORTEST_ROUND_US ? wanted : SHORTEST_ROUND_US;
    return wanted < longest ? wanted : longest;
}

/* A wait or a stop posts `wake` at any time; a request does only while the worker is idle. */
static void rest(struct protector *protector, uint64_t began, unsigned microseconds)
{
    if (protector->worker->waiting == NO_PAGE && !protector->worker->round_error) {
        protector->idle = true;
        if (protector->queue == NO_PAGE || !atomic_exchange(&protector->idle, false))
            sem_wait(&protector->wake);
        protector->idle = false;
        return;
    }
    struct timespec until = timespec_of(began + microseconds * UINT64_C(1000));
    sem_clockwait(&protector->wake, CLOCK_MONOTONIC, &until);
}

static void *work(void *argument)
{
    struct protector *protector = argument;
    struct worker *worker = protector->worker;
    unsigned round = 0;
    pthread_mutex_lock(&worker->mutex);
    while (!worker->stopping) {
        uint64_t waits = worker->waits;
        bool awaited = waits != worker->waits_served;
        pthread_mutex_unlock(&worker->mutex);

        uint64_t began = clock_nanoseconds();
        run_round(protector, awaited || protector->delay < ROUNDS_TO_CLOSE * SHORTEST_ROUND_US);
        if (awaited) {
            /* Closing may have made room for pages that found none, and opening may have taken
             * neighbours along. */
            run_round(protector, true);
            pthread_mutex_lock(&worker->mutex);
            worker->waits_served = waits;
            worker->error = worker->round_error;
            pthread_cond_broadcast(&worker->served);
            pthread_mutex_unlock(&worker->mutex);
        }
        round = next_round(protector, round);
        rest(protector, began, round);
        pthread_mutex_lock(&worker->mutex);
    }
    pthread_mutex_unlock(&worker->mutex);
    return NULL;
}

int worker_start(struct protector *protector)
{
    struct worker *worker = calloc(1, sizeof *worker);
    if (!worker)
        return fail(ENOMEM, "no memory to start protection");
    pthread_mutex_init(&worker->mutex, NULL);
    pthread_cond_init(&worker->served, NULL);
    worker->waiting = NO_PAGE;
    protector->worker = worker;

    /* The thread inherits this mask: it takes none of the program's signals. */
    sigset_t all;
    sigset_t blocked;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &blocked);
    int err = pthread_create(&worker->thread, NULL, work, protector);
    pthread_sigmask(SIG_SETMASK, &blocked, NULL);
    if (!err)
        return 0;
    worker_stop(protector, true);
    errno = err;
    return fail_errno("cannot start the thread that protects pages");
}

void worker_stop(struct protector *protector, bool inherited)
{
    struct worker *worker = protector->worker;
    if (worker && !inherited) {
        pthread_mutex_lock(&worker->mutex);
        worker->stopping = true;
        pthread_mutex_unlock(&worker->mutex);
        sem_post(&protector->wake);
        pthread_join(worker->thread, NULL);
        pthread_cond_destroy(&worker->served);
        pthread_mutex_destroy(&worker->mutex);
    }
    free(worker);
    protector->worker = NULL;
}

int worker_wait(struct protector *protector)
{
    struct worker *worker = protector->worker;
    pthread_mutex_lock(&worker->mutex);
    uint64_t ticket = ++worker->waits;
    sem_post(&protector->wake);
    while (worker->waits_served < ticket)
        pthread_cond_wait(&worker->served, &worker->mutex);
    int err = worker->error;
    pthread_mutex_unlock(&worker->mutex);

    if (err == -ENOMEM)
        return fail(ENOMEM, "some pages are not protected yet: they are too scattered for the "
                            "mappings that this process has left (vm.max_map_count)");
    errno = -err;
    return err ? fail_errno("cannot change the protection of some pages") : 0;
}
