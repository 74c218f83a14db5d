/* The volatile state that processes share, in the file `shared`. Nothing here is needed to recover
 * a heap, and zeros are its state when nobody is attached. */
#ifndef HEAP_SHARED_H
#define HEAP_SHARED_H

#include "heap/filter.h"
#include "heap/lock.h"
#include "heap/notice.h"
#include "heap/track.h"

/* Changes with the layout or its meaning. Processes with different versions cannot share a heap. */
#define SHARED_VERSION (UINT64_C(1) << 32 | sizeof(struct shared))

/* What the next first opener can use, if the page cache has lasted. It outlives the rest. */
struct resume {
    uint64_t boot;      /* a hash of the boot id */
    uint64_t identity;  /* of the chunk file's cached pages */
    atomic_int failure; /* the errno that stopped the heap */
    struct {
        _Alignas(LINE_SIZE) _Atomic uint64_t position; /* records before it are in place */
    } applied[LOG_LANES];
};

/* A footprint has a bit for each thing that a record changes. Things may share a bit. */
#define FOOTPRINT_ORDER 9
#define FOOTPRINT_WORDS ((1U << FOOTPRINT_ORDER) / 64)

/* Held while a commit is under way, in every mode, so that a death in one shows at once. */
struct lane {
    _Alignas(LINE_SIZE) pthread_mutex_t lock;
    _Atomic uint32_t lease; /* its holder's slot + 1 */
    atomic_bool has_footprint;
    uint64_t sequence;     /* of its last record */
    uint64_t written_back; /* the position before which no checkpoint need look */
    _Alignas(LINE_SIZE) _Atomic uint64_t footprint[FOOTPRINT_WORDS]; /* of its last record */
};

struct lease {
    _Atomic uint64_t ticket;    /* 0 if free; the slot is ticket % HEAP_MAX_PROCESSES */
    uint32_t reach;             /* the chunks that its process can address */
    uint32_t pid, namespace_id; /* only for showing to people */
    bool writable;
};

#define OVERLAY_PAGE_ORDER 10
#define OVERLAY_PAGES (1U << OVERLAY_PAGE_ORDER)
#define OVERLAY_LINES 8192U

struct overlay {
    uint64_t until; /* the log position that puts all of it in place */
    uint32_t page_count, line_count;
    uint16_t used[OVERLAY_PAGES];
    struct {
        uint64_t key; /* the block number + 1 */
        uint64_t present;
    } pages[OVERLAY_PAGES];
    uint16_t line_numbers[OVERLAY_PAGES][BLOCK_SIZE / LINE_SIZE];
    _Alignas(LINE_SIZE) char lines[OVERLAY_LINES][LINE_SIZE];
};

struct mailbox {
    pthread_mutex_t sender;
    _Atomic uint64_t watcher; /* the mount's ticket */
    _Atomic uint32_t bell, posted, answered;
    struct notice notice;
};

#define POOL_HINT_WORDS 4

struct chunk_hint {
    _Alignas(LINE_SIZE) _Atomic uint32_t holder; /* see chunk.h */
    _Atomic uint32_t freed;                      /* the wear period of its last free, or 0 */
    _Atomic uint32_t scanned; /* the wear period when its headers were last read, or 0 */
    _Atomic uint16_t room;    /* the most blocks in a row that it could give */
    _Atomic uint16_t busy;    /* a block last seen in use */
    _Atomic uint16_t idle;    /* blocks' worth of free slots that it was let go with */
    _Atomic uint8_t backed;   /* if divided: the segments known to have disk space */
    _Atomic uint8_t spare;    /* see spares.c */
    atomic_bool current;      /* `room` and `pools` know of all its free space */
    atomic_bool dirty;        /* free in the map, and not yet punched */
    _Atomic uint64_t pools[POOL_HINT_WORDS]; /* pools with a free slot in it */
};

#define EXPOSED_FILES 65536U

#define ORDER_MARK_ORDER 15
#define ORDER_MARKS (1U << ORDER_MARK_ORDER)

struct shared {
    struct resume resume;

