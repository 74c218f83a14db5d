/* Allocating and freeing in the transient heap, behind gates that a fork can close. */
#include "malloc/blocks.h"

#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "heap/change.h"
#include "heap/media.h"
#include "malloc/pieces.h"
#include "malloc/report.h"

#define GATES 64U

static struct heap *heap;
static char *base;
static uint64_t length;

/* A thread holds its gate during a call. */
static struct {
    _Alignas(LINE_SIZE) pthread_mutex_t lock;
} gates[GATES];

static _Thread_local struct {
    volatile bool inside; /* a signal handler may read it */
    unsigned gate;
    int saved_errno;
} thread;

int blocks_start(void)
{
    struct heap *opened;
    uint32_t reach;
    int err = heap_open_transient(&pieces_supply, &opened, &reach);
    if (!err)
        err = pieces_start(heap_base(opened), reach);
    if (err)
        return err;
    for (unsigned gate = 0; gate < GATES; gate++)
        gates[gate].lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    base = heap_base(opened);
    length = reach * CHUNK_SIZE;
    heap = opened;
    return 0;
}

bool blocks_available(void)
{
    return heap && !thread.inside;
}

bool blocks_contain(const void *pointer)
{
    return (uintptr_t)pointer - (uintptr_t)base < length;
}

static void enter(void)
{
    thread.inside = true;
    thread.saved_errno = errno;
    if (!thread.gate)
        thread.gate = thread_number() + 1;
    pthread_mutex_lock(&gates[thread.gate % GATES].lock);
}

static void leave(void)
{
    pthread_mutex_unlock(&gates[thread.gate % GATES].lock);
    errno = thread.saved_errno;
    thread.inside = false;
}

void blocks_lock(void)
{
    thread.inside = true;
    for (unsigned gate = 0; gate < GATES; gate++)
        pthread_mutex_lock(&gates[gate].lock);
}

void blocks_unlock(void)
{
    for (unsigned gate = 0; gate < GATES; gate++)
        pthread_mutex_unlock(&gates[gate].lock);
    thread.inside = false;
}

/* Blocks start on a line. For more than that, the pointer lies some way into a longer one. */
void *block_allocate(size_t size, size_t alignment, bool zeroed)
{
    size_t slack = alignment > LINE_SIZE ? alignment - LINE_SIZE : 0;
    if (size >= length || slack >= length - size)
        return NULL;

    enter();
    uint64_t offset;
    struct change change;
    change_begin(&change, heap);
    change_allocate(&change, KIND_ANONYMOUS, (size ? size : 1) + slack, &offset);
    int err = change_commit(&change, COMMIT_DEFERRED);
    if (!err && size + slack <= LARGE_MAX)
        pieces_thaw(offset);
    leave();
    if (err)
        return NULL;

    char *pointer = base + offset;
    pointer += -(uintptr_t)pointer & (alignment - 1);
    if (zeroed && !(size > LARGE_MAX && pieces_are_fresh(offset)))
        memset(pointer, 0, size);
    return pointer;
}

/* The gate is left first, as a handler of SIGABRT may allocate. */
__attribute__((noreturn, cold)) static void refuse(const void *pointer, int err)
{
    leave();
    if (err == -EUCLEAN)
        report("the header of the block at %p is damaged: the program wrote outside a block",
               pointer);
    else
        report("%p is not an allocated block: it was freed already, or never was one", pointer);
    abort();
}

/* A pointer inside a block is good only if block_allocate could have rounded up to it. */
static struct block find(const void *pointer)
{
    struct block block;
    uint64_t offset = (uint64_t)((const char *)pointer - base);
    uintptr_t alignment = (uintptr_t)pointer & -(uintptr_t)pointer;
    int err = alignment < LINE_SIZE ? -EINVAL : heap_find(heap, offset, &block);
    if (err || offset - block.offset >= alignment)
        refuse(pointer, err);
    return block;
}

static int free_at(uint64_t offset)
{
    struct change change;
    change_begin(&change, heap);
    change_free(&change, KIND_ANONYMOUS, offset);
    return change_commit(&change, COMMIT_DURABLE); /* which also gives empty chunks back */
}

void block_free(void *pointer)
{
    enter();
    int err = free_at((uint64_t)((char *)pointer - base));
    if (err)
        err = free_at(find(pointer).offset);
    if (err)
        refuse(pointer, err);
    leave();
}

size_t block_usable_size(void *pointer)
{
    enter();
    struct block block = find(pointer);
    leave();
    return (size_t)(base + block.offset + block.size - (char *)pointer);
}

bool blocks_trim(void)
{
    enter();
    (void)heap_trim(heap); /* what it cannot give back is still there to be used */
    bool trimmed = pieces_trim();
    leave();
    return trimmed;
}
