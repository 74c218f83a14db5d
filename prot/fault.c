/* The process's protectors, and the handler that lets a rightful store go on after its fault. */
#include "prot/protector.h"

#include <ucontext.h>

/* All under the page lock. */
static struct protector *protectors;
static struct sigaction earlier;
static bool installed;
static sigset_t blocked_for_fork;

static int fork_error;

static bool may_store(const struct protector *protector, const struct page *page, uint64_t place)
{
    uint64_t offset = place - protector->window_pages * PAGE_BYTES;
    if ((int64_t)offset >= 0 && view_is_metadata(protector->heap, offset))
        return false;
    return page->state >= PAGE_WRITER || !(page->lines >> place / LINE_SIZE % PAGE_LINES & 1);
}

/* A fault on an open page usually lost a race with whoever opened it, and is tried again. It may
 * also have another cause, such as a jump into the heap, so the tries are counted. */
static bool resolve(uintptr_t address)
{
    for (struct protector *protector = protectors; protector; protector = protector->next) {
        uint64_t place = address - (uintptr_t)protector->start;
        struct page *page = page_find(protector, place / PAGE_BYTES);
        if (!page)
            continue;
        if (page->state & PAGE_CLOSED)
            return may_store(protector, page, place) &&
                   pages_open(protector, (uint32_t)(place / PAGE_BYTES), 1) == 0;
        if (!page->retries)
            return false;
        page->retries--;
        return true;
    }
    return false;
}

/* Does what the kernel would have done with the earlier action. For the default, returning repeats
 * the fault, so that a core file shows the store itself. */
static void pass_on(const struct sigaction *action, siginfo_t *info, void *context)
{
    bool sent = info->si_code <= 0;
    if (action->sa_handler == SIG_IGN && sent)
        return;
    if (action->sa_handler == SIG_DFL || action->sa_handler == SIG_IGN) {
        sigaction(SIGSEGV, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
        if (sent)
            raise(SIGSEGV);
        return;
    }

    sigset_t mask = action->sa_mask;
    for (int number = 1; number < NSIG; number++)
        if (sigismember(&((ucontext_t *)context)->uc_sigmask, number) == 1)
            sigaddset(&mask, number);
    if (!(action->sa_flags & SA_NODEFER))
        sigaddset(&mask, SIGSEGV);
    pthread_sigmask(SIG_SETMASK, &mask, NULL);
    if (action->sa_flags & SA_SIGINFO)
        action->sa_sigaction(SIGSEGV, info, context);
    else
        action->sa_handler(SIGSEGV);
}

static void on_fault(int number, siginfo_t *info, void *context)
{
    (void)number;
    int saved = errno;
    pages_lock(NULL);
    bool resolved = info->si_code == SEGV_ACCERR && resolve((uintptr_t)info->si_addr);
    struct sigaction action = earlier;
    if (!resolved && ((unsigned)earlier.sa_flags & SA_RESETHAND))
        earlier = (struct sigaction){.sa_handler = SIG_DFL};
    pages_unlock(NULL);
    errno = saved;
    if (!resolved)
        pass_on(&action, info, context);
}

/* The handler stays for good: a later one may have kept its address to pass faults on to. */
int fault_register(struct protector *protector)
{
    errno = fork_error;
    if (errno)
        return fail_errno("cannot prepare for fork");

    struct sigaction action = {.sa_sigaction = on_fault,
                               .sa_flags = SA_SIGINFO | SA_ONSTACK | SA_RESTART};
    sigfillset(&action.sa_mask);
    sigset_t blocked;
    pages_lock(&blocked);
    int err = installed || sigaction(SIGSEGV, &action, &earlier) == 0
                  ? 0
                  : fail_errno("cannot install a handler for SIGSEGV");
    if (!err) {
        installed = true;
        protector->next = protectors;
        protectors = protector;
    }
    pages_unlock(&blocked);
    return err;
}

void fault_unregister(struct protector *protector)
{
    sigset_t blocked;
    pages_lock(&blocked);
    struct protector **link = &protectors;
    while (*link && *link != protector)
        link = &(*link)->next;
    if (*link)
        *link = protector->next;
    pages_discount(protector);
    pages_unlock(&blocked);
}

/* ---- Fork */

static void before_fork(void)
{
    sigset_t blocked;
    pages_lock(&blocked);
    blocked_for_fork = blocked;
}

static void after_fork_in_parent(void)
{
    sigset_t blocked = blocked_for_fork;
    pages_unlock(&blocked);
}

/* The pages that the parent's worker had in hand are queued anew, for the child's. */
static void queue_again(struct protector *protector)
{
    protector->queue = NO_PAGE;
    protector->idle = false;
    for (uint64_t first = 0; first < protector->pages; first += LEAF_PAGES) {
        struct page *leaf = protector->leaves[first / LEAF_PAGES];
        for (uint32_t i = 0; leaf && i < LEAF_PAGES; i++) {
            if (leaf[i].state & (PAGE_QUEUED | PAGE_CLOSING)) {
                leaf[i].state &= ~(PAGE_QUEUED | PAGE_CLOSING);
                page_queue(protector, (uint32_t)first + i, false);
            }
        }
    }
}

static void after_fork_in_child(void)
{
    for (struct protector *protector = protectors; protector; protector = protector->next)
        queue_again(protector);
    after_fork_in_parent();
}

/* Registered before the heap's own handlers, so that fork takes the page lock after the heap's
 * locks, as everyone does. */
__attribute__((constructor(101))) static void prepare_for_fork(void)
{
    fork_error = pthread_atfork(before_fork, after_fork_in_parent, after_fork_in_child);
}