    /* Read by every commit, and seldom written. */
    _Alignas(BLOCK_SIZE) uint64_t version;
    _Atomic uint64_t epoch;
    _Atomic uint64_t tracker; /* the ticket of whoever is taking a snapshot, or 0 */
    _Atomic(enum log_mode) mode;
    _Atomic uint32_t chunk_count; /* the chunk file's length */
    _Atomic uint32_t lease_count, lease_limit;
    _Atomic uint32_t lanes_used;
    _Atomic uint32_t wear_delay_ms;
    atomic_bool mixed_namespaces; /* of process ids, among those attached */
    atomic_bool recovered;        /* a writer has replayed the log */
    atomic_bool retiring;         /* a checkpoint has begun, and must end before the next record */
    atomic_bool interrupted;      /* for heap_take_interruption */

    _Alignas(LINE_SIZE) atomic_bool any_emptied;
    _Atomic uint64_t directory_changes, directory_synced; /* of the objects directory */
    atomic_bool files_used;
    _Atomic uint64_t spares_due; /* when the spare chunks are next looked at, or 0 */
    _Atomic uint64_t given_back; /* when a divided chunk last was */
    _Atomic uint32_t spares, spares_allowed;
    atomic_bool spares_unknown;    /* a crash may have left some, and any chunk may be one */
    _Atomic uint64_t urgent_epoch; /* the last with a record that its committer must retire */

    /* The single lane of LOG_DISK. */
    _Alignas(LINE_SIZE) pthread_mutex_t append_lock;
    _Atomic uint64_t tail;
    _Alignas(LINE_SIZE) pthread_mutex_t flush_lock;
    _Atomic uint64_t syncing;          /* the position that the last sync to begin covers */
    _Atomic uint32_t arrivals;         /* of those who need a sync */
    _Atomic uint32_t arrivals_synced;  /* those that a sync has covered */
    _Atomic uint32_t arrivals_awaited; /* the count at which all recent committers are back */
    atomic_bool gathering;
    _Atomic uint32_t flushes;          /* times that the flush lock has been released */
    _Atomic uint32_t flush_waiters[2]; /* those who wait for an even flush, and an odd one */
    atomic_bool applying;

    struct lane lanes[LOG_LANES];

    _Alignas(LINE_SIZE) pthread_mutex_t table_lock;
    _Atomic uint32_t pin_order; /* log2 of the pin table's capacity, or 0 */
    uint32_t pin_count;
    uint64_t entries_freed;
    struct mailbox mailbox;

    pthread_mutex_t lease_lock; /* also guards growth */
    uint64_t tickets;
    uint64_t namespace_id; /* of the first opener's process ids */
    struct lease leases[HEAP_MAX_PROCESSES];

    _Atomic uint64_t exposed[EXPOSED_FILES / 64];
    _Atomic uint64_t emptied[MAX_CHUNKS / 64]; /* chunks that may have nothing left in them */
    struct filter touched;                     /* lines that this epoch's records store to */
    struct filter resting[2];                  /* space freed in this wear period and the last */
    _Atomic uint64_t order_marks[ORDER_MARKS]; /* see order.c */
    struct overlay overlay;
    struct track track;
    _Alignas(LINE_SIZE) char upper_area[HEAP_SHARED_AREA_SIZE];

    _Alignas(BLOCK_SIZE) struct chunk_hint hints[]; /* grows with the chunk file */
};

/* Opens and maps the file, or memory of this process's own in its place. */
int shared_open(struct heap *heap, bool private);
void shared_close(struct heap *heap);

/* For the first opener: starts from nothing, but for `resume`. */
int shared_rebuild(struct heap *heap);

/* Opens and builds it in ordinary memory, of which a forked child gets a copy. */
int shared_create_transient(struct heap *heap);

/* For the last to leave: zeroes what a rebuild would. */
void shared_erase(struct heap *heap);

/* For any other opener. */
int shared_check(struct heap *heap);

/* Makes room for the hints of so many chunks. */
int shared_grow(struct heap *heap, uint32_t chunks);

#endif
