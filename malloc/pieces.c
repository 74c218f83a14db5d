/* Mapping, freezing, thawing and freeing the pieces. */
#include "malloc/pieces.h"

#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "heap/lock.h"
#include "malloc/directory.h"
#include "malloc/report.h"

#define ORDINARY (MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE)

/* So many empty pieces of one chunk are kept, since a new one costs a fault for each page. */
#define IDLE_LIMIT 32U

/* Nothing thaws until so long after a fork, so a child that execs copies nothing, and nor does a
 * parent that goes on forking. */
#define THAW_DELAY_MS 100U

enum state {
    ABSENT,
    SHARED,
    FROZEN, /* or in ordinary memory, for want of a file */
};

struct chunk {
    char *spare; /* while SHARED: a private mapping of the same bytes, untouched, for freezing */
    _Atomic(enum state) state;
    bool alone; /* it is all of its piece */
    bool idle;
    atomic_bool fresh;
};

static char *base;
static struct chunk *chunks;
static _Atomic uint64_t thaw_time;

/* The lock guards the chunks and all that follows. */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static sigset_t holder_signals;
static int holder_cancel_state;
static uint32_t chunk_limit, idle_count;
static pid_t owner;
static bool freeze_failed;

/* No signal handler may store to a chunk that is being copied, or fork while the lock is held. And
 * malloc is no cancellation point, though open and close are. */
static void enter(void)
{
    sigset_t all;
    sigset_t signals;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &signals);
    pthread_mutex_lock(&lock);
    holder_signals = signals;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &holder_cancel_state);
}

static void leave(void)
{
    sigset_t signals = holder_signals;
    pthread_setcancelstate(holder_cancel_state, NULL);
    pthread_mutex_unlock(&lock);
    pthread_sigmask(SIG_SETMASK, &signals, NULL);
}

static char *address_of(uint32_t chunk)
{
    return base + chunk * CHUNK_SIZE;
}

int pieces_start(char *heap_base, uint32_t reach)
{
    base = heap_base;
    owner = getpid();
    chunks = mmap(NULL, reach * sizeof *chunks, PROT_READ | PROT_WRITE, ORDINARY, -1, 0);
    return chunks == MAP_FAILED ? fail_errno("no memory for the table of chunks") : 0;
}

/* ---- Mapping */

/* Other threads see the old mapping or the new, and never a gap. */
static bool move_mapping(char *from, uint32_t first, uint32_t count)
{
    size_t length = count * CHUNK_SIZE;
    return mremap(from, length, length, MREMAP_MAYMOVE | MREMAP_FIXED, address_of(first)) !=
           MAP_FAILED;
}

static void set_idle(struct chunk *chunk, bool idle)
{
    idle_count += (uint32_t)idle - (uint32_t)chunk->idle;
    chunk->idle = idle;
}

/* If unmapping fails the spare only keeps its file for longer. */
static void set_state(uint32_t number, enum state state, char *spare)
{
    struct chunk *chunk = &chunks[number];
    if (chunk->spare)
        (void)munmap(chunk->spare, CHUNK_SIZE);
    chunk->spare = spare;
    chunk->state = state;
    set_idle(chunk, false);
    chunk_limit = number < chunk_limit ? chunk_limit : number + 1;
}

