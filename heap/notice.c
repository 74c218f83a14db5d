/* Notices: a mailbox of one letter, from any process to the mount. */
#include "heap/lease.h"

#define CHECK_EVERY_MS 50
#define ANSWER_LIMIT_MS 30000

/* Waits until the mailbox is empty, or nobody is there to empty it. */
static int await_answer(struct heap *heap, uint64_t deadline)
{
    struct mailbox *mailbox = &heap->shared->mailbox;
    for (;;) {
        uint32_t answered = mailbox->answered;
        if (answered == mailbox->posted || !mailbox->watcher)
            return 0;
        int mounted = role_taken(heap, ROLE_MOUNT);
        if (mounted <= 0)
            return mounted;
        if (clock_milliseconds() > deadline)
            return fail(ETIMEDOUT, "the daemon that mounts %s does not answer", heap->path);
        word_signal(&mailbox->bell); /* here, as the sender may have died before ringing */
        word_wait(&mailbox->answered, answered, CHECK_EVERY_MS);
    }
}

int heap_notify(struct heap *heap, const struct notice *notice)
{
    int err = heap_enter(heap);
    struct mailbox *mailbox = &heap->shared->mailbox;
    if (err || !mailbox->watcher || mailbox->watcher == heap->ticket)
        return err;
    err = lock_take(&mailbox->sender);
    if (err < 0)
        return err;

    uint64_t deadline = clock_milliseconds() + ANSWER_LIMIT_MS;
    err = await_answer(heap, deadline); /* to a sender that died or gave up */
    if (!err && mailbox->answered == mailbox->posted) {
        mailbox->notice = *notice;
        mailbox->posted++;
        err = await_answer(heap, deadline);
    }
    pthread_mutex_unlock(&mailbox->sender);
    return err;
}

int heap_watch(struct heap *heap)
{
    int err = heap_enter(heap);
    if (!err)
        err = gate_enter(heap);
    if (err)
        return err;
    err = role_taken(heap, ROLE_MOUNT);
    if (err > 0)
        err = fail(EBUSY, "%s is mounted already", heap->path);
    if (!err)
        err = role_take(heap, ROLE_MOUNT);
    if (!err) {
        struct mailbox *mailbox = &heap->shared->mailbox;
        mailbox->answered = mailbox->posted;
        mailbox->watcher = heap->ticket;
        heap->watching = true;
    }
    gate_leave(heap);
    return err;
}

int heap_notice_next(struct heap *heap, struct notice *notice)
{
    struct mailbox *mailbox = &heap->shared->mailbox;
    for (;;) {
        uint32_t bell = mailbox->bell;
        if (!heap->watching)
            return -ECANCELED;
        if (mailbox->posted != mailbox->answered)
            break;
        word_wait(&mailbox->bell, bell, 0);
    }
    *notice = mailbox->notice;
    notice->name[sizeof notice->name - 1] = '\0';
    return 0;
}

void heap_notice_done(struct heap *heap)
{
    word_signal(&heap->shared->mailbox.answered);
}

void heap_unwatch(struct heap *heap)
{
    if (atomic_exchange(&heap->watching, false)) {
        heap->shared->mailbox.watcher = 0;
        word_signal(&heap->shared->mailbox.bell);
    }
}
