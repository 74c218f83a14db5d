/* What the files of tx/ share.
 *
 * Every line of the heap maps to a *stripe*: a shared word with the version of the last commit that
 * wrote it. A transaction reads at one version, its snapshot, and buffers its writes. To commit it
 * locks their stripes, takes a new version, checks that what it read is unchanged, logs one change,
 * and unlocks the stripes at the new version.
 *
 * A new version is above the clock, and above the stripes' old ones. A commit on its own also moves
 * the clock, so that readers need look at nothing else. Threads that commit side by side would
 * fight over that line. They *linger* instead: they stay announced between commits, which makes
 * readers look at the stripes, and they leave the clock behind, for a reader to move when it must.
 */
#ifndef TX_INTERNAL_H
#define TX_INTERNAL_H

#include "heap/backing.h"
#include "heap/filter.h"
#include "heap/lock.h"
#include "tx/tx.h"

/* ---- Shared by all processes */

#define STRIPE_ORDER 16
#define STRIPES (1U << STRIPE_ORDER)
#define SEATS 64U
#define PENDING_LINES 4096U

/* A stripe is a version, a tag and a lock bit, from the top down. The tag of a locked stripe is its
 * holder's seat. That of an unlocked one is 0, or the index of a pending line. */
#define STRIPE_LOCKED UINT64_C(1)
#define STRIPE_VERSION_SHIFT 13

static inline uint64_t stripe_make(uint64_t version, uint32_t tag, bool locked)
{
    return version << STRIPE_VERSION_SHIFT | (uint64_t)tag << 1 | locked;
}

static inline uint64_t stripe_version(uint64_t stripe)
{
    return stripe >> STRIPE_VERSION_SHIFT;
}

static inline uint32_t stripe_tag(uint64_t stripe)
{
    return (uint32_t)(stripe >> 1) % PENDING_LINES;
}

/* New bytes for a line: those whose bits are in `mask`. */
struct line {
    uint64_t number; /* its offset / LINE_SIZE, with LINE_FREED */
    uint64_t mask;
    char bytes[LINE_SIZE];
};

#define LINE_FREED (UINT64_C(1) << 63) /* the block that starts here is freed */

static inline uint64_t line_number(const struct line *line)
{
    return line->number & ~LINE_FREED;
}

static inline uint64_t lines_in(uint64_t offset, size_t length)
{
    return (offset % LINE_SIZE + length - 1) / LINE_SIZE + 1;
}

/* The bytes of a range that lie in its first line. */
static inline size_t first_piece(uint64_t offset, size_t length)
{
    size_t room = LINE_SIZE - offset % LINE_SIZE;
    return smaller(length, room);
}

/* The bits of a mask for `length` bytes, at least one, from `start` within a line. */
static inline uint64_t byte_mask(size_t start, size_t length)
{
    return UINT64_MAX >> (LINE_SIZE - length) << start;
}

/* A line that relaxed commits wrote, which is in place only from `position` on. */
struct pending_line {
    _Atomic uint64_t edits; /* odd while it is being replaced */
    uint64_t position;
    struct line line;
};

struct board {
    _Alignas(LINE_SIZE) _Atomic uint64_t clock;
    _Atomic uint64_t committing; /* a bit for each seat that lingers, or may have stripes locked */
    _Atomic uint64_t relaxed_until; /* the position of the last relaxed commit */
    atomic_bool serial;             /* somebody runs alone, so nobody else may commit */

    _Alignas(LINE_SIZE) bool ready;
    pthread_mutex_t serial_lock, pending_lock;
    uint32_t next_pending;
    struct {
        _Alignas(LINE_SIZE) pthread_mutex_t lock; /* held while committing, so a death shows */
        uint64_t version;                         /* the highest that a commit in it has had */
    } seats[SEATS];
    _Atomic uint64_t stripes[STRIPES];
    struct pending_line pending[PENDING_LINES];
};
static_assert(sizeof(struct board) <= HEAP_SHARED_AREA_SIZE - TX_SPARE_SHARED_BYTES,
              "it lives in the heap's shared area");

