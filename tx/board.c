/* The board that all transactions share: its seats, waiting for stripes, and running alone. */
#include <sched.h>
#include <unistd.h>

#include "heap/media.h"
#include "tx/internal.h"

#define SPINS 200
#define YIELDS 20
#define NAP_MICROSECONDS 40

static uint64_t seat_bit(uint32_t seat)
{
    return UINT64_C(1) << seat;
}

uint64_t clock_raise(struct board *board, uint64_t version)
{
    uint64_t clock = board->clock;
    while (clock < version && !atomic_compare_exchange_weak(&board->clock, &clock, version))
        continue;
    return larger(clock, version);
}

/* The seat is held. The clock catches up first, or a quiet reader would take its commits for new.
 */
static void withdraw(struct board *board, uint32_t seat)
{
    clock_raise(board, board->seats[seat].version);
    board->committing &= ~seat_bit(seat);
}

/* The dead holder's change is whole and in place, or will never be. Either way its stripes get a
 * new version, which at worst makes a reader start again. */
static void clear_seat(struct heap *heap, struct board *board, uint32_t seat)
{
    (void)heap_drain(heap); /* a failure has stopped the heap, so nothing changes any more */
    uint64_t version = ++board->clock;
    for (uint32_t index = 0; index < STRIPES; index++) {
        uint64_t stripe = board->stripes[index];
        if (stripe & STRIPE_LOCKED && stripe_tag(stripe) == seat) {
            version = version > stripe_version(stripe) ? version : stripe_version(stripe) + 1;
            board->stripes[index] = stripe_make(version, 0, false);
        }
    }
    clock_raise(board, version);
    withdraw(board, seat);
}

/* Completes taking a seat's lock. Returns 0, LOCK_BUSY or an error. */
static int seat_locked(struct heap *heap, struct board *board, uint32_t seat, int result)
{
    if (result != LOCK_ABANDONED)
        return result;
    clear_seat(heap, board, seat);
    return 0;
}

/* Clears a seat that lingers or whose holder is dead, and if `wait` outlasts a living one. */
static int visit_seat(struct heap *heap, struct board *board, uint32_t seat, bool wait)
{
    pthread_mutex_t *lock = &board->seats[seat].lock;
    int result = seat_locked(heap, board, seat, wait ? lock_take(lock) : lock_try(lock));
    if (!result) {
        if (board->committing & seat_bit(seat))
            withdraw(board, seat);
        pthread_mutex_unlock(lock);
    }
    return result < 0 ? result : 0;
}

static int visit_committers(struct heap *heap, struct board *board, bool wait)
{
    int err = 0;
    for (uint64_t seats = board->committing; !err && seats; seats &= seats - 1)
        err = visit_seat(heap, board, (uint32_t)__builtin_ctzll(seats), wait);
    return err;
}

int seats_clear(struct transaction *tx)
{
    return visit_committers(tx->heap, tx->board, false);
}

static int prepare(nvh_heap *handle, void *inherited, void **state)
{
    (void)inherited;
    struct board *board = heap_shared_area(handle->heap);
    int err = heap_lock(handle->heap);
    if (err)
        return err;
    if (!board->ready) {
        err = lock_init(&board->serial_lock);
        if (!err)
            err = lock_init(&board->pending_lock);
        for (uint32_t seat = 0; !err && seat < SEATS; seat++)
            err = lock_init(&board->seats[seat].lock);
        board->ready = !err;
    }
    heap_unlock(handle->heap);
    *state = board;
    return err ? err : visit_committers(handle->heap, board, false);
}

static int leave(nvh_heap *handle, void *state, bool inherited)
{
    (void)handle, (void)state, (void)inherited;
    return 0;
}

int board_open(nvh_heap *handle, struct board **board)
{
    static const struct extension_type type = {.open = prepare, .close = leave};
    void *state;
    int err = handle_extension(handle, EXTENSION_TRANSACTIONS, &type, &state);
    *board = state;
    return err;
}

/* It polls: waiting on the seat's lock would lose to a holder that commits again at once. */
int stripe_await(struct transaction *tx, uint32_t index, uint64_t *stripe)
{
    for (unsigned turn = 0; (*stripe = tx->board->stripes[index]) & STRIPE_LOCKED; turn++) {
        if (turn < SPINS)
            continue;
        int err = visit_seat(tx->heap, tx->board, stripe_tag(*stripe) % SEATS, false);
        if (err)
            return err;
        if (turn < SPINS + YIELDS)
            sched_yield();
        else
            usleep(NAP_MICROSECONDS);
    }
    return 0;
}

static int take_any_seat(struct transaction *tx)
{
    struct board *board = tx->board;
    uint32_t home = (uint32_t)(heap_ticket(tx->heap) * 5 + thread_number()) % SEATS;
    int result;
    tx->seat = home;
    do {
        result = lock_try(&board->seats[tx->seat].lock);
    } while (result == LOCK_BUSY && (tx->seat = (tx->seat + 1) % SEATS) != home);
    if (result == LOCK_BUSY)
        result = lock_take(&board->seats[home].lock);
    return seat_locked(tx->heap, board, tx->seat, result);
}

/* We announce ourselves and then look for one who runs alone; that one does the reverse. */
int seat_take(struct transaction *tx)
{
    struct board *board = tx->board;
    for (;;) {
        int err = take_any_seat(tx);
        if (err)
            return err;
        uint64_t seats = board->committing;
        tx->announced = seats & seat_bit(tx->seat);
        if (!tx->announced)
            seats = atomic_fetch_or(&board->committing, seat_bit(tx->seat));
        tx->crowded = seats & ~seat_bit(tx->seat);
        if (!board->serial || tx->serial)
            return 0;
        seat_leave(tx, false);

        err = lock_take(&board->serial_lock);
        if (err < 0)
            return err;
        board->serial = false; /* in case its holder died */
        pthread_mutex_unlock(&board->serial_lock);
    }
}

void seat_leave(struct transaction *tx, bool linger)
{
    if (!linger)
        withdraw(tx->board, tx->seat);
    pthread_mutex_unlock(&tx->board->seats[tx->seat].lock);
}

int serial_begin(struct transaction *tx)
{
    int err = lock_take(&tx->board->serial_lock);
    if (err < 0)
        return err;
    tx->serial = true;
    tx->board->serial = true;
    return visit_committers(tx->heap, tx->board, true);
}

void serial_end(struct transaction *tx)
{
    if (tx->serial) {
        tx->serial = false;
        tx->board->serial = false;
        pthread_mutex_unlock(&tx->board->serial_lock);
    }
}
