/* Opening and closing a heap, and carrying the open ones across fork. */
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "heap/arena.h"
#include "heap/attach.h"
#include "heap/directory.h"
#include "heap/files.h"
#include "heap/lease.h"
#include "heap/pins.h"
#include "heap/space.h"
#include "heap/window.h"

/* Every heap that is open, or being opened. Its lock also covers opening and closing `locks`. */
static pthread_mutex_t registry_lock = PTHREAD_MUTEX_INITIALIZER;
static LIST_HEAD(, heap) registry;
static unsigned registry_count;
static bool fork_handled;

/* ---- Fork. The private locks are taken, so that the child's copy of what they guard is whole. */

static void before_fork(void)
{
    struct heap *heap;
    pthread_mutex_lock(&registry_lock);

    /* Rank by rank, since two handles may be of one heap, and then wait for each other. */
    LIST_FOREACH (heap, &registry, link)
        pthread_mutex_lock(&heap->table_lock);
    LIST_FOREACH (heap, &registry, link)
        arenas_lock(heap);
    LIST_FOREACH (heap, &registry, link)
        window_lock(heap);
}

static void after_fork_in_parent(void)
{
    struct heap *heap;
    LIST_FOREACH (heap, &registry, link) {
        window_unlock(heap);
        arenas_unlock(heap);
        pthread_mutex_unlock(&heap->table_lock);
    }
    pthread_mutex_unlock(&registry_lock);
}

/* The child must not keep its parent's lease alive, or the parent's death would go unseen. */
static void after_fork_in_child(void)
{
    struct heap *heap;
    LIST_FOREACH (heap, &registry, link) {
        file_close(&heap->locks);
        heap->attached = false;
        heap->watching = false;
        heap->attach_lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    }
    after_fork_in_parent();
}

static int open_locks(struct heap *heap)
{
    pthread_mutex_lock(&registry_lock);
    heap->locks = openat(heap->directory, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int err = heap->locks < 0 ? fail_errno("cannot open %s", heap->path) : 0;
    pthread_mutex_unlock(&registry_lock);
    return err;
}

/* A child that has been forked and not yet run shares the locks, so closing is not enough. */
static void close_locks(struct heap *heap)
{
    if (heap->locks < 0)
        return;
    roles_drop(heap);
    gate_leave(heap);
    pthread_mutex_lock(&registry_lock);
    file_close(&heap->locks);
    pthread_mutex_unlock(&registry_lock);
}

static int enter_gate(struct heap *heap)
{
    int err = open_locks(heap);
    if (!err)
        err = gate_enter(heap);
    return err ? err : attach_admit(heap);
}

int heap_reattach(struct heap *heap)
{
    int err = 0;
    pthread_mutex_lock(&heap->attach_lock);
    if (!heap->attached) {
        arenas_lock(heap);
        arenas_forget(heap);
        arenas_unlock(heap);
        heap->options.durability =
            heap->writable ? mode_durability(heap->media.mode) : DURABILITY_DETECT;
        heap->replayed = false;
        err = enter_gate(heap);
        if (!err)
            err = directory_check_same(heap);
        if (!err)
            err = attach(heap);
        if (err)
            close_locks(heap);
        else
            gate_leave(heap);
    }
    pthread_mutex_unlock(&heap->attach_lock);
    return err;
}

/* ---- Opening and closing */

/* Returns how many other heaps there are, or an error. */
static int enrol(struct heap *heap)
{
    pthread_mutex_lock(&registry_lock);
    int result = (int)registry_count++;
    LIST_INSERT_HEAD(&registry, heap, link);
    if (!fork_handled) {
        errno = pthread_atfork(before_fork, after_fork_in_parent, after_fork_in_child);
        if (errno)
            result = fail_errno("cannot prepare for fork");
        fork_handled = result >= 0;
    }
    pthread_mutex_unlock(&registry_lock);
    return result;
}

static void destroy(struct heap *heap)
{
    close_locks(heap);
    pthread_mutex_lock(&registry_lock);
    LIST_REMOVE(heap, link);
    registry_count--;
    pthread_mutex_unlock(&registry_lock);

    arenas_destroy(heap);
    window_destroy(heap);
    pins_unmap(heap);
    shared_close(heap);
    space_destroy(heap);
    file_close(&heap->checkpoint_chunks);
    file_close(&heap->chunks);
    file_close(&heap->log_file);
    file_close(&heap->objects);
    file_close(&(int){heap->standby});
    file_close(&heap->directory);
    free(heap->deferred_files);
    free(heap->path);
    free(heap);
}

static int open_directory(struct heap *heap, const char *path, bool *made)
{
    if (heap->options.flags & HEAP_CREATE) {
        *made = mkdir(path, 0700) == 0;
        if (!*made && errno != EEXIST)
            return fail_errno("cannot make the heap directory %s", path);
    }
    heap->directory = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (heap->directory < 0 && errno == ENOTDIR)
        return fail(ENOTDIR, "%s is not a heap: it is not a directory", path);
    struct stat status;
    if (heap->directory < 0 || fstat(heap->directory, &status) ||
        !(heap->path = realpath(path, NULL)))
        return fail_errno("cannot open the heap %s", path);
    heap->file_mode = (status.st_mode & 0066) | 0600;
    return 0;
}

static int load(struct heap *heap, const char *path, unsigned others)
{
    bool made = false;
    int err = heap->writable ? attach_read_settings(heap) : 0;
    if (!err)
        err = open_directory(heap, path, &made);
    if (!err)
        err = enter_gate(heap);
    if (!err)
        err = directory_load(heap);
    if (!err)
        err = space_create(heap, others);
    if (!err)
        err = attach(heap);
    if (!err)
        gate_leave(heap);
    else if (made)
        (void)rmdir(path); /* which works only if nothing was left in it */
    return err;
}

int heap_new(const struct heap_options *options, struct heap **result)
{
    struct heap *heap = aligned_alloc(LINE_SIZE, sizeof *heap);
    if (!heap)
        return fail(ENOMEM, "no memory to open a heap");
    *heap = (struct heap){
        .media.scratch = options->flags & HEAP_SCRATCH,
        .writable = !(options->flags & HEAP_RDONLY),
        .options = *options,
        .directory = -1,
        .locks = -1,
        .objects = -1,
        .standby = -1,
        .chunks = -1,
        .checkpoint_chunks = -1,
        .log_file = -1,
        .shared_file = -1,
        .pins_file = -1,
        .attach_lock = PTHREAD_MUTEX_INITIALIZER,
        .table_lock = PTHREAD_MUTEX_INITIALIZER,
    };
    window_create(heap);
    int err = arenas_create(heap);
    if (err)
        free(heap);
    else
        *result = heap;
    return err;
}

int heap_open(const char *directory, const struct heap_options *options, struct heap **result)
{
    *result = NULL;
    if (options->flags & HEAP_CREATE && options->flags & (HEAP_RDONLY | HEAP_SCRATCH))
        return fail(EINVAL, "a heap cannot be created read-only");
    struct heap *heap;
    int err = heap_new(options, &heap);
    if (err)
        return err;

    int others = enrol(heap);
    err = others < 0 ? others : load(heap, directory, (unsigned)others);
    if (err)
        destroy(heap);
    else
        *result = heap;
    return err;
}

/* A forked child that never used the heap has nothing to give back. */
int heap_close(struct heap *heap)
{
    int err = heap->attached ? gate_enter(heap) : 0;
    if (heap->attached && !err)
        err = detach(heap);
    destroy(heap);
    return err;
}
