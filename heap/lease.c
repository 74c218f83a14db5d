/* Roles, leases, and clearing up after the dead. */
#include "heap/lease.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "heap/chunk.h"
#include "heap/log.h"

int gate_enter(struct heap *heap)
{
    if (TEMP_FAILURE_RETRY(flock(heap->locks, LOCK_EX)))
        return fail_errno("cannot lock %s", heap->path);
    return 0;
}

/* Unlocking cannot fail on an open descriptor, and closing it would unlock too. */
void gate_leave(struct heap *heap)
{
    (void)flock(heap->locks, LOCK_UN);
}

int role_take(struct heap *heap, uint32_t role)
{
    struct flock lock = {.l_type = F_RDLCK, .l_start = role, .l_len = 1};
    return fcntl(heap->locks, F_OFD_SETLK, &lock) ? fail_errno("cannot lock %s", heap->path) : 0;
}

void roles_drop(struct heap *heap)
{
    (void)fcntl(heap->locks, F_OFD_SETLK, &(struct flock){.l_type = F_UNLCK});
}

int role_taken(struct heap *heap, uint32_t role)
{
    struct flock lock = {.l_type = F_WRLCK, .l_start = role, .l_len = 1};
    if (fcntl(heap->locks, F_OFD_GETLK, &lock))
        return fail_errno("cannot read the locks on %s", heap->path);
    return lock.l_type != F_UNLCK;
}

/* Counts anew, since a holder of the lease lock may have died between two stores. */
static void recount(struct shared *shared)
{
    uint32_t count = 0;
    for (uint32_t slot = 0; slot < shared->lease_limit; slot++)
        count += shared->leases[slot].ticket != 0;
    shared->lease_count = count;
}

/* A dead process's records go in place before its chunks are freed, or what they activate could be
 * handed out again. If that fails the heap has stopped, and nothing is handed out at all. */
static int reap_locked(struct heap *heap, uint64_t own)
{
    struct shared *shared = heap->shared;
    for (uint32_t slot = 0; !heap->alone && slot < shared->lease_limit; slot++) {
        uint64_t ticket = shared->leases[slot].ticket;
        int alive = !ticket || ticket == own ? 1 : role_taken(heap, ROLE_LEASES + slot);
        if (alive < 0)
            return alive;
        if (alive)
            continue;
        (void)log_drain(heap);
        (void)log_retire_urgent(heap);
        chunks_forget(heap, slot);
        shared->leases[slot].ticket = 0;
    }
    recount(shared);
    return 0;
}

int heap_reap(struct heap *heap)
{
    int err = heap_enter(heap);
    if (err || heap->shared->lease_count == 1)
        return err;
    err = lock_take(&heap->shared->lease_lock);
    if (err < 0)
        return err;
    err = reap_locked(heap, heap->ticket);
    pthread_mutex_unlock(&heap->shared->lease_lock);
    return err;
}

static int begin_locked(struct heap *heap, uint64_t namespace_id)
{
    struct shared *shared = heap->shared;
    if (shared->chunk_count > heap->reach)
        return fail(ENOMEM, "the heap has outgrown this process's address space for it");
    int err = reap_locked(heap, 0);
    if (err)
        return err;

    uint32_t slot = 0;
    while (slot < HEAP_MAX_PROCESSES && shared->leases[slot].ticket)
        slot++;
    if (slot == HEAP_MAX_PROCESSES)
        return fail(EUSERS, "%s is open %u times already, which is the limit", heap->path,
                    HEAP_MAX_PROCESSES);
    err = heap->alone ? 0 : role_take(heap, ROLE_LEASES + slot);
    if (err)
        return err;

    /* The count of tickets starts again with the shared state, so a forked child that comes back
     * after a rebuild must not be given the one that it inherited. */
    uint64_t inherited = heap->ticket / HEAP_MAX_PROCESSES;
    shared->tickets = larger(shared->tickets, inherited) + 1;
    heap->ticket = shared->tickets * HEAP_MAX_PROCESSES + slot;
    if (slot >= shared->lease_limit)
        shared->lease_limit = slot + 1;
    shared->leases[slot].reach = heap->reach;
    shared->leases[slot].pid = (uint32_t)getpid();
    shared->leases[slot].namespace_id = (uint32_t)namespace_id;
    shared->leases[slot].writable = heap->writable;
    shared->leases[slot].ticket = heap->ticket;
    recount(shared);
    return 0;
}

/* Without /proc the namespace is unknown, which counts as one more. */
static uint64_t note_namespace(struct shared *shared)
{
    struct stat status;
    uint64_t id = stat("/proc/self/ns/pid", &status) ? 1 : status.st_ino;
    if (!shared->namespace_id)
        shared->namespace_id = id;
    if (shared->namespace_id != id)
        shared->mixed_namespaces = true;
    if (shared->mixed_namespaces)
        lock_poll_from_now_on();
    return id;
}

int lease_begin(struct heap *heap)
{
    uint64_t namespace_id = note_namespace(heap->shared);
    int err = lock_take(&heap->shared->lease_lock);
    if (err < 0)
        return err;
    err = begin_locked(heap, namespace_id);
    pthread_mutex_unlock(&heap->shared->lease_lock);
    return err;
}

/* If the lock is unusable the lease is left to be reaped. */
void lease_end(struct heap *heap)
{
    if (lock_take(&heap->shared->lease_lock) < 0)
        return;
    heap->shared->leases[lease_slot(heap->ticket)].ticket = 0;
    recount(heap->shared);
    pthread_mutex_unlock(&heap->shared->lease_lock);
}
