/* Builds a heap from frames. A frame names a file only by number, so none can reach outside the
 * new directory. */
#include <fcntl.h>
#include <linux/fs.h>
#undef BLOCK_SIZE /* the kernel's is not ours */
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "heap/backing.h"
#include "heap/files.h"
#include "objtable/objtable.h"
#include "snapshot/internal.h"

static int cannot_write(const struct replica *replica)
{
    return fail_errno("cannot write %s", replica->staging.path);
}

static int impossible(const char *what)
{
    return fail(EUCLEAN, "the stream is damaged: it has %s", what);
}

static int open_file(const struct replica *replica, const char *name)
{
    return openat(replica->staging.directory, name, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC,
                  0600);
}

/* A live object's time is its backing file's. */
static int leave_file(struct replica *replica)
{
    const struct timespec times[2] = {{.tv_nsec = UTIME_OMIT}, replica->mtime};
    int fd = replica->fd;
    if (fd < 0)
        return 0;
    replica->fd = -1;
    replica->size = 0;
    int err = futimens(fd, times) ? cannot_write(replica) : 0;
    return close(fd) && !err ? cannot_write(replica) : err;
}

/* ---- Frames */

static int take_superblock(struct replica *replica, const struct stream_frame *frame,
                           const void *bytes)
{
    struct superblock *superblock = &replica->superblock;
    if (frame->type != FRAME_SUPERBLOCK || frame->length != sizeof *superblock)
        return impossible("no superblock");
    memcpy(superblock, bytes, sizeof *superblock);
    if (!superblock_valid(superblock))
        return impossible("no sound superblock");
    if (superblock->version != FORMAT_VERSION || superblock->incompatible || superblock->read_only)
        return fail(ENOTSUP, "the stream holds a heap of a newer format; it needs a newer nvheap");
    return 0;
}

static int take_file(struct replica *replica, const struct stream_frame *frame, const void *bytes)
{
    struct stream_time time;
    bool chunks = frame->target == STREAM_CHUNKS;
    if (frame->length != sizeof time || frame->size > INT64_MAX ||
        (chunks && (frame->size % CHUNK_SIZE || frame->size > HEAP_MAX_SIZE)))
        return impossible("a file of an impossible size");
    memcpy(&time, bytes, sizeof time);
    if (time.nanoseconds >= 1000000000)
        return impossible("an impossible time");
    int err = leave_file(replica);
    if (err)
        return err;

    char path[BACKING_PATH_SIZE] = CHUNKS_FILE;
    if (chunks)
        replica->chunks_size = frame->size;
    else
        heap_file_path(frame->target, path);
    replica->size = frame->size;
    replica->mtime = (struct timespec){time.seconds, (long)time.nanoseconds};
    replica->fd = open_file(replica, path);
    return replica->fd < 0 || ftruncate(replica->fd, (off_t)frame->size) ? cannot_write(replica)
                                                                         : 0;
}

static int take_zeros(struct replica *replica, uint64_t offset, uint64_t length)
{
    static const char zeros[16 * BLOCK_SIZE];
    if (fallocate(replica->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)offset,
                  (off_t)length) == 0)
        return 0;
    if (errno != EOPNOTSUPP)
        return cannot_write(replica);
    for (uint64_t end = offset + length; offset < end; offset += sizeof zeros)
        if (write_all(replica->fd, zeros, smaller(sizeof zeros, end - offset), (off_t)offset))
            return cannot_write(replica);
    return 0;
}

static int take_range(struct replica *replica, const struct stream_frame *frame, const void *bytes)
{
    uint64_t length = frame->type == FRAME_DATA ? frame->length : frame->size;
    if (!length || frame->target > replica->size || length > replica->size - frame->target)
        return impossible("data outside any file");
    if (frame->type == FRAME_ZEROS)
        return take_zeros(replica, frame->target, length);
    return write_all(replica->fd, bytes, length, (off_t)frame->target) ? cannot_write(replica) : 0;
}

static int take_removal(struct replica *replica, uint64_t file)
{
    char path[BACKING_PATH_SIZE];
    heap_file_path(file, path);
    int err = leave_file(replica);
    if (!err && unlinkat(replica->staging.directory, path, 0))
        err = errno == ENOENT ? impossible("the removal of a file that it never made")
                              : cannot_write(replica);
    return err;
}

static int put(struct sink *sink, struct stream_frame frame, const void *bytes)
{
    struct replica *replica = (struct replica *)sink;
    if (!replica->superblock.version)
        return take_superblock(replica, &frame, bytes);
    switch (frame.type) {
    case FRAME_FILE:
        return take_file(replica, &frame, bytes);
    case FRAME_DATA:
    case FRAME_ZEROS:
        return take_range(replica, &frame, bytes);
    case FRAME_REMOVE:
        return take_removal(replica, frame.target);
    default:
        return impossible("a frame of an unknown type");
    }
}

/* Whatever the refusal, copying is tried next. EINVAL is about this range alone. */
static int clone_range(struct sink *sink, int fd, uint64_t offset, uint64_t length)
{
    struct replica *replica = (struct replica *)sink;
    struct file_clone_range range = {fd, offset, length, offset};
    if (ioctl(replica->fd, FICLONERANGE, &range) == 0)
        return 1;
    if (errno == EOPNOTSUPP || errno == EXDEV || errno == ENOTTY || errno == EPERM)
        sink->clone = NULL;
    else if (errno != EINVAL)
        return cannot_write(replica); /* it may be half done */
    return 0;
}

