/* The heap as the modules above see it: opening, addresses, durability, the table lock and pins.
 * change.h alters it, backing.h has the backing files, and notice.h talks to a mount.
 *
 * Calls return 0 or a negative errno, with a sentence in error_message(). Any thread may make them.
 *
 * An offset is a distance from heap_base(). Positive ones lie in the chunk file. Negative ones, in
 * two's complement, lie in the window, where backing files are mapped. Zero is NULL. */
#ifndef HEAP_HEAP_H
#define HEAP_HEAP_H

#include "heap/error.h"
#include "heap/format.h"

#define HEAP_MAX_PROCESSES 4096U

struct heap;

enum durability { DURABILITY_DETECT, DURABILITY_DISK, DURABILITY_PMEM, DURABILITY_PROCESS };

enum {
    HEAP_CREATE = 1 << 0,
    HEAP_RDONLY = 1 << 1,
    /* With HEAP_CREATE: discards the heap that is there. EBUSY if it is in use. */
    HEAP_EMPTY = 1 << 2,
    /* EBUSY if the heap is open elsewhere; while this opener has it, others get EBUSY. */
    HEAP_EXCLUSIVE = 1 << 3,
    /* A scratch copy: the log is replayed, and changes are made, in this process's memory alone.
     * No file is written, made or removed. EBUSY if the heap is open elsewhere, and keeps writers
     * out. heap_base() may be stored to freely. */
    HEAP_SCRATCH = 1 << 4,
    /* With HEAP_SCRATCH: opens despite the troubles below, which heap_usage then reports. */
    HEAP_SALVAGE = 1 << 5,
};

struct heap_options {
    unsigned flags;
    enum durability durability;          /* DURABILITY_DETECT defers to NVHEAP_DURABILITY */
    const struct superblock *superblock; /* HEAP_SALVAGE: used if both copies are lost */
};

int durability_parse(const char *name, enum durability *durability);
const char *durability_name(enum durability durability);

int heap_open(const char *directory, const struct heap_options *options, struct heap **result);

/* Frees the handle whatever it returns. Reservations and pins end with it. */
int heap_close(struct heap *heap);

const char *heap_path(const struct heap *heap); /* absolute */
int heap_directory(const struct heap *heap);    /* a descriptor, for the *at calls */
uint64_t heap_seed(const struct heap *heap);
bool heap_writable(const struct heap *heap);
int heap_check_writable(const struct heap *heap); /* EROFS if it is not */

/* Names this process's lease. It differs after a fork, once the child has taken its own, which
 * every call that needs one does first. Until then it is 0. The child starts with no pins and no
 * reservations. */
uint64_t heap_ticket(const struct heap *heap);

/* ---- Addresses */

char *heap_base(const struct heap *heap);

/* The chunk file where the library itself stores to it, whatever is protected at heap_base(). */
char *heap_store_base(const struct heap *heap);

/* Whether the range lies in the chunk file, and can be read at heap_base() + offset. */
bool heap_contains(const struct heap *heap, uint64_t offset, uint64_t length);

/* ---- Blocks */

enum size_class { CLASS_SMALL, CLASS_LARGE, CLASS_HUGE };

enum size_class heap_size_class(uint64_t size);
const char *size_class_name(enum size_class size_class);

struct block {
    uint64_t offset;
    uint64_t size; /* what was asked for, rounded up to LINE_SIZE */
    enum block_kind kind;
};

/* Sets a block aside, with its disk space, for change_activate. Its contents are arbitrary. The
 * medium knows nothing of it, so it is free again if this process ends. */
int heap_reserve(struct heap *heap, enum block_kind kind, uint64_t size, uint64_t *offset);
int heap_cancel(struct heap *heap, uint64_t offset);

/* Finds the block, active or reserved by this process, that holds the byte at `offset`.
 * EINVAL if there is none. */
int heap_find(struct heap *heap, uint64_t offset, struct block *block);

/* Visits the active blocks of a kind in order of offset, until `visit` returns other than 0, which
 * is returned. It flushes first, and steps past damage. The caller holds the table lock, unless
 * the kind is KIND_ANONYMOUS or KIND_TYPED. */
int heap_walk(struct heap *heap, enum block_kind kind,
              int (*visit)(const struct block *block, void *argument), void *argument);

/* ---- Durability */

/* Makes raw stores to a range of the chunk file, or of one mapped backing file, durable. */
int heap_persist(struct heap *heap, uint64_t offset, uint64_t length);

/* Makes every change committed so far, by anyone, durable and puts it in place. It costs one sync,
 * which concurrent callers share, or none if nothing is pending. Without the table lock held, it
 * also gives the chunks that became empty back to the file system. */
int heap_flush(struct heap *heap);

/* Whether heap_flush has anything to do. */
bool heap_pending(const struct heap *heap);

/* A position in the log after every change committed so far, and whether all before one is in
 * place. Only on a disk is anything ever not. */
uint64_t heap_position(const struct heap *heap);
bool heap_applied(const struct heap *heap, uint64_t position);

