/* Running a transaction: its handle, its retries and its end. */
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "clc/clc.h"
#include "heap/media.h"
#include "tx/internal.h"

/* After so much wasted work a transaction runs alone. A run counts as one, and as one more for each
 * thousand ranges that it read and lines that it wrote. */
#define PATIENCE 8

/* A thread keeps lists of up to this many items for its next transaction. */
#define KEPT_ITEMS 4096

/* NOLINTNEXTLINE(misc-redundant-expression): being the same is what is asserted */
static_assert(NVH_CONFLICT == -EAGAIN, "the public value is this errno");

static _Thread_local struct transaction *current;
static pthread_key_t destructor_key;
static pthread_once_t key_once = PTHREAD_ONCE_INIT;
static int key_error;

/* ---- Memory */

int list_grow(void *items, size_t *capacity, size_t item_size)
{
    void *old;
    memcpy(&old, items, sizeof old);
    size_t wanted = *capacity + *capacity / 2 + 16;
    void *new = reallocarray(old, wanted, item_size);
    if (!new)
        return fail(ENOMEM, "no memory for a transaction");
    memcpy(items, &new, sizeof new);
    *capacity = wanted;
    return 0;
}

#define LIST_EMPTY_OUT(list, kept)                                                                 \
    do {                                                                                           \
        (list).count = 0;                                                                          \
        if ((list).capacity > (kept)) {                                                            \
            free((list).items);                                                                    \
            (list).items = NULL;                                                                   \
            (list).capacity = 0;                                                                   \
        }                                                                                          \
    } while (0)

static void empty_out(struct transaction *tx, size_t kept)
{
    for (size_t i = 0; i < tx->steps.count; i++)
        free(tx->steps.items[i].path);
    writes_clear(&tx->writes);
    LIST_EMPTY_OUT(tx->writes.lines, kept);
    LIST_EMPTY_OUT(tx->reads, kept);
    LIST_EMPTY_OUT(tx->allocated, kept);
    LIST_EMPTY_OUT(tx->freed, kept);
    LIST_EMPTY_OUT(tx->steps, kept);
    LIST_EMPTY_OUT(tx->last_steps, kept);
    LIST_EMPTY_OUT(tx->locked, kept);
}

static void destroy(void *state)
{
    struct transaction *tx = state;
    empty_out(tx, 0);
    free(tx->hooks.items);
    free(tx);
    current = NULL;
}

static void make_key(void)
{
    key_error = pthread_key_create(&destructor_key, destroy);
}

static int make_current(void)
{
    errno = pthread_once(&key_once, make_key);
    if (errno || (errno = key_error))
        return fail_errno("cannot keep state for a thread's transactions");
    struct transaction *tx = calloc(1, sizeof *tx);
    if (!tx || pthread_setspecific(destructor_key, tx)) {
        free(tx);
        return fail(ENOMEM, "no memory for a transaction");
    }
    tx->runs = (uint64_t)(thread_number() + 1) << 40;
    current = tx;
    return 0;
}

/* ---- Handles and errors. A handle is a number, so a stale one is told without following it. */

static bool is_running(const nvh_tx *tx)
{
    return tx && current && current->token == (uintptr_t)tx;
}

int transaction_of(nvh_tx *handle, struct transaction **tx)
{
    *tx = current;
    if (is_running(handle))
        return (*tx)->error;
    return fail(EBADF, "the transaction has finished, or belongs to another thread");
}

int transaction_conflict(struct transaction *tx)
{
    tx->conflict = true;
    return tx->error = fail(EAGAIN, "another transaction got in the way");
}

int transaction_fail(struct transaction *tx, int err)
{
    if (!err || tx->error)
        return tx->error;
    if (!nothing_committed(tx) && !reads_current(tx))
        return transaction_conflict(tx);
    return tx->error = err;
}

int transaction_at_end(struct transaction *tx, struct end_hook hook)
{
    int err = LIST_RESERVE(tx->hooks);
    if (!err)
        tx->hooks.items[tx->hooks.count++] = hook;
    return transaction_fail(tx, err);
}

int tx_check(nvh_tx *tx)
{
    struct transaction *state;
    return transaction_of(tx, &state);
}

int tx_fail(nvh_tx *tx, int err)
{
    return is_running(tx) ? transaction_fail(current, err) : tx_check(tx);
}

int tx_at_end(nvh_tx *tx, void (*hook)(nvh_heap *heap, uint64_t argument, bool committed),
              uint64_t argument)
{
    int err = tx_check(tx);
    return err ? err : transaction_at_end(current, (struct end_hook){hook, argument});
}

int tx_before_commit(nvh_tx *tx, int (*step)(nvh_tx *tx, uint64_t argument), uint64_t argument)
{
    int err = tx_check(tx);
    if (!err && !(err = LIST_RESERVE(current->last_steps)))
        current->last_steps.items[current->last_steps.count++] = (struct last_step){step, argument};
    return tx_fail(tx, err);
}

