/* The heap's address range: the window, then the chunk file, and for a reader the chunk file once
 * more, writable, to finish the commits of the dead. */
#include "heap/space.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "heap/files.h"
#include "heap/log.h"
#include "heap/window.h"

#define RESERVED (MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE)

/* For each side of the base. ThreadSanitizer leaves a program little address space. */
#ifdef __SANITIZE_THREAD__
#define DEFAULT_SIDE (UINT64_C(16) << 30)
#else
#define DEFAULT_SIDE (UINT64_C(2) << 40)
#endif

/* Each so many open heaps halve what the next one asks for, down to the floor. */
#define HEAPS_PER_HALVING 4U
#define MOST_HALVINGS 8U

int space_shared_flags(const struct heap *heap)
{
    return heap->dax ? MAP_SHARED_VALIDATE | MAP_SYNC : MAP_SHARED;
}

int space_file_chunks(const struct heap *heap, uint32_t *count)
{
    uint64_t size = 0;
    int err = heap->chunks < 0 ? 0 : file_size(heap->chunks, &size);
    uint64_t chunks =
        heap->media.scratch ? round_up(size, CHUNK_SIZE) / CHUNK_SIZE : size / CHUNK_SIZE;
    *count = chunks > MAX_CHUNKS ? MAX_CHUNKS : chunks ? (uint32_t)chunks : 1;
    return err;
}

static int parse_side(const char *text, uint64_t *side)
{
    char *end;
    errno = 0;
    unsigned long long gibibytes = strtoull(text, &end, 10);
    if (errno || *end || !gibibytes || gibibytes > HEAP_MAX_SIZE >> 30)
        return fail(EINVAL,
                    "NVHEAP_ADDRESS_SPACE is \"%s\"; it must be a number of GiB from 1 to %zu",
                    text, (size_t)(HEAP_MAX_SIZE >> 30));
    *side = gibibytes << 30;
    return 0;
}

static int choose_side(uint64_t file, unsigned others, uint64_t *side)
{
    const char *text = secure_getenv("NVHEAP_ADDRESS_SPACE");
    if (text && *text)
        return parse_side(text, side);

    unsigned halvings = others / HEAPS_PER_HALVING;
    *side = DEFAULT_SIDE >> smaller(halvings, MOST_HALVINGS);
    if (*side < 2 * file)
        *side = smaller(2 * file, HEAP_MAX_SIZE);

    struct rlimit limit;
    if (getrlimit(RLIMIT_AS, &limit))
        return fail_errno("cannot read the limit on address space");
    if (limit.rlim_cur != RLIM_INFINITY && *side > limit.rlim_cur / 4 / (others + 1))
        *side = limit.rlim_cur / 4 / (others + 1);
    return 0;
}

static int reserve_range(struct heap *heap, unsigned others)
{
    uint32_t chunks;
    uint64_t side;
    int err = space_file_chunks(heap, &chunks);
    if (!err)
        err = choose_side(chunks * CHUNK_SIZE, others, &side);
    if (err)
        return err;

    for (uint64_t wanted = side / CHUNK_SIZE;; wanted /= 2) {
        heap->reach = wanted > chunks ? (uint32_t)wanted : chunks;
        heap->window_size = heap->supply ? 0 : wanted * CHUNK_SIZE;
        heap->range_size =
            heap->window_size + heap->reach * CHUNK_SIZE * (heap->writable ? 1 : 2) + CHUNK_SIZE;
        void *range = mmap(NULL, heap->range_size, PROT_NONE, RESERVED, -1, 0);
        if (range != MAP_FAILED) {
            heap->range = range;
            heap->base = (char *)range + -(uintptr_t)range % CHUNK_SIZE + heap->window_size;
            return 0;
        }
        if (!wanted)
            return fail_errno("cannot reserve %zu MiB of address space for the heap",
                              heap->range_size >> 20);
    }
}

static int map_chunks(struct heap *heap, char *address, int protection)
{
    size_t length = heap->reach * CHUNK_SIZE;
    if (mmap(address, length, protection, MAP_FIXED | space_shared_flags(heap), heap->chunks, 0) ==
        MAP_FAILED)
        return fail_errno("cannot map the heap's chunk file");
    (void)madvise(address, length, MADV_DONTDUMP); /* a core file would be terabytes long */
    return 0;
}

/* A reader that cannot write the files never stores, so its second mapping stays unused. */
static int map_shared(struct heap *heap)
{
    if (heap->writable) {
        heap->store_base = heap->base;
        return map_chunks(heap, heap->base, PROT_READ | PROT_WRITE);
    }
    heap->store_base = heap->base + heap->reach * CHUNK_SIZE;
    int err = map_chunks(heap, heap->base, PROT_READ);
    return err || !heap->files_writable
               ? err
               : map_chunks(heap, heap->store_base, PROT_READ | PROT_WRITE);
}

