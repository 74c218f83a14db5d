/* nvm_malloc's interface: one heap for the process, ids for names, and errno for failures. */
#include <nvm_malloc.h>

#include <pthread.h>
#include <search.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "lib/handle.h"

/* An id that is reserved and not yet activated. */
struct draft {
    char name[NVH_NAME_MAX + 1];
    void *data;
    uint64_t size;
};

static _Atomic(nvh_heap *) the_heap;

/* Guards the drafts. It is never held across a call into the heap, whose own locks a fork takes in
 * an order that we do not know. */
static pthread_mutex_t drafts_lock = PTHREAD_MUTEX_INITIALIZER;
static void *drafts;

/* Guards opening and closing. A child starts with it new. */
static pthread_mutex_t opening_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_once_t fork_handlers_once = PTHREAD_ONCE_INIT;
static int fork_handlers_error;

static void lock_drafts(void)
{
    pthread_mutex_lock(&drafts_lock);
}

static void unlock_drafts(void)
{
    pthread_mutex_unlock(&drafts_lock);
}

static void forget_drafts_and_unlock(void)
{
    tdestroy(drafts, free);
    drafts = NULL;
    unlock_drafts();
}

static void start_child(void)
{
    pthread_mutex_init(&opening_lock, NULL);
    forget_drafts_and_unlock();
}

static void install_fork_handlers(void)
{
    fork_handlers_error = pthread_atfork(lock_drafts, unlock_drafts, start_child);
}

/* Every call ends here, with the errno that it found. */
static void *finish(int err, int errno_before, void *result)
{
    errno = err ? -err : errno_before;
    return err ? NULL : result;
}

static int get_heap(nvh_heap **heap)
{
    *heap = the_heap;
    return *heap ? 0 : fail(EINVAL, "nvm_initialize has not been called, or failed");
}

void *nvm_initialize(const char *dir, int recover_if_possible)
{
    int errno_before = errno;
    pthread_once(&fork_handlers_once, install_fork_handlers);
    if (fork_handlers_error)
        return finish(fail(fork_handlers_error, "cannot install fork handlers"), 0, NULL);

    pthread_mutex_lock(&opening_lock);
    nvh_heap *heap = the_heap;
    int err = 0;
    if (!heap) {
        unsigned flags = HEAP_CREATE | (recover_if_possible ? 0 : HEAP_EMPTY);
        err = dir ? handle_open(dir, flags, &heap) : null_argument(__func__);
        the_heap = heap;
    }
    pthread_mutex_unlock(&opening_lock);
    return finish(err, errno_before, nvh_base(heap));
}

void nvm_teardown(void)
{
    int errno_before = errno;
    pthread_mutex_lock(&opening_lock);
    lock_drafts();
    forget_drafts_and_unlock();
    int err = nvh_close(atomic_exchange(&the_heap, NULL));
    pthread_mutex_unlock(&opening_lock);
    finish(err, errno_before, NULL);
}

void *nvm_reserve(uint64_t n)
{
    int errno_before = errno;
    nvh_heap *heap;
    void *block = NULL;
    int err = get_heap(&heap);
    if (!err)
        err = nvh_reserve(heap, n, &block);
    return finish(err, errno_before, block);
}

void nvm_activate(void *p, void **link1, void *target1, void **link2, void *target2)
{
    int errno_before = errno;
    nvh_heap *heap;
    int err = get_heap(&heap);
    if (!err)
        err = nvh_activate(heap, p, (uint64_t *)link1, target1, (uint64_t *)link2, target2);
    finish(err, errno_before, NULL);
}

void nvm_free(void *p, void **link1, void *target1, void **link2, void *target2)
{
    int errno_before = errno;
    nvh_heap *heap;
    int err = get_heap(&heap);
    if (!err)
        err = nvh_free(heap, p, (uint64_t *)link1, target1, (uint64_t *)link2, target2);
    if (err == -EINVAL && heap && !link1 && !link2)
        err = nvh_cancel(heap, p);
    finish(err, errno_before, NULL);
}

void nvm_persist(const void *p, uint64_t n)
{
    int errno_before = errno;
    nvh_heap *heap;
    int err = get_heap(&heap);
    finish(err ? err : nvh_persist(heap, p, n), errno_before, NULL);
}

void *nvm_abs(void *rel)
{
    nvh_heap *heap;
    void *pointer = NULL;
    int errno_before = errno;
    int err = rel ? get_heap(&heap) : 0;
    if (rel && !err)
        err = nvh_pointer(heap, (uintptr_t)rel, &pointer);
    return finish(err, errno_before, pointer);
}

