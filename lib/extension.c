/* The state that the modules above the library keep with a handle. */
#include <pthread.h>

#include "lib/handle.h"

/* One lock for all handles. A state is entered only once whole, so a forked child just resets it.
 */
static pthread_mutex_t lock = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
static pthread_once_t fork_once = PTHREAD_ONCE_INIT;
static int fork_error;

static void reset_lock(void)
{
    lock = (pthread_mutex_t)PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
}

static void handle_fork(void)
{
    fork_error = pthread_atfork(NULL, NULL, reset_lock);
}

int handle_extend(nvh_heap *handle, enum extension_slot slot, const struct extension_type *type)
{
    errno = pthread_once(&fork_once, handle_fork);
    if (errno || (errno = fork_error))
        return fail_errno("cannot prepare for fork");
    int err = handle_enter(handle);
    if (err)
        return err;

    struct extension *extension = &handle->extensions[slot];
    uint64_t ticket = heap_ticket(handle->heap);
    pthread_mutex_lock(&lock);
    if (extension->ticket != ticket) {
        void *state = NULL;
        err = type->open(handle, extension->state, &state);
        if (!err) {
            extension->type = type;
            extension->state = state;
            extension->ticket = ticket;
            if (type->drain)
                handle->defers = true;
        }
    }
    pthread_mutex_unlock(&lock);
    return err;
}

void handle_drain_extensions(nvh_heap *handle, bool closing)
{
    for (struct extension *extension = handle->extensions;
         extension < handle->extensions + EXTENSION_COUNT; extension++) {
        uint64_t ticket = extension->ticket;
        if (ticket && ticket == heap_ticket(handle->heap) && extension->state &&
            extension->type->drain)
            extension->type->drain(extension->state, closing);
    }
}

/* Deferred work may use any module, so all of it is done before the first closes. */
int handle_close_extensions(nvh_heap *handle)
{
    handle_drain_extensions(handle, true);
    int result = 0;
    for (struct extension *extension = handle->extensions;
         extension < handle->extensions + EXTENSION_COUNT; extension++) {
        if (!extension->state)
            continue;
        int err = extension->type->close(handle, extension->state,
                                         extension->ticket != heap_ticket(handle->heap));
        extension->state = NULL;
        result = result ? result : err;
    }
    return result;
}