/* Zeros, with as much of the file over them as there is. */
static int map_private(char *address, uint64_t length, int fd)
{
    uint64_t size = 0;
    int err = fd < 0 ? 0 : file_size(fd, &size);
    if (err)
        return err;
    int protection = PROT_READ | PROT_WRITE;
    if (mmap(address, length, protection, MAP_FIXED | RESERVED, -1, 0) == MAP_FAILED ||
        (size && mmap(address, smaller(size, length), protection,
                      MAP_FIXED | MAP_PRIVATE | MAP_NORESERVE, fd, 0) == MAP_FAILED))
        return fail_errno("cannot map a private copy of the heap");
    return 0;
}

static int map_log(struct heap *heap)
{
    bool scratch = heap->media.scratch || heap->supply;
    void *log =
        scratch ? mmap(NULL, LOG_SIZE, PROT_NONE, RESERVED, -1, 0)
                : mmap(NULL, LOG_SIZE, heap->files_writable ? PROT_READ | PROT_WRITE : PROT_READ,
                       space_shared_flags(heap), heap->log_file, 0);
    if (log == MAP_FAILED)
        return fail_errno("cannot map the heap's log");
    heap->log = log;

    /* Reading ahead would cache the log in large pieces, and a commit would write a whole one. */
    (void)madvise(log, LOG_SIZE, MADV_RANDOM);
    return scratch ? map_private(log, LOG_SIZE, heap->log_file) : 0;
}

/* The kernel grants MAP_SYNC only where a flushed store is durable. */
static bool is_dax(int fd)
{
    void *page =
        mmap(NULL, BLOCK_SIZE, PROT_READ | PROT_WRITE, MAP_SHARED_VALIDATE | MAP_SYNC, fd, 0);
    return page != MAP_FAILED && munmap(page, BLOCK_SIZE) == 0;
}

static size_t held_bytes(const struct heap *heap)
{
    return heap->reach * sizeof(struct held_chunk *);
}

int space_create(struct heap *heap, unsigned others)
{
    heap->dax = heap->files_writable && is_dax(heap->chunks);
    int err = reserve_range(heap, others);
    if (!err && !heap->media.scratch && !heap->supply)
        err = map_shared(heap);
    if (!err)
        err = map_log(heap);
    if (err)
        return err;

    void *held = mmap(NULL, held_bytes(heap), PROT_READ | PROT_WRITE, RESERVED, -1, 0);
    if (held == MAP_FAILED)
        return fail_errno("no memory for the heap's chunk table");
    heap->held = held;
    return 0;
}

void space_destroy(struct heap *heap)
{
    if (heap->held)
        (void)munmap(heap->held, held_bytes(heap));
    if (heap->log)
        (void)munmap(heap->log, LOG_SIZE);
    if (heap->store_view)
        (void)munmap(heap->store_view, heap->reach * CHUNK_SIZE);
    if (heap->range)
        (void)munmap(heap->range, heap->range_size);
}

int space_private_view(struct heap *heap)
{
    heap->private_chunks = heap->shared->chunk_count;
    heap->private_view = true;
    heap->store_base = heap->base;
    return map_private(heap->base, heap->reach * CHUNK_SIZE, heap->chunks);
}

int space_protect_view(struct heap *heap)
{
    if (heap->writable)
        return 0;
    heap->store_base = heap->base + heap->reach * CHUNK_SIZE;
    if (mprotect(heap->base, heap->reach * CHUNK_SIZE, PROT_READ))
        return fail_errno("cannot protect the heap");
    return 0;
}

int space_share_view(struct heap *heap)
{
    int err = map_chunks(heap, heap->base, PROT_READ);
    if (err)
        return err;
    heap->private_view = false;
    return window_share(heap);
}

/* A shared mapping loses nothing by this, and if it fails the pages only stay. */
void heap_shed_pages(struct heap *heap)
{
    if (heap->private_view)
        return;
    (void)madvise(heap->base, chunk_count(heap) * CHUNK_SIZE, MADV_DONTNEED);
    (void)madvise(heap->log, LOG_SIZE, MADV_DONTNEED);
}

/* At the limit on mappings even a replacement is refused, until one has gone. */
int space_reserve_again(void *address, size_t length)
{
    if (mmap(address, length, PROT_NONE, MAP_FIXED | RESERVED, -1, 0) != MAP_FAILED)
        return 0;
    if (munmap(address, length) ||
        mmap(address, length, PROT_NONE, MAP_FIXED_NOREPLACE | RESERVED, -1, 0) == MAP_FAILED)
        return -1;
    return 0;
}