/* ---- Beginning and ending */

static int write_file(struct replica *replica, const char *name, const void *bytes, size_t length,
                      uint64_t size)
{
    int fd = open_file(replica, name);
    int err = fd < 0 || ftruncate(fd, (off_t)size) || write_all(fd, bytes, length, 0)
                  ? cannot_write(replica)
                  : 0;
    return fd >= 0 && close(fd) && !err ? cannot_write(replica) : err;
}

int replica_begin(struct replica *replica, const char *path, struct progress *progress)
{
    *replica = (struct replica){.sink.put = put, .progress = progress, .fd = -1};
    int err = staging_begin(&replica->staging, path, progress);
    if (!err)
        err = write_file(replica, CREATING_FILE, NULL, 0, 0);
    if (!err && mkdirat(replica->staging.directory, OBJECTS_DIRECTORY, 0700))
        err = cannot_write(replica);
    return err;
}

/* It has no records, and says that the heap was left open. It is written out in full, block by
 * block, for the reasons that a new heap's is. */
static int write_log(struct replica *replica)
{
    uint64_t block[BLOCK_SIZE / sizeof(uint64_t)] = {0};
    int fd = open_file(replica, LOG_FILE);
    int err = fd < 0 ? cannot_write(replica) : 0;
    for (uint64_t at = 0; !err && at < LOG_SIZE; at += BLOCK_SIZE) {
        block[0] = at < LOG_RECORDS_OFFSET ? anchor_make(replica->superblock.seed, 1, LOG_DISK) : 0;
        err = write_all(fd, block, sizeof block, (off_t)at) ? cannot_write(replica) : 0;
    }
    return fd >= 0 && close(fd) && !err ? cannot_write(replica) : err;
}

static int sync_name(struct replica *replica, const char *name)
{
    int fd = openat(replica->staging.directory, name, O_RDONLY | O_CLOEXEC);
    int err = fd < 0 || fsync(fd) ? cannot_write(replica) : 0;
    file_close(&fd);
    return err ? err : progress_step(replica->progress, STAGE_SYNCING);
}

static int sync_backing_file(uint64_t file, void *replica)
{
    char path[BACKING_PATH_SIZE];
    heap_file_path(file, path);
    return sync_name(replica, path);
}

/* A file that was closed unsynced may have left the cache, and taken a failed write-back with it.
 * syncfs still reports that, since the directory was opened before. But syncfs alone is not enough:
 * on FUSE it reaches no daemon. */
static int sync_files(struct replica *replica)
{
    static const char *const names[] = {CHUNKS_FILE, LOG_FILE, SUPERBLOCK_FILE, OBJECTS_DIRECTORY};
    int directory = replica->staging.directory;
    int err = progress_step(replica->progress, STAGE_SYNCING);
    if (!err && syncfs(directory))
        err = cannot_write(replica);
    for (size_t i = 0; !err && i < sizeof names / sizeof *names; i++)
        err = sync_name(replica, names[i]);
    return err ? err : backing_visit(directory, sync_backing_file, replica);
}

/* The copy is as if all the heap's users had died. Its first writer frees what they held, and
 * finishes their commits of atomic objects. Damage that was copied is left for fsck. */
static int recover(const struct replica *replica)
{
    struct heap *heap;
    struct objtable *table;
    int err = heap_open(replica->staging.hidden_path,
                        &(struct heap_options){.durability = DURABILITY_DISK}, &heap);
    if (err)
        return err;
    err = objtable_open(heap, &table);
    if (!err)
        err = objtable_close(table);
    int closed = heap_close(heap);
    return err && err != -EUCLEAN ? err : closed;
}

int replica_finish(struct replica *replica)
{
    int directory = replica->staging.directory;
    int err = replica->chunks_size ? leave_file(replica) : impossible("no chunk file");
    if (!err)
        err = write_file(replica, SUPERBLOCK_FILE, &replica->superblock, sizeof replica->superblock,
                         sizeof replica->superblock);
    if (!err)
        err = write_log(replica);
    if (!err)
        err = sync_files(replica);
    if (!err && unlinkat(directory, CREATING_FILE, 0))
        err = cannot_write(replica);
    if (!err && (err = recover(replica)))
        err = fail(-err, "cannot finish %s: %s", replica->staging.path, error_message());
    if (!err && (unlinkat(directory, SHARED_FILE, 0) || unlinkat(directory, PINS_FILE, 0)))
        err = cannot_write(replica);
    if (!err)
        err = sync_name(replica, ".");
    if (!err)
        err = replica->progress->step(replica->progress, true);
    return err ? err : staging_publish(&replica->staging);
}

void replica_end(struct replica *replica)
{
    file_close(&replica->fd);
    staging_end(&replica->staging);
}

int snapshot_take(struct heap *heap, const char *path, bool reflink, struct progress *progress)
{
    struct replica replica;
    int err = replica_begin(&replica, path, progress);
    replica.sink.clone = reflink ? clone_range : NULL;
    if (!err)
        err = copy_heap(heap, &replica.sink, progress);
    if (!err)
        err = replica_finish(&replica);
    replica_end(&replica);
    return err;
}
