/* Copies a heap in use: all of it, and then what writers have marked meanwhile, pass after pass,
 * until there was nothing. heap/tracker.h says why that is the heap as it was at one instant. */
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "heap/backing.h"
#include "heap/media.h"
#include "heap/survey.h"
#include "heap/tracker.h"
#include "snapshot/internal.h"

#define WAIT_MICROSECONDS 20000

struct known_file {
    uint64_t file;
    uint64_t size; /* as the sink has it */
    enum { FILE_NEW, FILE_SENT, FILE_GONE } state;
};

struct copy {
    struct source source;
    struct progress *progress;
    struct marks marks;
    struct known_file chunks;
    struct known_file *files;
    size_t count, sorted, capacity;
    char buffer[FRAME_MAX_LENGTH];
};

/* ---- Which backing files there are */

static int compare_files(const void *left, const void *right)
{
    uint64_t first = ((const struct known_file *)left)->file;
    uint64_t second = ((const struct known_file *)right)->file;
    return (first > second) - (first < second);
}

static int add_file(uint64_t file, void *argument)
{
    struct copy *copy = argument;
    struct known_file known = {.file = file};
    if (file == STREAM_CHUNKS || file == MEDIA_CHUNKS ||
        (copy->sorted && bsearch(&known, copy->files, copy->sorted, sizeof known, compare_files)))
        return pace_step(&copy->source.pace);
    if (copy->count == copy->capacity) {
        size_t capacity = 2 * copy->capacity + 64;
        struct known_file *files = reallocarray(copy->files, capacity, sizeof known);
        if (!files)
            return fail(ENOMEM, "no memory to list the heap's files");
        copy->files = files;
        copy->capacity = capacity;
    }
    copy->files[copy->count++] = known;
    return pace_step(&copy->source.pace);
}

static int list_files(struct copy *copy)
{
    size_t kept = 0;
    for (size_t i = 0; i < copy->count; i++)
        if (copy->files[i].state != FILE_GONE)
            copy->files[kept++] = copy->files[i];
    copy->count = copy->sorted = kept;

    int err = tracker_visit_files(copy->source.heap, add_file, copy);
    if (err || copy->count == copy->sorted)
        return err;
    qsort(copy->files, copy->count, sizeof *copy->files, compare_files);
    kept = 1;
    for (size_t i = 1; i < copy->count; i++)
        if (copy->files[i].file != copy->files[kept - 1].file)
            copy->files[kept++] = copy->files[i];
    copy->count = kept;
    return 0;
}

/* It is only an estimate, so a file that cannot be examined counts for nothing. */
static int measure_file(uint64_t file, void *argument)
{
    struct copy *copy = argument;
    struct stat status;
    char path[BACKING_PATH_SIZE];
    heap_file_path(file, path);
    if (fstatat(heap_directory(copy->source.heap), path, &status, AT_SYMLINK_NOFOLLOW) == 0)
        copy->progress->total += (uint64_t)status.st_size;
    return progress_step(copy->progress, STAGE_COPYING);
}

/* ---- Passes */

static int put_file(struct source *source, uint64_t size)
{
    struct stream_frame frame = {.type = FRAME_FILE,
                                 .length = sizeof source->mtime,
                                 .target =
                                     source->file == MEDIA_CHUNKS ? STREAM_CHUNKS : source->file,
                                 .size = size};
    return source->sink->put(source->sink, frame, &source->mtime);
}

/* Marks past the size that the sink had are not looked at. Growth is copied whole instead. */
static int update_open_file(struct copy *copy, struct known_file *known, bool whole)
{
    struct source *source = &copy->source;
    int err = whole && known->size ? put_file(source, 0) : 0;
    uint64_t kept = whole ? 0 : smaller(known->size, source->size);
    if (!err)
        err = put_file(source, source->size);
    for (uint64_t start = 0, end; !err && marks_next(&copy->marks, known->file, kept, &start, &end);
         start = end)
        err = source_copy_again(source, start, end);
    known->size = source->size;
    known->state = FILE_SENT;
    return err ? err : source_copy_rest(source, kept);
}

