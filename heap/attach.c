/* Joining the other users of a heap, and leaving them. */
#include "heap/attach.h"

#include <stdlib.h>
#include <string.h>

#include "heap/arena.h"
#include "heap/chunk.h"
#include "heap/lease.h"
#include "heap/log.h"
#include "heap/pins.h"
#include "heap/space.h"
#include "heap/wear.h"
#include "heap/window.h"

#define MAX_WEAR_DELAY_MS 3600000

static int refuse_if(struct heap *heap, enum role role, const char *reason)
{
    int taken = role_taken(heap, role);
    return taken > 0 ? fail(EBUSY, "%s is in use: %s", heap->path, reason) : taken;
}

int attach_admit(struct heap *heap)
{
    int err =
        refuse_if(heap, ROLE_EXCLUSIVE, "another process has it to itself, perhaps to repair it");
    if (!err && heap->options.flags & (HEAP_EXCLUSIVE | HEAP_SCRATCH))
        err = refuse_if(heap, ROLE_MOUNT, "it is mounted");
    if (!err && heap->options.flags & (HEAP_EXCLUSIVE | HEAP_SCRATCH))
        err = refuse_if(heap, ROLE_USER, "another process has it open");
    if (!err && heap->writable)
        err = refuse_if(heap, ROLE_NO_WRITERS,
                        "it is being checked, or read by a process that cannot write to it");
    return err;
}

/* ---- Shared state */

static int build(struct heap *heap)
{
    uint32_t chunks;
    pins_unmap(heap);
    int err = shared_rebuild(heap);
    if (!err)
        err = pins_reserve_space(heap);
    if (!err)
        err = space_file_chunks(heap, &chunks);
    if (!err && chunks > heap->reach)
        err = fail(ENOMEM, "the heap has outgrown this process's address space for it");
    if (!err)
        err = shared_grow(heap, chunks);
    if (!err)
        heap->shared->chunk_count = chunks;
    return err;
}

static int join_others(struct heap *heap)
{
    int others = role_taken(heap, ROLE_JOINED);
    if (others < 0)
        return others;
    int err = heap->shared ? 0 : shared_open(heap, false);
    if (!err)
        err = others ? shared_check(heap) : build(heap);
    return err ? err : role_take(heap, ROLE_JOINED);
}

static int stay_alone(struct heap *heap)
{
    int err = refuse_if(heap, ROLE_WRITER,
                        "to read it while it is written, a process must be able to "
                        "write to its files");
    if (!err)
        err = role_take(heap, ROLE_NO_WRITERS);
    if (err || heap->alone)
        return err;
    shared_close(heap);
    err = shared_open(heap, true);
    return err ? err : build(heap);
}

static int join(struct heap *heap)
{
    if (!heap->files_writable || heap->alone)
        return stay_alone(heap);
    int err = join_others(heap);
    bool denied =
        err == -EACCES || err == -EPERM || err == -EROFS || err == -ENOSPC || err == -EDQUOT;
    return denied && !heap->writable && !heap->ticket ? stay_alone(heap) : err;
}

/* ---- Readers */

static int start_reading(struct heap *heap)
{
    struct shared *shared = heap->shared;
    if (shared->recovered || (heap->alone && heap->private_view))
        return 0;
    bool open;
    int err = log_examine(heap, &open);
    if (err)
        return err;
    if (!open && !heap->media.scratch)
        return heap->private_view ? space_share_view(heap) : 0; /* one that a child inherited */

    free(heap->deferred_files);
    heap->deferred_files = NULL;
    err = space_private_view(heap);
    if (!err)
        err = log_recover(heap, true);
    if (!err && heap->media.scratch)
        heap->media.mode = shared->mode = LOG_PROCESS;
    return err ? err : space_protect_view(heap);
}

/* ---- Writers */

static int choose_mode(const struct heap *heap, enum durability *asked, enum log_mode *mode)
{
    const char *name = secure_getenv("NVHEAP_DURABILITY");
    *asked = heap->options.durability;
    if (*asked == DURABILITY_DETECT && name && *name && durability_parse(name, asked))
        return fail(EINVAL, "NVHEAP_DURABILITY: %s", error_message());

    if (*asked == DURABILITY_PROCESS)
        *mode = LOG_PROCESS;
    else if (*asked == DURABILITY_DISK)
        *mode = LOG_DISK;
    else if (heap->dax)
        *mode = LOG_PMEM;
    else
        *mode = *asked == DURABILITY_PMEM ? LOG_PMEM_EMULATED : LOG_DISK;
    return 0;
}

/* Leaves `*value` as it is if the variable is not set. */
static int read_number(const char *variable, uint64_t most, uint64_t *value)
{
    const char *text = secure_getenv(variable);
    if (!text || !*text)
        return 0;
    char *end;
    *value = strtoull(text, &end, 10);
    if (*end || *value > most)
        return fail(EINVAL, "%s is \"%s\"; it must be a number from 0 to %zu", variable, text,
                    (size_t)most);
    return 0;
}