/* heap_flush, and then every raw store and backing file too, whatever the durability mode. */
int heap_sync_all(struct heap *heap);

/* Adds to the time that each of this process's syncs and fences takes. */
#define MAX_WRITE_LATENCY_NS UINT64_C(1000000000)
int heap_set_write_latency(struct heap *heap, uint64_t nanoseconds);

/* ---- Housekeeping */

/* Finishes the commits that dead processes were in. Cheap enough for the start of any call. */
int heap_settle(struct heap *heap);

/* The same after a death that is known of: it also waits for the living, and flushes. */
int heap_drain(struct heap *heap);

/* Ends the leases of dead processes, and with them their pins and reservations. It costs a system
 * call for each other process. Opening does it too. */
int heap_reap(struct heap *heap);

/* For a process that goes idle: flushes, reaps, and lets go of every chunk that it can. */
int heap_trim(struct heap *heap);

/* Leaves the heap's pages to the page cache, so that they no longer count as this process's. */
void heap_shed_pages(struct heap *heap);

enum {
    TROUBLE_SUPERBLOCK = 1 << 0,      /* the superblock file is missing or damaged */
    TROUBLE_SUPERBLOCK_COPY = 1 << 1, /* its copy in the chunk file is */
    TROUBLE_ANCHOR = 1 << 2,          /* one of the log's anchors is damaged */
    /* The rest stop any open but HEAP_SALVAGE, with EUCLEAN. */
    TROUBLE_LOG_LOST = 1 << 3,   /* the log is missing or short, or has no anchor left */
    TROUBLE_LOG_RECORD = 1 << 4, /* a durable record is damaged; those before it were replayed */
    TROUBLE_WEAK_MODE = 1 << 5,  /* left open at a reboot, in a mode that does not survive one */
    TROUBLE_CHUNKS = 1 << 6,     /* the chunk file is missing, or lacks part of chunk 0 */
    TROUBLE_REPAIRING = 1 << 7,  /* a repair was interrupted */
};

struct heap_usage {
    struct superblock superblock;
    enum durability durability; /* DURABILITY_DETECT if no writer has it open */
    bool emulated;              /* pmem was forced on other media */
    bool mounted;
    bool replayed;      /* this opener found it left open */
    unsigned trouble;   /* seen by this opener */
    int failure;        /* the errno of the failed sync that stopped the heap, or 0 */
    uint32_t processes; /* attached, with this one */
    uint32_t wear_delay_ms;
    uint32_t chunks, chunks_used;    /* the length of the chunk file; those not free */
    uint64_t log_epoch, log_bytes;   /* bytes of records since the last checkpoint */
    uint64_t commits, syncs, fences; /* by this process */
};

int heap_usage(struct heap *heap, struct heap_usage *usage);

/* ---- The table lock
 *
 * One lock for all processes guards the object table's part of the root area and its blocks,
 * except for objects' data. It does not nest. If its holder dies, the next one finds the dead
 * holder's last change made whole or not at all. fork waits for it, so it can also guard private
 * memory that a child will use. */

int heap_lock(struct heap *heap);
void heap_unlock(struct heap *heap);

/* Reads what the table lock guards, as it stands after every change committed or being built.
 * EUCLEAN if the range is outside the chunk file, so a damaged offset needs no check of its own. */
int heap_read(struct heap *heap, uint64_t offset, void *buffer, size_t length);

/* The same, but it copies only if it must. Returns where the bytes
 * are until the next change, which may be `buffer`, or NULL if they are outside the chunk file. */
const void *heap_peek(struct heap *heap, uint64_t offset, void *buffer, size_t length);

/* A count that grows whenever anyone frees a block of KIND_ENTRY. */
uint64_t heap_entries_freed(const struct heap *heap);

/* True once after a holder of the table lock died, or the heap was found left open. The caller
 * holds the lock and can write. It is the cue to look for a backing file that no record owns. */
bool heap_take_interruption(struct heap *heap);

/* Takes the table lock, flushes, and holds off all commits, so that heap_base() shows one state
 * of a heap in use. */
int heap_freeze(struct heap *heap);
void heap_thaw(struct heap *heap);

/* Whether a reader still sees its private replay, although a writer has come. Taking the table lock
 * ends that. */
bool heap_view_is_stale(const struct heap *heap);

/* Volatile memory that all openers share, for transactions. The first opener finds it zero. A
 * change to its layout needs a new SHARED_VERSION. */
#define HEAP_SHARED_AREA_SIZE (UINT64_C(1) << 20)
void *heap_shared_area(const struct heap *heap);

/* ---- Pins: a volatile set of (process, id), under the table lock. They are not counted. */

int heap_pin(struct heap *heap, uint64_t id);
int heap_unpin(struct heap *heap, uint64_t id);

enum { PINNED_HERE = 1, PINNED_ELSEWHERE = 2, PINNED_BY_MOUNT = 4 /* a mount elsewhere */ };

/* Returns those flags, or an error. The dead hold pins until they are reaped. */
int heap_pinners(struct heap *heap, uint64_t id);

#endif