nvh_tx *tx_current(const nvh_heap *heap)
{
    return current && current->handle == heap ? (nvh_tx *)current->token : NULL;
}

nvh_heap *nvh_tx_heap(const nvh_tx *tx)
{
    return is_running(tx) ? current->handle : NULL;
}

/* ---- Running */

/* A hook may run a transaction of its own, so the list is taken away first. */
static void run_hooks(struct transaction *tx, bool committed)
{
    nvh_heap *handle = tx->handle;
    struct end_hook *hooks = tx->hooks.items;
    size_t count = tx->hooks.count;
    char message[ERROR_MESSAGE_SIZE];
    memcpy(message, error_message(), strlen(error_message()) + 1);
    memset(&tx->hooks, 0, sizeof tx->hooks);
    for (size_t i = 0; i < count; i++)
        hooks[i].run(handle, hooks[i].argument, committed);
    free(hooks);
    error_set("%s", message);
}

static void end_run(struct transaction *tx, bool committed)
{
    serial_end(tx);
    for (size_t i = 0; !committed && i < tx->allocated.count; i++)
        (void)heap_cancel(tx->heap, tx->allocated.items[i].offset);
    if (committed)
        objtable_announce_steps(tx->handle->table, tx->steps.items, tx->steps.count);
    empty_out(tx, KEPT_ITEMS);
    if (tx->hooks.count)
        run_hooks(tx, committed);
}

static int begin_run(struct transaction *tx, nvh_heap *heap, bool alone)
{
    tx->handle = heap;
    tx->heap = heap->heap;
    tx->error = 0;
    tx->conflict = false;
    int err = board_open(heap, &tx->board);
    if (!err && heap_view_is_stale(tx->heap) && !(err = heap_lock(tx->heap)))
        heap_unlock(tx->heap);
    if (!err && alone)
        err = serial_begin(tx);
    return err ? err : snapshot_begin(tx);
}

/* Waits for longer after each conflict, and for a random time, so that rivals fall out of step. */
static void back_off(uint64_t seed, unsigned wasted)
{
    if (wasted < 3)
        sched_yield();
    else
        usleep((useconds_t)scatter(seed, smaller(wasted, PATIENCE)));
}

static int run(nvh_heap *heap, int (*body)(nvh_tx *tx, void *arg), void *arg, bool relaxed)
{
    struct transaction *tx = current;
    for (unsigned wasted = 0;;) {
        int result = begin_run(tx, heap, wasted >= PATIENCE);
        if (!result) {
            tx->token = ++tx->runs;
            result = body((nvh_tx *)tx->token, arg);
            for (size_t i = 0; !result && !tx->error && i < tx->last_steps.count; i++) {
                struct last_step step = tx->last_steps.items[i];
                result = transaction_fail(tx, step.run((nvh_tx *)tx->token, step.argument));
            }
            tx->token = 0;

            /* What a body decides from a stale view does not count. */
            if (result && !tx->error)
                (void)transaction_confirm(tx);
            if (!result)
                result = tx->error ? tx->error : transaction_commit(tx, relaxed);
        }
        bool again = tx->conflict;
        wasted += 1 + (unsigned)((tx->reads.count + tx->writes.lines.count) / 1000);
        end_run(tx, !result);
        if (!again)
            return result;
        back_off(tx->runs, wasted);
    }
}

static int transact(nvh_heap *heap, int (*body)(nvh_tx *tx, void *arg), void *arg, bool relaxed)
{
    if (!heap || !body)
        return null_argument("nvh_transact");
    int err = current ? 0 : make_current();
    if (err || !current)
        return err;
    if (!current->token)
        return run(heap, body, arg, relaxed);

    if (current->handle != heap)
        return transaction_fail(current,
                                fail(EXDEV, "a transaction cannot span two heaps, or two handles"));
    int result = current->error ? current->error : body((nvh_tx *)current->token, arg);
    return result ? transaction_fail(current, result) : current->error;
}

int nvh_transact(nvh_heap *heap, int (*body)(nvh_tx *tx, void *arg), void *arg)
{
    return transact(heap, body, arg, false);
}

/* Within another transaction nothing has been committed, so there is nothing to count. */
int nvh_transact_relaxed(nvh_heap *heap, int (*body)(nvh_tx *tx, void *arg), void *arg,
                         uint64_t *counter)
{
    if (counter)
        *counter = 0;
    int result = transact(heap, body, arg, true);
    if (result || !counter || tx_current(heap) ||
        heap_applied(heap->heap, heap_position(heap->heap)))
        return result;

    /* It has committed, so if there is no counter to be had, it is made durable instead. */
    return counter_after_log(heap, counter) ? heap_flush(heap->heap) : 0;
}
