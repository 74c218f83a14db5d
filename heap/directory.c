/* Recognising a heap directory, and opening its files. */
#include "heap/directory.h"

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "heap/files.h"
#include "heap/lease.h"
#include "heap/window.h"

int heap_trouble(struct heap *heap, unsigned trouble)
{
    const char *cause = NULL;
    if (trouble == TROUBLE_LOG_LOST)
        cause = "its log is missing or damaged";
    else if (trouble == TROUBLE_LOG_RECORD)
        cause = "a record in its log is damaged";
    else if (trouble == TROUBLE_WEAK_MODE)
        cause = "it was left open at a reboot, in a durability mode that does not survive one";
    else if (trouble == TROUBLE_CHUNKS)
        cause = "its chunk file is missing or cut short";
    else if (trouble == TROUBLE_REPAIRING)
        cause = "a repair of it was interrupted";
    heap->trouble |= trouble;
    if (!cause || heap->options.flags & HEAP_SALVAGE)
        return 0;
    return fail(EUCLEAN, "cannot open %s: %s; run nvheap-fsck -y on it", heap->path, cause);
}

/* Returns 1, 0 or an error. */
static int exists(const struct heap *heap, const char *name)
{
    struct stat status;
    if (!fstatat(heap->directory, name, &status, AT_SYMLINK_NOFOLLOW))
        return 1;
    return errno == ENOENT ? 0 : fail_errno("cannot examine %s/%s", heap->path, name);
}

/* What cannot be read is left as zeros, for the other copy to make up for. */
static int read_superblock(const struct heap *heap, const char *name, off_t offset,
                           struct superblock *superblock)
{
    memset(superblock, 0, sizeof *superblock);
    int fd = file_open(heap, name, O_RDONLY);
    if (fd < 0)
        return file_is_absent(fd) ? 0 : fd;
    if (pread(fd, superblock, sizeof *superblock, offset) < 0)
        memset(superblock, 0, sizeof *superblock);
    file_close(&fd);
    return 0;
}

static int check_version(const struct heap *heap, const struct superblock *superblock)
{
    if (!superblock_valid(superblock))
        return 0;
    if (superblock->version != FORMAT_VERSION)
        return fail(ENOTSUP,
                    "%s has format version %u, and this nvheap knows only version %u; it needs a "
                    "newer nvheap",
                    heap->path, superblock->version, FORMAT_VERSION);
    if (superblock->incompatible)
        return fail(ENOTSUP, "%s uses features (%#zx) of a newer format; it needs a newer nvheap",
                    heap->path, (size_t)superblock->incompatible);
    if (superblock->read_only && heap->writable)
        return fail(ENOTSUP,
                    "%s uses features (%#zx) of a newer format, which this nvheap can only read",
                    heap->path, (size_t)superblock->read_only);
    return 0;
}

static int read_superblocks(const struct heap *heap, struct superblock *first,
                            struct superblock *copy)
{
    int err = read_superblock(heap, SUPERBLOCK_FILE, 0, first);
    if (!err)
        err = read_superblock(heap, CHUNKS_FILE, SUPERBLOCK_COPY_OFFSET, copy);
    if (!err)
        err = check_version(heap, first);
    return err ? err : check_version(heap, copy);
}

/* A superblock made by this version would hide from everyone that the heap is a newer one. */
static int refuse_if_marked_newer(const struct heap *heap)
{
    int result = exists(heap, FEATURES_FILE);
    if (result <= 0)
        return result;
    return fail(ENOTSUP,
                "%s has lost both superblocks, and is in a newer format; repair it with a newer "
                "nvheap",
                heap->path);
}

static bool has_magic(const struct superblock *superblock)
{
    return memcmp(superblock->magic, SUPERBLOCK_MAGIC, sizeof superblock->magic) == 0;
}

static int is_foreign(const char *name, void *unused)
{
    (void)unused;
    return strcmp(name, "lost+found") != 0;
}

enum finding { FOUND_HEAP, FOUND_NOTHING, FOUND_NO_SUPERBLOCK };

/* With both superblocks gone, it takes all the other files to show that this was a heap. */
static int examine_without_superblock(struct heap *heap)
{
    static const char *const names[] = {CHUNKS_FILE, LOG_FILE, OBJECTS_DIRECTORY, SHARED_FILE};
    if (heap->options.superblock)
        return FOUND_NO_SUPERBLOCK; /* the caller has seen proof */
    int result = 1;
    for (size_t i = 0; result > 0 && i < sizeof names / sizeof *names; i++)
        result = exists(heap, names[i]);
    if (result)
        return result < 0 ? result : FOUND_NO_SUPERBLOCK;
    result = directory_visit(heap->directory, ".", is_foreign, NULL);
    if (result > 0)
        return fail(EINVAL, "%s is not a heap: it is a directory with other files in it",
                    heap->path);
    return result < 0 ? result : FOUND_NOTHING;
}

/* Of two valid superblocks that differ, the one that lies with the data is believed. */
static int examine(struct heap *heap)
{
    int result = exists(heap, CREATING_FILE);
    if (result)
        return result < 0 ? result : FOUND_NOTHING;

    struct superblock first;
    struct superblock copy;
    result = read_superblocks(heap, &first, &copy);
    if (result)
        return result;

    if (!superblock_valid(&first) && !superblock_valid(&copy)) {
        if ((result = refuse_if_marked_newer(heap)))
            return result;
        return has_magic(&first) || has_magic(&copy) ? FOUND_NO_SUPERBLOCK
                                                     : examine_without_superblock(heap);
    }
    heap->superblock = superblock_valid(&copy) ? copy : first;
    if (memcmp(&first, &heap->superblock, sizeof first) != 0)
        heap->trouble |= TROUBLE_SUPERBLOCK;
    if (!superblock_valid(&copy))
        heap->trouble |= TROUBLE_SUPERBLOCK_COPY;
    return FOUND_HEAP;
}