/* Neighbouring lines have neighbouring stripes, so a range never collides with itself. */
static inline uint32_t stripe_index(uint64_t line)
{
    return (uint32_t)(line + scatter(line >> STRIPE_ORDER, STRIPE_ORDER)) % STRIPES;
}

/* ---- One thread's transaction */

#define LIST_OF(type)                                                                              \
    struct {                                                                                       \
        type *items;                                                                               \
        size_t count, capacity;                                                                    \
    }

/* Makes room for one more item. Returns 0 or ENOMEM. */
#define LIST_RESERVE(list)                                                                         \
    ((list).count < (list).capacity                                                                \
         ? 0                                                                                       \
         : list_grow(&(list).items, &(list).capacity, sizeof *(list).items))

int list_grow(void *items, size_t *capacity, size_t item_size);

struct line_range {
    uint64_t first, count;
};

struct locked_stripe {
    uint32_t index;
    uint32_t pending; /* the tag to unlock it with */
    uint64_t before;
};

/* A stripe that was read at a version above the snapshot. */
struct late_stripe {
    uint32_t index;
    uint64_t version;
};

#define LATE_STRIPES 8U

struct end_hook {
    void (*run)(nvh_heap *heap, uint64_t argument, bool committed);
    uint64_t argument;
};

struct last_step {
    int (*run)(nvh_tx *tx, uint64_t argument);
    uint64_t argument;
};

struct write_set {
    LIST_OF(struct line) lines; /* in the order of their first writes */
    uint64_t summary;           /* a bit for each line number modulo 64 */
    uint32_t *table;            /* for more than a few: a hash table of indexes + 1 */
    unsigned order;
};

struct transaction {
    uintptr_t token; /* what the program knows as its nvh_tx, or 0 between bodies */
    uint64_t runs;
    nvh_heap *handle;
    struct heap *heap;
    struct board *board;
    int error;
    bool conflict; /* the error is one */
    bool serial;   /* this is who runs alone */

    uint64_t snapshot;
    bool quiet;         /* nothing has been committed, or is pending, since the snapshot */
    bool began_quiet;   /* at the snapshot; so the first commit since has moved the clock */
    bool viewed;        /* some of `reads` were shown in place, unchecked */
    uint64_t checking;  /* the ranges checked again so far */
    struct block known; /* the last block found, unless something newer has been read since */
    struct file_mapping mapped; /* the last mapped object found */
    uint32_t late_count;
    struct late_stripe late[LATE_STRIPES];

    LIST_OF(struct line_range) reads;
    struct write_set writes;
    LIST_OF(struct block) allocated;
    LIST_OF(struct block) freed;
    LIST_OF(struct name_step) steps;
    LIST_OF(struct last_step) last_steps;
    LIST_OF(struct end_hook) hooks;
    LIST_OF(struct locked_stripe) locked;
    uint32_t seat;
    bool announced; /* the seat was lingering when it was taken */
    bool crowded;   /* another seat was announced then */
    uint32_t unquiet_runs;
};

/* ---- transact.c */

/* The transaction that a handle stands for, or an error: EBADF, or the one that stuck. */
int transaction_of(nvh_tx *handle, struct transaction **tx);

int transaction_fail(struct transaction *tx, int err);
int transaction_conflict(struct transaction *tx);
int transaction_at_end(struct transaction *tx, struct end_hook hook);

/* Before memory is given up, lets the deferred stores of counters land. One who runs alone must not
 * wait for a deferred call that may want to commit. */
static inline void transaction_drain(const struct transaction *tx)
{
    if (!tx->serial)
        handle_drain(tx->handle);
}

/* ---- board.c */

int board_open(nvh_heap *handle, struct board **board);

/* Waits until a stripe is unlocked, clearing up if its holder has died, and gives its word. */
int stripe_await(struct transaction *tx, uint32_t index, uint64_t *stripe);

/* Begins and ends a commit. Taking a seat waits while another transaction runs alone. */
int seat_take(struct transaction *tx);
void seat_leave(struct transaction *tx, bool linger);

/* Ends the lingering of every seat that is not in use, so that the heap can be quiet again. */
int seats_clear(struct transaction *tx);