static int update_file(struct copy *copy, struct known_file *known, bool whole)
{
    struct source *source = &copy->source;
    int err = source_open(source, known->file);
    if (!err) {
        err = update_open_file(copy, known, whole);
        if (!err)
            err = source_check_length(source);
        source_close(source);
    } else if (err == -ENOENT && known != &copy->chunks) {
        struct stream_frame frame = {.type = FRAME_REMOVE, .target = known->file};
        err = known->state == FILE_SENT ? source->sink->put(source->sink, frame, NULL) : 0;
        *known = (struct known_file){known->file, 0, FILE_GONE};
    }
    return err ? err : pace_step(&source->pace);
}

static int make_pass(struct copy *copy, bool first)
{
    const struct marks *marks = &copy->marks;
    int err = pace_next_pass(&copy->source.pace);
    if (copy->source.pace.pause != PAUSE_NONE && copy->source.sink->hurry)
        copy->source.sink->hurry(copy->source.sink);
    if (!err)
        err = pace_step(&copy->source.pace);
    if (!err && (first || marks->created || marks->everything))
        err = list_files(copy);

    for (size_t i = 0; !err && i < copy->count; i++) {
        struct known_file *known = &copy->files[i];
        bool whole = known->state == FILE_NEW || marks->everything ||
                     file_is_marked(marks->whole, known->file);
        uint64_t start = 0;
        uint64_t end;
        if (known->state != FILE_GONE &&
            (whole || file_is_marked(marks->examine, known->file) ||
             marks_next(marks, known->file, known->size, &start, &end)))
            err = update_file(copy, known, whole);
    }
    return err ? err : update_file(copy, &copy->chunks, marks->everything);
}

static int make_passes(struct copy *copy)
{
    struct heap *heap = copy->source.heap;
    int result = tracker_take(heap, &copy->marks); /* which puts what is pending in place */
    for (bool first = true; result > 0 || (first && !result); first = false) {
        result = make_pass(copy, first);
        if (!result)
            result = tracker_take(heap, &copy->marks);
    }
    return result;
}

static int put_superblock(struct heap *heap, struct sink *sink)
{
    struct heap_usage usage;
    int err = heap_usage(heap, &usage);
    if (err)
        return err;
    if (usage.superblock.read_only)
        return fail(ENOTSUP, "%s uses features of a newer format; copy it with a newer nvheap",
                    heap_path(heap));
    struct stream_frame frame = {.type = FRAME_SUPERBLOCK, .length = sizeof usage.superblock};
    return sink->put(sink, frame, &usage.superblock);
}

static int begin_tracking(struct copy *copy)
{
    struct heap *heap = copy->source.heap;
    copy->progress->total = heap_length(heap);
    int err = tracker_visit_files(heap, measure_file, copy);
    while (!err && (err = tracker_begin(heap, copy->progress->total)) == -EBUSY) {
        err = progress_step(copy->progress, STAGE_WAITING);
        (void)usleep(WAIT_MICROSECONDS);
    }
    return err;
}

int copy_heap(struct heap *heap, struct sink *sink, struct progress *progress)
{
    struct copy *copy = calloc(1, sizeof *copy);
    if (!copy)
        return fail(ENOMEM, "no memory to copy a heap");
    copy->source = (struct source){.heap = heap,
                                   .sink = sink,
                                   .pace = {.heap = heap, .progress = progress},
                                   .buffer = copy->buffer};
    copy->progress = progress;
    copy->chunks.file = MEDIA_CHUNKS;

    int err = put_superblock(heap, sink);
    if (!err)
        err = begin_tracking(copy);
    if (!err) {
        err = make_passes(copy);
        tracker_end(heap);
        pace_end(&copy->source.pace);
    }
    free(copy->files);
    free(copy);
    return err;
}
