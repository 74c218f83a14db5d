/* What the files of snapshot/ share. copy.c turns a heap into frames. A sink takes them: replica.c
 * builds a heap, and export.c writes a stream, which import.c turns into frames again. */
#ifndef SNAPSHOT_INTERNAL_H
#define SNAPSHOT_INTERNAL_H

#include <limits.h>
#include <sys/types.h>

#include "heap/track.h"
#include "snapshot/snapshot.h"
#include "snapshot/stream.h"

static inline int progress_step(struct progress *progress, enum stage stage)
{
    progress->stage = stage;
    return progress->step(progress, false);
}

struct sink {
    int (*put)(struct sink *sink, struct stream_frame frame, const void *bytes);
    /* May be NULL. Shares a range of `fd` with the present file, and returns 1 if it could. */
    int (*clone)(struct sink *sink, int fd, uint64_t offset, uint64_t length);
    /* May be NULL. Writers will wait for the frames to come, so those must not wait for others. */
    void (*hurry)(struct sink *sink);
};

/* ---- copy.c: all frames but FRAME_END */

int copy_heap(struct heap *heap, struct sink *sink, struct progress *progress);

/* ---- pace.c: when writers are asked to pause */

struct pace {
    struct heap *heap;
    struct progress *progress;
    enum pause pause;         /* the most that is asked for */
    bool resting, has_rested; /* from PAUSE_ALL: now, and during this pass */
    uint64_t rest_ms, since;
    uint64_t pass_start, last_pass_ms;
    uint32_t unrested_passes;
};

/* Call it between any two pieces of work. */
int pace_step(struct pace *pace);

/* Before each pass. Fails if the writers cannot be caught up with. */
int pace_next_pass(struct pace *pace);
void pace_end(struct pace *pace);

/* ---- source.c: one file's frames */

struct source {
    struct heap *heap;
    struct sink *sink;
    struct pace pace;
    char *buffer; /* of FRAME_MAX_LENGTH */

    uint64_t file; /* a backing file, or MEDIA_CHUNKS */
    int fd;
    uint64_t size;
    struct stream_time mtime;
    bool behind; /* see tracker_file_is_behind */
};

/* ENOENT if there is no such file. */
int source_open(struct source *source, uint64_t file);

/* After copying. A cut is marked as it ends, which may be too late, and its lost bytes were read as
 * zeros. So if the file has become shorter, this calls for another pass. */
int source_check_length(struct source *source);
void source_close(struct source *source);

/* The sink's file is zeros from `start` to the end. */
int source_copy_rest(struct source *source, uint64_t start);
int source_copy_again(struct source *source, uint64_t start, uint64_t end);

/* ---- staging.c: the hidden directory in which a new heap is built */

struct staging {
    const char *path; /* of the new heap */
    char name[NAME_MAX + 1], hidden_name[NAME_MAX + 1], hidden_path[PATH_MAX];
    int parent, directory;
};

/* Leaves it empty. Call staging_end whatever this returns. */
int staging_begin(struct staging *staging, const char *path, struct progress *progress);

/* Gives it its name, durably. */
int staging_publish(struct staging *staging);

/* Removes it, unless it was published. It leaves error_message() alone. */
void staging_end(struct staging *staging);

/* ---- replica.c: the sink that builds a heap. It trusts no frame. */

struct replica {
    struct sink sink;
    struct staging staging;
    struct progress *progress;
    struct superblock superblock; /* zeros until its frame has come */
    uint64_t chunks_size;

    int fd; /* of the present file, or -1 */
    uint64_t size;
    struct timespec mtime;
};

/* Call replica_end whatever this returns. */
int replica_begin(struct replica *replica, const char *path, struct progress *progress);
int replica_finish(struct replica *replica);
void replica_end(struct replica *replica);

/* ---- io.c. These set errno and no message. */

/* With an offset of -1, they use the file's own. Reading is short only at the end of the file. */
ssize_t read_all(int fd, void *buffer, size_t length, off_t offset);
int write_all(int fd, const void *bytes, size_t length, off_t offset);

#endif
