/* The media layer. Every write that must last, and every sync and fence, goes through here, so a
 * test can watch them, make them fail or leave them out. */
#ifndef HEAP_MEDIA_H
#define HEAP_MEDIA_H

#include <stdatomic.h>
#include <string.h>

#include "heap/format.h"

/* A file is a backing file's number, or one of these. */
#define MEDIA_CHUNKS UINT64_MAX
#define MEDIA_LOG (UINT64_MAX - 1)
#define MEDIA_SUPERBLOCK (UINT64_MAX - 2)
#define MEDIA_OBJECTS (UINT64_MAX - 3)
#define MEDIA_DIRECTORY (UINT64_MAX - 4)
#define MEDIA_PARENT (UINT64_MAX - 5)
#define MEDIA_FILE_SYSTEM (UINT64_MAX - 6)

enum media_operation {
    MEDIA_WRITE,
    MEDIA_STORE, /* through a mapping */
    MEDIA_RESIZE,
    MEDIA_ALLOCATE, /* any fallocate */
    MEDIA_SYNC,     /* a length of 0 is the whole file */
    MEDIA_FLUSH,
    MEDIA_FENCE,
};

struct media_event {
    enum media_operation operation;
    const char *site; /* what a sync, flush or fence is for */
    uint64_t file, offset, length;
};

/* Called before each operation, if set. It returns 0 to let it happen, 1 to leave out a sync, flush
 * or fence, or a negative errno to fail a system call. */
extern int (*media_observer)(const struct media_event *event);

#define MEDIA_COUNTERS 16

struct media {
    _Atomic(enum log_mode) mode;
    bool scratch;             /* files are left alone */
    atomic_int *failure;      /* shared: the errno of the first failed sync */
    _Atomic uint64_t latency; /* nanoseconds added to each sync and fence */
    struct media_counters {
        _Alignas(LINE_SIZE) _Atomic uint64_t commits;
        _Atomic uint64_t syncs, fences;
    } counters[MEDIA_COUNTERS];
};

/* A small number that differs between this process's threads. */
extern _Thread_local unsigned thread_number_plus_one;
unsigned thread_number_assign(void);

static inline unsigned thread_number(void)
{
    unsigned number = thread_number_plus_one;
    return (number ? number : thread_number_assign()) - 1;
}

/* For counts on hot paths. Threads that share a counter may lose a few. */
static inline void media_count(_Atomic uint64_t *counter)
{
    atomic_store_explicit(counter, atomic_load_explicit(counter, memory_order_relaxed) + 1,
                          memory_order_relaxed);
}

static inline struct media_counters *media_counters(struct media *media)
{
    return &media->counters[thread_number() % MEDIA_COUNTERS];
}

static inline bool media_is_pmem(const struct media *media)
{
    enum log_mode mode = media->mode;
    return mode == LOG_PMEM || mode == LOG_PMEM_EMULATED;
}

/* Fails if a sync has. The kernel may have dropped the pages, so no later one can vouch for them.
 */
int media_check(const struct media *media);

/* Stops the heap as a failed sync does. Returns `err`. */
int media_stop(struct media *media, int err);

int media_write(struct media *media, uint64_t file, int fd, const void *bytes, size_t length,
                uint64_t offset);
int media_resize(struct media *media, uint64_t file, int fd, uint64_t size);

/* fallocate(2). EOPNOTSUPP if the file system cannot. */
int media_allocate(struct media *media, uint64_t file, int fd, int mode, uint64_t offset,
                   uint64_t length);

/* ENOSPC if the file system plainly lacks so many bytes. A reservation that is bound to fail would
 * first fill the disk, for everyone. */
int media_check_room(struct media *media, int fd, uint64_t length);

/* Gives a range its disk space, where the file system can, and extends the file over it. */
int media_reserve(struct media *media, uint64_t file, int fd, uint64_t offset, uint64_t length);

/* Copies to `address`, where `offset` of the file is mapped. An aligned word is stored atomically.
 */
static inline void media_store(uint64_t file, uint64_t offset, void *address, const void *bytes,
                               size_t length)
{
    if (media_observer)
        media_observer(&(struct media_event){MEDIA_STORE, NULL, file, offset, length});
    if (length == sizeof(uint64_t) && offset % sizeof(uint64_t) == 0) {
        uint64_t word;
        memcpy(&word, bytes, sizeof word);
        atomic_store_explicit((_Atomic uint64_t *)address, word, memory_order_release);
    } else {
        memcpy(address, bytes, length);
    }
}

/* Changes the bits under `mask` in the checked word at `position` of the chunk file, mapped at
 * `base`. A damaged word stays as it is. */
void media_update_word(char *base, uint64_t seed, uint64_t position, uint32_t mask, uint32_t bits);

/* Syncs a file or directory, in any mode. */
int media_sync(struct media *media, const char *site, uint64_t file, int fd);

/* For pmem: starts writing lines back, and waits for this thread's. */
void media_flush(const char *site, uint64_t file, uint64_t offset, const void *address,
                 size_t length);
void media_fence(struct media *media, const char *site);

/* For pmem: media_store and media_flush of whole lines, past the cache. */
void media_stream(const char *site, uint64_t file, uint64_t offset, void *address,
                  const void *lines, size_t length);

/* Makes a mapped range durable in the way of the mode. */
int media_persist(struct media *media, const char *site, uint64_t file, uint64_t offset,
                  void *address, size_t length);

#endif