/* A child made without the fork handlers must not share the parent's blocks, so it gets none. */
static bool map_piece(int fd, uint32_t first, uint32_t count)
{
    size_t length = count * CHUNK_SIZE;
    char *spare = mmap(NULL, length, PROT_NONE, MAP_PRIVATE | MAP_NORESERVE, fd, 0);
    if (spare == MAP_FAILED)
        return false;
    char *shared = mmap(NULL, length, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (shared == MAP_FAILED || madvise(shared, length, MADV_DONTFORK) ||
        !move_mapping(shared, first, count)) {
        if (shared != MAP_FAILED)
            (void)munmap(shared, length);
        (void)munmap(spare, length);
        return false;
    }
    for (uint32_t i = 0; i < count; i++) {
        set_state(first + i, SHARED, spare + i * CHUNK_SIZE);
        chunks[first + i].alone = count == 1;
    }
    return true;
}

static bool map_ordinary(uint32_t first, uint32_t count, enum state state)
{
    int protection = state == ABSENT ? PROT_READ : PROT_READ | PROT_WRITE;
    if (mmap(address_of(first), count * CHUNK_SIZE, protection,
             MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) == MAP_FAILED)
        return false;
    for (uint32_t i = 0; i < count; i++)
        set_state(first + i, state, NULL);
    return true;
}

/* ---- Supplying chunks */

static bool drop_idle(void)
{
    uint32_t before = idle_count;
    for (uint32_t chunk = 0; idle_count && chunk < chunk_limit; chunk++)
        if (chunks[chunk].idle)
            (void)map_ordinary(chunk, 1, ABSENT);
    return idle_count < before;
}

bool pieces_trim(void)
{
    enter();
    bool dropped = drop_idle();
    leave();
    return dropped;
}

/* A program that has used up its descriptors, changed its root or given up its rights is not out of
 * memory, and would not survive being told so. */
static bool do_without_file(uint32_t first, uint32_t count, int err)
{
    static bool warned;
    if (!warned)
        report("cannot make a file in %s (%s); using ordinary memory until that works again",
               directory_path(), strerrordesc_np(-err));
    warned = true;
    return map_ordinary(first, count, FROZEN);
}

static bool add_piece(uint32_t first, uint32_t count)
{
    int fd = directory_make_file(count * CHUNK_SIZE);
    if (fd == -ENOSPC && drop_idle())
        fd = directory_make_file(count * CHUNK_SIZE);
    if (fd < 0)
        return fd != -ENOSPC && do_without_file(first, count, fd);
    bool mapped = map_piece(fd, first, count);
    (void)close(fd);
    return mapped;
}

/* Several chunks are taken at once only for a new huge block. */
static int take(uint32_t first, uint32_t count)
{
    enter();
    struct chunk *chunk = &chunks[first];
    bool fresh = count > 1 || chunk->state == ABSENT;
    bool taken = !fresh || add_piece(first, count);
    chunk->fresh = fresh;
    set_idle(chunk, false);
    leave();
    return taken ? 0 : fail(ENOSPC, "no room for another piece");
}

/* A chunk that cannot be unmapped stays as it is, and is used again. */
static void give_back(uint32_t first, uint32_t count)
{
    enter();
    for (uint32_t number = first; number < first + count; number++) {
        struct chunk *chunk = &chunks[number];
        if (chunk->state == SHARED && chunk->alone && idle_count < IDLE_LIMIT)
            set_idle(chunk, true);
        else if (chunk->state != ABSENT)
            (void)map_ordinary(number, 1, ABSENT);
    }
    leave();
}

const struct chunk_supply pieces_supply = {take, give_back};

bool pieces_are_fresh(uint64_t offset)
{
    return chunks[offset / CHUNK_SIZE].fresh;
}

/* ---- Freezing */

/* The spare shows every store made through the shared mapping up to the instant that it replaces
 * it, so other threads need not stop. If it were locked, making it writable would copy it early. */
static bool freeze(uint32_t number)
{
    struct chunk *chunk = &chunks[number];
    if (munlock(chunk->spare, CHUNK_SIZE) ||
        mprotect(chunk->spare, CHUNK_SIZE, PROT_READ | PROT_WRITE) ||
        !move_mapping(chunk->spare, number, 1))
        return false;
    chunk->spare = NULL;
    chunk->state = FROZEN;
    return true;
}

/* An idle piece stays the parent's, as it is. */
void pieces_before_fork(void)
{
    enter();
    freeze_failed = false;
    for (uint32_t chunk = 0; chunk < chunk_limit; chunk++)
        if (chunks[chunk].state == SHARED && !chunks[chunk].idle && !freeze(chunk))
            freeze_failed = true;
}

void pieces_after_fork(bool in_child)
{
    if (in_child) {
        owner = getpid();
        (void)drop_idle();
        if (freeze_failed || idle_count) {
            report("cannot give a forked child its memory; is vm.max_map_count used up?");
            _exit(EXIT_CANNOT_RUN);
        }
    }
    thaw_time = clock_milliseconds() + THAW_DELAY_MS;
    leave();
}

/* ---- Thawing */

/* A store between the copy and the new mapping would be lost. So there must be no other thread,
 * which the links of a directory count, and this one's stack must lie elsewhere. */
static bool nobody_can_store(uint32_t chunk)
{
    struct stat tasks;
    uintptr_t stack = (uintptr_t)__builtin_frame_address(0);
    return stack - (uintptr_t)address_of(chunk - 1) >= 3 * CHUNK_SIZE && getpid() == owner &&
           stat("/proc/self/task", &tasks) == 0 && tasks.st_nlink == 2 + 1;
}

/* Blocks of zeros are left unwritten. */
static bool copy_chunk(int fd, const char *bytes)
{
    static const char zeros[BLOCK_SIZE];
    for (size_t at = 0; at < CHUNK_SIZE; at += BLOCK_SIZE) {
        size_t start = at;
        while (at < CHUNK_SIZE && memcmp(bytes + at, zeros, BLOCK_SIZE) != 0)
            at += BLOCK_SIZE;
        if (at > start &&
            pwrite(fd, bytes + start, at - start, (off_t)start) != (ssize_t)(at - start))
            return false;
    }
    return true;
}

/* The program may have made a guard page of a block. Before Linux 5.14 there is no telling. */
static bool is_readable(uint32_t chunk)
{
    return madvise(address_of(chunk), CHUNK_SIZE, MADV_POPULATE_READ) == 0;
}

static bool thaw(uint32_t chunk)
{
    int fd = nobody_can_store(chunk) && is_readable(chunk) ? directory_make_file(CHUNK_SIZE) : -1;
    if (fd < 0)
        return false;
    bool thawed = copy_chunk(fd, address_of(chunk)) && map_piece(fd, chunk, 1);
    (void)close(fd);
    return thawed;
}

void pieces_thaw(uint64_t offset)
{
    uint32_t chunk = (uint32_t)(offset / CHUNK_SIZE);
    if (chunks[chunk].state != FROZEN || clock_milliseconds() < thaw_time)
        return;
    enter();
    if (chunks[chunk].state == FROZEN && !thaw(chunk))
        thaw_time = clock_milliseconds() + THAW_DELAY_MS;
    leave();
}