void *nvm_rel(void *abs)
{
    nvh_heap *heap;
    uint64_t offset = 0;
    int errno_before = errno;
    int err = abs ? get_heap(&heap) : 0;
    if (abs && !err)
        err = nvh_offset(heap, abs, &offset);
    return finish(err, errno_before, (void *)(uintptr_t)offset);
}

/* Gets the heap, and spells the id as a name in its root. */
static int begin_with_id(const char *id, nvh_heap **heap, char name[NVH_NAME_MAX + 1])
{
    if (!id || !*id)
        return fail(EINVAL, "an id cannot be NULL or empty");

    bool dots = !strcmp(id, ".") || !strcmp(id, "..");
    size_t length = 0;
    for (const char *at = id; *at; at++) {
        bool escaped = dots || *at == '/' || *at == '%';
        size_t width = escaped ? strlen("%2F") : 1;
        if (length + width > NVH_NAME_MAX)
            return fail(ENAMETOOLONG, "the id \"%.32s...\" is longer than the limit of %d bytes",
                        id, NVH_NAME_MAX);
        if (escaped)
            snprintf(name + length, width + 1, "%%%02X", (unsigned char)*at);
        else
            name[length] = *at;
        length += width;
    }
    name[length] = '\0';
    return get_heap(heap);
}

/* A draft starts with its name, so a name serves as a key. */
static int compare_names(const void *left, const void *right)
{
    return strcmp(left, right);
}

static int put_draft(struct draft *draft)
{
    lock_drafts();
    struct draft **found = tsearch(draft, &drafts, compare_names);
    int err = 0;
    if (!found)
        err = fail(ENOMEM, "no memory to reserve \"%s\"", draft->name);
    else if (*found != draft)
        err = fail(EEXIST, "\"%s\" is reserved already", draft->name);
    unlock_drafts();
    return err;
}

static struct draft *take_draft(const char *name)
{
    lock_drafts();
    struct draft **found = tfind(name, &drafts, compare_names);
    struct draft *draft = found ? *found : NULL;
    if (draft)
        tdelete(draft, &drafts, compare_names);
    unlock_drafts();
    return draft;
}

static int discard_draft(nvh_heap *heap, struct draft *draft)
{
    int err = draft->data ? objtable_cancel_packed(heap->table, draft->data) : 0;
    free(draft);
    return err;
}

static int reserve_id(const char *id, uint64_t size, void **data)
{
    struct draft *draft = calloc(1, sizeof *draft);
    if (!draft)
        return fail(ENOMEM, "no memory to reserve an id");

    nvh_heap *heap = NULL;
    int err = begin_with_id(id, &heap, draft->name);
    if (!err)
        err = objtable_check_vacant(heap->table, draft->name);
    if (!err)
        err = objtable_reserve_packed(heap->table, size, &draft->data);
    if (!err) {
        *data = memset(draft->data, 0, size);
        draft->size = size;
        err = put_draft(draft);
    }
    if (err)
        discard_draft(heap, draft);
    return err;
}

void *nvm_reserve_id(const char *id, uint64_t n)
{
    int errno_before = errno;
    void *data = NULL;
    int err = reserve_id(id, n, &data);
    return finish(err, errno_before, data);
}

static int activate_id(nvh_heap *heap, const char *name)
{
    struct draft *draft = take_draft(name);
    if (!draft)
        return fail(EINVAL, "this process has not reserved \"%s\"", name);

    int err = objtable_make_packed(heap->table, name, draft->size, heap->mask, false, draft->data);
    /* The caller may still use the block, so it is never given back here. */
    if (!err || put_draft(draft))
        free(draft);
    return err;
}

void nvm_activate_id(const char *id)
{
    int errno_before = errno;
    nvh_heap *heap;
    char name[NVH_NAME_MAX + 1];
    int err = begin_with_id(id, &heap, name);
    finish(err ? err : activate_id(heap, name), errno_before, NULL);
}

void *nvm_get_id(const char *id)
{
    int errno_before = errno;
    nvh_heap *heap;
    char name[NVH_NAME_MAX + 1];
    void *data = NULL;
    int err = begin_with_id(id, &heap, name);
    if (!err)
        err = nvh_lookup(heap, name, &data, NULL);
    return finish(err, errno_before, data);
}

void nvm_free_id(const char *id)
{
    int errno_before = errno;
    nvh_heap *heap;
    char name[NVH_NAME_MAX + 1];
    int err = begin_with_id(id, &heap, name);
    if (!err) {
        struct draft *draft = take_draft(name);
        err = draft ? discard_draft(heap, draft) : nvh_remove(heap, name);
    }
    finish(err, errno_before, NULL);
}
