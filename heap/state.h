/* One process's view of an open heap. Only heap/ includes this. */
#ifndef HEAP_STATE_H
#define HEAP_STATE_H

#include <sys/queue.h>
#include <sys/types.h>

#include "heap/media.h"
#include "heap/shared.h"
#include "heap/transient.h"

struct arena;
struct file_mapping;
struct held_chunk;
struct pin;
struct view_watcher;

/* What a thread keeps to itself, so that it writes no line of another's. With many threads, several
 * share one. */
#define LOCALS 16U

struct local {
    _Alignas(LINE_SIZE) _Atomic uint32_t lane; /* the last that it committed in */

    /* The first `arena_count` of these guard the window: any one to look, and all to change it. */
    pthread_mutex_t window_lock;
    const struct file_mapping *last_mapping;
};

struct heap {
    struct media media;
    struct local locals[LOCALS];
    struct shared *shared;
    char *base;
    /* The chunk file, writable: a second mapping if `base` is read-only or may be protected. */
    char *_Atomic store_base;
    char *store_view; /* that mapping, if it lies outside `range` */
    struct view_watcher *_Atomic watcher;
    char *log;
    uint64_t seed;
    uint64_t ticket;
    atomic_bool attached; /* false in a forked child, until its first call */
    bool writable;
    bool files_writable; /* which a reader needs to join writers */
    bool alone;          /* the shared state is this process's own */
    bool dax;            /* mapped with MAP_SYNC */
    uint32_t reach;      /* chunks that fit in the address range */
    uint64_t window_size;
    const struct chunk_supply *supply; /* of a transient heap, which has no files */

    struct heap_options options;
    uint64_t wear_delay_ms; /* what it asks for, as the first writer */
    struct superblock superblock;
    char *path;
    mode_t file_mode;
    unsigned trouble;
    bool replayed;

    /* `locks` is the directory again, for locks alone: a forked child closes it. */
    int directory, locks, objects, chunks, log_file, shared_file, pins_file;
    int checkpoint_chunks; /* the chunk file again; see make_records_redundant */
    _Atomic int standby;   /* a descriptor to give up when none is left, or -1 */
    void *range;
    size_t range_size;

    pthread_mutex_t attach_lock;

    pthread_mutex_t table_lock;    /* taken around the shared one, for fork */
    _Atomic uint32_t table_thread; /* its holder's number + 1 */
    struct pin *pins;
    uint32_t pin_order;

    struct arena *arenas;
    uint32_t arena_count;     /* a power of two */
    struct held_chunk **held; /* by chunk; each under its arena's lock */

    void *mappings_by_offset, *mappings_by_file; /* tsearch trees */

    /* Set while the log has been replayed into private pages only. */
    atomic_bool private_view;
    _Atomic uint32_t private_chunks;   /* the view's length, which may go past the file's end */
    struct log_record *deferred_files; /* the entries for backing files that it left undone */

    atomic_bool watching;
    LIST_ENTRY(heap) link;
};

/* The chunks that can be read at `base`. */
static inline uint32_t chunk_count(const struct heap *heap)
{
    return heap->private_view && !heap->alone ? heap->private_chunks : heap->shared->chunk_count;
}

static inline bool in_chunk_file(const struct heap *heap, uint64_t offset, uint64_t length)
{
    uint64_t size = chunk_count(heap) * CHUNK_SIZE;
    return offset < size && length <= size - offset;
}

static inline struct local *local_state(struct heap *heap)
{
    return &heap->locals[thread_number() % LOCALS];
}

static inline uint32_t thread_arena(const struct heap *heap)
{
    return thread_number() & (heap->arena_count - 1);
}

static inline enum durability mode_durability(enum log_mode mode)
{
    if (mode == LOG_CLOSED)
        return DURABILITY_DETECT;
    if (mode == LOG_DISK)
        return DURABILITY_DISK;
    return mode == LOG_PROCESS ? DURABILITY_PROCESS : DURABILITY_PMEM;
}

static inline uint32_t lease_slot(uint64_t ticket)
{
    return (uint32_t)(ticket % HEAP_MAX_PROCESSES);
}

/* Whether the backing file may be mapped directly. */
static inline bool file_is_exposed(const struct heap *heap, uint64_t file)
{
    return heap->shared->exposed[file % EXPOSED_FILES / 64] >> file % 64 & 1;
}

static inline bool holds_table_lock(const struct heap *heap)
{
    uint32_t holder = atomic_load_explicit(&heap->table_thread, memory_order_relaxed);
    return holder && holder == thread_number() + 1;
}

/* Whether a snapshot is being taken, so that changes must be told to track.h. */
static inline bool tracked(const struct heap *heap)
{
    return __builtin_expect(atomic_load_explicit(&heap->shared->tracker, memory_order_relaxed), 0);
}

static inline void track_change(struct heap *heap, uint64_t file, uint64_t offset, uint64_t length)
{
    if (tracked(heap))
        track_range(heap, file, offset, length);
}

/* Makes a handle that has its arenas, and nothing open. */
int heap_new(const struct heap_options *options, struct heap **result);

/* Notes a trouble. Returns EUCLEAN, with its cause in words, if that must stop this opener. */
int heap_trouble(struct heap *heap, unsigned trouble);

int heap_reattach(struct heap *heap);

/* Begins any call that needs a lease. No lock may be held, unless by an outer such call. */
static inline int heap_enter(struct heap *heap)
{
    if (!heap->attached)
        return heap_reattach(heap);
    if (heap->shared->mixed_namespaces)
        lock_poll_from_now_on();
    return 0;
}

/* The same for a call that changes the heap. */
static inline int heap_enter_to_write(struct heap *heap)
{
    if (!heap->writable)
        return heap_check_writable(heap);
    int err = heap_enter(heap);
    if (!err && tracked(heap))
        track_pause(heap, PAUSE_ALL);
    return err || !heap->shared->resume.failure ? err : media_check(&heap->media);
}

#endif