static int refuse_if_mapped(uint64_t file, void *argument)
{
    struct heap *heap = argument;
    if (backing_busy(heap, file) > 0)
        return fail(EBUSY, "%s is in use: a process still maps one of its objects", heap->path);
    return 0;
}

static int start_empty(struct heap *heap)
{
    int err = role_taken(heap, ROLE_USER);
    if (err > 0)
        return fail(EBUSY, "%s is in use, so it cannot be emptied", heap->path);
    if (!err)
        err = backing_visit(heap->directory, refuse_if_mapped, heap);
    heap->trouble = 0;
    return err ? err : directory_create(heap);
}

static int find_or_make(struct heap *heap)
{
    unsigned flags = heap->options.flags;
    int finding = examine(heap);
    if (finding < 0)
        return finding;
    bool may_write = heap->writable && !heap->media.scratch;
    if (may_write && flags & HEAP_CREATE && (finding == FOUND_NOTHING || flags & HEAP_EMPTY))
        return start_empty(heap);
    if (finding == FOUND_HEAP)
        return 0;

    if (finding == FOUND_NOTHING) {
        if (exists(heap, CREATING_FILE) <= 0)
            return fail(ENOENT, "%s is not a heap: it is an empty directory", heap->path);
        return may_write ? start_empty(heap)
                         : fail(ENOENT,
                                "%s is not a heap yet: making it was interrupted, and the next "
                                "writer will finish that",
                                heap->path);
    }
    if (!(flags & HEAP_SALVAGE) || !heap->options.superblock)
        return fail(
            EUCLEAN,
            "cannot open %s: both copies of its superblock are damaged; run nvheap-fsck -y on it",
            heap->path);
    heap->superblock = *heap->options.superblock;
    heap->trouble |= TROUBLE_SUPERBLOCK | TROUBLE_SUPERBLOCK_COPY;
    return 0;
}

static int open_sized(struct heap *heap, const char *name, uint64_t least, unsigned trouble,
                      int *fd)
{
    *fd = file_open(heap, name, heap->files_writable ? O_RDWR : O_RDONLY);
    if (*fd < 0)
        return file_is_absent(*fd) ? heap_trouble(heap, trouble) : *fd;
    uint64_t size = 0;
    int err = file_size(*fd, &size);
    return !err && size < least ? heap_trouble(heap, trouble) : err;
}

static int open_main_files(struct heap *heap, bool writable)
{
    heap->files_writable = writable;
    file_close(&heap->chunks);
    file_close(&heap->checkpoint_chunks);
    file_close(&heap->log_file);
    int err = open_sized(heap, CHUNKS_FILE, CHUNK_SIZE, TROUBLE_CHUNKS, &heap->chunks);
    if (!err && writable)
        err = open_sized(heap, CHUNKS_FILE, 0, TROUBLE_CHUNKS, &heap->checkpoint_chunks);
    return err ? err : open_sized(heap, LOG_FILE, LOG_SIZE, TROUBLE_LOG_LOST, &heap->log_file);
}

/* Tools that copy only files drop it while it is empty. */
static int open_objects(struct heap *heap)
{
    if (heap->writable && !heap->media.scratch &&
        mkdirat(heap->directory, OBJECTS_DIRECTORY, 0700) && errno != EEXIST)
        return fail_errno("cannot make %s/%s", heap->path, OBJECTS_DIRECTORY);
    heap->objects = openat(heap->directory, OBJECTS_DIRECTORY, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (heap->objects < 0 && (errno == ENOENT || errno == ENOTDIR) &&
        (!heap->writable || heap->media.scratch))
        return 0;
    if (heap->objects >= 0)
        heap->standby = fcntl(heap->objects, F_DUPFD_CLOEXEC, 0);
    return heap->standby < 0 ? fail_errno("cannot open %s/%s", heap->path, OBJECTS_DIRECTORY) : 0;
}

int directory_load(struct heap *heap)
{
    int err = find_or_make(heap);
    if (err)
        return err;
    heap->seed = heap->superblock.seed;
    err = exists(heap, REPAIRING_FILE);
    if (err > 0)
        err = heap_trouble(heap, TROUBLE_REPAIRING);
    if (err)
        return err;

    err = open_main_files(heap, !heap->media.scratch);
    if (!heap->writable && (err == -EACCES || err == -EROFS || err == -EPERM))
        err = open_main_files(heap, false);
    return err ? err : open_objects(heap);
}

static bool is_same(const struct heap *heap, const char *name, int fd)
{
    struct stat ours;
    struct stat there;
    return !fstat(fd, &ours) && !fstatat(heap->directory, name, &there, 0) &&
           ours.st_ino == there.st_ino;
}

int directory_check_same(struct heap *heap)
{
    struct superblock first;
    struct superblock copy;
    if (heap->alone)
        return 0;
    if (is_same(heap, CHUNKS_FILE, heap->chunks) && is_same(heap, LOG_FILE, heap->log_file) &&
        is_same(heap, SHARED_FILE, heap->shared_file) && exists(heap, REPAIRING_FILE) == 0)
        return read_superblocks(heap, &first, &copy); /* a later version may have changed them */
    return fail(ESTALE, "%s was replaced or repaired since this process forked; open it again",
                heap->path);
}