int attach_read_settings(struct heap *heap)
{
    enum durability asked;
    enum log_mode mode;
    uint64_t latency = 0;
    heap->wear_delay_ms = WEAR_DEFAULT_DELAY_MS;
    int err = choose_mode(heap, &asked, &mode);
    if (!err)
        err = read_number("NVHEAP_WEAR_DELAY_MS", MAX_WEAR_DELAY_MS, &heap->wear_delay_ms);
    if (!err)
        err = read_number("NVHEAP_WRITE_LATENCY_NS", MAX_WRITE_LATENCY_NS, &latency);
    return err ? err : heap_set_write_latency(heap, latency);
}

/* Under the table lock, so that readers who came first see the heap before or after. */
static int recover(struct heap *heap)
{
    struct shared *shared = heap->shared;
    int err = lock_take(&shared->table_lock);
    if (err < 0)
        return err;

    /* A sparse copy of the heap has holes in the places that we store to without asking. */
    err = media_reserve(&heap->media, MEDIA_LOG, heap->log_file, 0, LOG_SIZE);
    if (!err)
        err = chunks_back(heap, 0, FIXED_AREA_END);
    if (!err)
        err = log_recover(heap, false);
    if (!err)
        err = media_sync(&heap->media, "open directory", MEDIA_DIRECTORY, heap->directory);
    if (!err) {
        shared->interrupted = heap->replayed;
        shared->retiring = true; /* the log is as it was, until a new epoch has begun */
        shared->recovered = true;
    }
    pthread_mutex_unlock(&shared->table_lock);
    return err;
}

static int start_first_writer(struct heap *heap, enum log_mode mode)
{
    struct shared *shared = heap->shared;
    shared->wear_delay_ms = (uint32_t)heap->wear_delay_ms;
    heap->media.mode = mode;
    int err = shared->recovered ? 0 : recover(heap);

    /* Always a new epoch: a power cut can leave whole records behind a torn one. */
    if (!err)
        err = log_restart(heap, mode);
    if (!err && heap->replayed)
        err = chunks_punch_free(heap);
    return err;
}

static int start_writing(struct heap *heap)
{
    enum durability asked;
    enum log_mode mode;
    int err = choose_mode(heap, &asked, &mode);
    int others = err ? err : role_taken(heap, ROLE_WRITER);
    if (others < 0)
        return others;

    enum durability in_force = mode_durability(heap->shared->mode);
    if (!others)
        err = start_first_writer(heap, mode);
    else if (asked != DURABILITY_DETECT && asked != in_force)
        err = fail(EBUSY, "%s is open with durability \"%s\", so it cannot be opened with \"%s\"",
                   heap->path, durability_name(in_force), durability_name(asked));
    else
        err = media_check(&heap->media);
    heap->media.mode = heap->shared->mode;
    return err ? err : role_take(heap, ROLE_WRITER);
}

int attach(struct heap *heap)
{
    int err = role_take(heap, ROLE_USER);
    if (!err && heap->options.flags & HEAP_EXCLUSIVE)
        err = role_take(heap, ROLE_EXCLUSIVE);
    if (!err)
        err = join(heap);
    if (err)
        return err;

    heap->media.failure = &heap->shared->resume.failure;
    err = lease_begin(heap);
    if (err)
        return err;
    lanes_choose(heap);
    err = heap->writable && !heap->media.scratch ? start_writing(heap) : start_reading(heap);
    if (err)
        lease_end(heap);
    else
        heap->attached = true;
    return err;
}

/* ---- Leaving */

static int first_error(int err, int next)
{
    return err ? err : next;
}

static int stop_writing(struct heap *heap)
{
    int err = first_error(media_check(&heap->media), heap_reap(heap));
    err = first_error(err, log_flush(heap));
    spares_give_up(heap);
    arenas_release(heap, true);
    if (!err)
        err = chunks_reclaim(heap);
    int others = err ? err : role_taken(heap, ROLE_WRITER);
    if (others < 0)
        return others;
    if (others)
        return heap->media.mode == LOG_PROCESS ? backing_sync_everything(heap) : 0;

    err = log_restart(heap, LOG_CLOSED);
    if (!err && role_taken(heap, ROLE_USER) == 0)
        err = chunks_cut_tail(heap);
    return err;
}

int detach(struct heap *heap)
{
    heap_unwatch(heap);
    int err = heap->writable && !heap->media.scratch ? stop_writing(heap) : 0;
    lease_end(heap);
    if (!heap->alone && role_taken(heap, ROLE_JOINED) == 0) {
        if (heap->shared->recovered && heap->shared->mode == LOG_CLOSED && !heap->shared->retiring)
            memset(&heap->shared->resume, 0, sizeof heap->shared->resume);
        pins_erase(heap);
        shared_erase(heap);
    }
    return err;
}