/* Moves the clock up to a version, if it is behind, and returns it. */
uint64_t clock_raise(struct board *board, uint64_t version);

/* Stops all other commits, so that the next run cannot conflict. */
int serial_begin(struct transaction *tx);
void serial_end(struct transaction *tx);

/* ---- read.c */

int snapshot_begin(struct transaction *tx);

/* Adds lines to what has been read, without copying them. */
int lines_observe(struct transaction *tx, uint64_t first, uint64_t count);

/* Whether all that has been read is unchanged. Stripes that this transaction locked count so. */
bool reads_current(struct transaction *tx);

/* Whether it is plain from the clock that nothing has been committed since the snapshot. */
static inline bool nothing_committed(const struct transaction *tx)
{
    return tx->began_quiet && tx->board->clock == tx->snapshot;
}

/* The mapped object that holds all of a range, or NULL. */
const struct file_mapping *mapping_of_range(struct transaction *tx, uint64_t offset, size_t length);

int transaction_confirm(struct transaction *tx);

/* Whether the block at `offset` is freed, by this transaction or by a commit not yet in place. */
bool block_is_freed(struct transaction *tx, uint64_t offset);

/* ---- blocks.c */

static inline int check_can_write(struct transaction *tx)
{
    int err = heap_check_writable(tx->heap);
    return err ? transaction_fail(tx, err) : 0;
}

/* Returns whether the range is in a mapped object. If it is and cannot be written, `*err` says. */
static inline bool is_in_window(struct transaction *tx, uint64_t offset, size_t length, int *err)
{
    const struct file_mapping *mapping = mapping_of_range(tx, offset, length);
    if (!mapping)
        return false;
    *err = mapping->writable ? 0 : fail(EPERM, "the object to write to is sealed");
    return true;
}

/* Adds to the writes a range that has been checked. An error sticks. */
int write_buffered(struct transaction *tx, uint64_t offset, const char *bytes, size_t length);

/* The block that holds a byte, as tx_find gives it, but no error sticks. */
int block_holding(struct transaction *tx, uint64_t offset, struct block *block);

/* ---- writes.c */

struct line *writes_find(const struct write_set *writes, uint64_t number);
int writes_line(struct write_set *writes, uint64_t number, struct line **line);
void writes_clear(struct write_set *writes);

/* Copies a line's new bytes over `buffer`, which holds `length` bytes from `start` within it. */
void line_patch(const struct line *line, char *buffer, size_t start, size_t length);

/* Adds the writes to a change. */
int writes_log(const struct write_set *writes, struct change *change);

/* ---- pending.c */

/* Copies a stripe's pending line, if it has one that is not in place. */
bool pending_read(const struct transaction *tx, uint64_t stripe, struct line *line);

/* Whether the commit, whose stripes are locked, can leave its lines pending. */
bool pending_fits(const struct transaction *tx);

/* After a deferred commit: publishes its lines, and notes their tags in tx->locked. */
int pending_publish(struct transaction *tx, uint64_t position);

/* ---- commit.c */

int transaction_commit(struct transaction *tx, bool relaxed);

/* ---- names.c */

/* The line that stands for a name among the stripes. */
uint64_t name_line(const char *path);

/* ---- Racing reads
 *
 * A reader copies first and finds out afterwards whether a commit got in the way. */

#ifdef __SANITIZE_THREAD__
void AnnotateIgnoreReadsBegin(const char *file, int line);
void AnnotateIgnoreReadsEnd(const char *file, int line);
#define VIEWS_IN_PLACE false
#else
#define AnnotateIgnoreReadsBegin(file, line)
#define AnnotateIgnoreReadsEnd(file, line)
#define VIEWS_IN_PLACE true
#endif

static inline void racing_copy(void *to, const void *from, size_t length)
{
    AnnotateIgnoreReadsBegin(__FILE__, __LINE__);
    __builtin_memcpy(to, from, length);
    AnnotateIgnoreReadsEnd(__FILE__, __LINE__);
    atomic_thread_fence(memory_order_acquire);
}

#endif
