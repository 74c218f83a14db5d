/* Reads ranges of one of the heap's files into frames, leaving out holes, zeros and free space.
 * The file may change meanwhile in any way: whoever changes it marks it, and it is read again. */
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "heap/backing.h"
#include "heap/files.h"
#include "heap/media.h"
#include "heap/survey.h"
#include "heap/tracker.h"
#include "snapshot/internal.h"

/* A clone first writes the range back, and keeps stores out of the file until it is done. So
 * it is cut in pieces, and a small change is better read. */
#define CLONE_MOST (UINT64_C(32) << 20)
#define CLONE_AGAIN_LEAST (UINT64_C(1) << 20)

int source_open(struct source *source, uint64_t file)
{
    struct heap *heap = source->heap;
    bool chunks = file == MEDIA_CHUNKS;
    if (!chunks && heap_file_doomed(heap, file))
        return -ENOENT;
    int fd = chunks ? file_open(heap, CHUNKS_FILE, O_RDONLY) : heap_file_open(heap, file, O_RDONLY);
    if (fd < 0)
        return !chunks && fd == -EUCLEAN ? -ENOENT : fd;

    struct stat status;
    source->file = file;
    source->fd = fd;
    if (fstat(fd, &status)) {
        int err = fail_errno("cannot examine a file of %s", heap_path(heap));
        source_close(source);
        return err;
    }
    source->size = chunks ? heap_length(heap) : (uint64_t)status.st_size;
    source->mtime = (struct stream_time){status.st_mtim.tv_sec, (uint64_t)status.st_mtim.tv_nsec};
    source->behind = tracker_file_is_behind(heap, file);

    /* Reading ahead would cache reserved space, which then passes for data. */
    (void)posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
    return 0;
}

int source_check_length(struct source *source)
{
    struct stat status;
    if (source->file == MEDIA_CHUNKS)
        return 0;
    if (fstat(source->fd, &status))
        return fail_errno("cannot examine a file of %s", heap_path(source->heap));
    if ((uint64_t)status.st_size < source->size)
        heap_track_file(source->heap, source->file, false);
    return 0;
}

void source_close(struct source *source)
{
    file_close(&source->fd);
}

static int read_piece(struct source *source, uint64_t offset, size_t length)
{
    if (source->behind && source->file == MEDIA_CHUNKS) {
        memcpy(source->buffer, heap_base(source->heap) + offset, length);
        return 0;
    }
    ssize_t count = read_all(source->fd, source->buffer, length, (off_t)offset);
    if (count < 0) {
        char path[BACKING_PATH_SIZE] = CHUNKS_FILE;
        if (source->file != MEDIA_CHUNKS)
            heap_file_path(source->file, path);
        return fail_errno("cannot read %s/%s", heap_path(source->heap), path);
    }
    memset(source->buffer + count, 0, length - (size_t)count);
    if (source->behind)
        heap_file_patch(source->heap, source->file, offset, source->buffer, length);
    return 0;
}

static int put_zeros(struct source *source, uint64_t start, uint64_t end, bool fresh)
{
    struct stream_frame frame = {.type = FRAME_ZEROS, .target = start, .size = end - start};
    return fresh || start == end ? 0 : source->sink->put(source->sink, frame, NULL);
}

static bool block_is_zero(const char *bytes, size_t rest)
{
    return !*bytes && memcmp(bytes, bytes + 1, smaller(rest, BLOCK_SIZE) - 1) == 0;
}

static int copy_piece(struct source *source, uint64_t offset, size_t length, bool fresh)
{
    const char *bytes = source->buffer;
    int err = read_piece(source, offset, length);
    for (size_t at = 0, end; !err && at < length; at = end) {
        bool zero = block_is_zero(bytes + at, length - at);
        for (end = at + BLOCK_SIZE;
             end < length && block_is_zero(bytes + end, length - end) == zero;)
            end += BLOCK_SIZE;
        end = smaller(end, length);
        struct stream_frame frame = {
            .type = FRAME_DATA, .length = (uint32_t)(end - at), .target = offset + at};
        err = zero ? put_zeros(source, offset + at, offset + end, fresh)
                   : source->sink->put(source->sink, frame, bytes + at);
        source->pace.progress->copied += zero ? 0 : frame.length;
    }
    return err;
}

/* Where the file system cannot tell, there is no hole. */
static uint64_t skip_hole(const struct source *source, uint64_t offset, uint64_t end)
{
    if (source->behind || end - offset <= BLOCK_SIZE)
        return offset;
    off_t data = lseek(source->fd, (off_t)offset, SEEK_DATA);
    if (data < 0)
        return errno == ENXIO ? end : offset;
    return smaller((uint64_t)data / BLOCK_SIZE * BLOCK_SIZE, end);
}

/* Each of these two moves `*offset` past what it has done. */
static int clone_some(struct source *source, uint64_t *offset, uint64_t end, bool fresh)
{
    uint64_t length = smaller(end - *offset, CLONE_MOST) / BLOCK_SIZE * BLOCK_SIZE;
    if (!source->sink->clone || source->behind || length < (fresh ? 1 : CLONE_AGAIN_LEAST))
        return 0;
    int result = source->sink->clone(source->sink, source->fd, *offset, length);
    if (result > 0) {
        *offset += length;
        source->pace.progress->cloned += length;
    }
    return result;
}

static int copy_some(struct source *source, uint64_t *offset, uint64_t end, bool fresh)
{
    uint64_t start = *offset;
    if (fresh && source->file == MEDIA_CHUNKS && !heap_next_used(source->heap, end, offset, &end))
        return 0;
    if (*offset > start)
        return 0; /* it may have come to a hole */
    *offset = smaller(end, start + FRAME_MAX_LENGTH);
    return copy_piece(source, start, *offset - start, fresh);
}

static int copy_range(struct source *source, uint64_t offset, uint64_t end, bool fresh)
{
    int result = 0;
    while (result >= 0 && offset < end) {
        uint64_t start = offset;
        offset = skip_hole(source, start, end);
        result = put_zeros(source, start, offset, fresh);
        if (!result && offset < end)
            result = clone_some(source, &offset, end, fresh);
        if (!result && offset < end)
            result = copy_some(source, &offset, end, fresh);
        source->pace.progress->done += offset - start;
        if (result >= 0)
            result = pace_step(&source->pace);
    }
    return result < 0 ? result : 0;
}

int source_copy_rest(struct source *source, uint64_t start)
{
    /* The sink has the first part of this block, and it may have changed. */
    uint64_t boundary = smaller(round_up(start, BLOCK_SIZE), source->size);
    int err =
        start < boundary ? copy_range(source, start - start % BLOCK_SIZE, boundary, false) : 0;
    return err ? err : copy_range(source, boundary, source->size, true);
}

int source_copy_again(struct source *source, uint64_t start, uint64_t end)
{
    return copy_range(source, start, end, false);
}
