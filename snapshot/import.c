/* Reads a stream, checks each frame's checksum, and hands it to a replica. It holds one frame at a
 * time. */
#include <inttypes.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "snapshot/internal.h"

#define POLL_MS 50

struct importer {
    int fd;
    struct progress *progress;
    uint64_t position; /* in the stream */
    uint64_t checksum;
    struct replica replica;
    char bytes[FRAME_MAX_LENGTH];
};

/* Returns how much there was, or an error. It never sleeps for long, so it can be cancelled. */
static ssize_t receive(struct importer *importer, void *buffer, size_t length)
{
    size_t done = 0;
    while (done < length) {
        int err = progress_step(importer->progress, STAGE_COPYING);
        if (err)
            return err;
        int ready = poll(&(struct pollfd){importer->fd, POLLIN, 0}, 1, POLL_MS);
        ssize_t count = ready > 0 ? read(importer->fd, (char *)buffer + done, length - done) : -1;
        if (count == 0)
            break;
        if (count > 0)
            done += (size_t)count;
        else if (ready && errno != EINTR && errno != EAGAIN)
            return fail_errno("cannot read the stream");
    }
    importer->position += done;
    return (ssize_t)done;
}

static int receive_exactly(struct importer *importer, void *buffer, size_t length)
{
    ssize_t count = receive(importer, buffer, length);
    if (count >= 0 && (size_t)count < length)
        return fail(EUCLEAN, "the stream is cut short: it ends after %" PRIu64 " bytes",
                    importer->position);
    return count < 0 ? (int)count : 0;
}

static int receive_header(struct importer *importer)
{
    struct stream_header header = {0};
    int err = receive_exactly(importer, &header, sizeof header);
    if (err)
        return err;
    if (memcmp(header.magic, STREAM_MAGIC, sizeof header.magic) != 0)
        return fail(EINVAL, "the input is not a stream from nvheap export");
    if (header.version != STREAM_VERSION)
        return fail(ENOTSUP,
                    "the stream has version %u, and this nvheap knows only version %u; it is "
                    "damaged, or needs a newer nvheap",
                    header.version, STREAM_VERSION);
    importer->checksum = stream_first_checksum(&header);
    return 0;
}

static int receive_frame(struct importer *importer, struct stream_frame *frame)
{
    uint64_t position = importer->position;
    int err = receive_exactly(importer, frame, sizeof *frame);
    if (!err && frame->length <= FRAME_MAX_LENGTH)
        err = receive_exactly(importer, importer->bytes, frame->length);
    if (err)
        return err;
    if (frame->length > FRAME_MAX_LENGTH ||
        frame->checksum != frame_checksum(importer->checksum, frame, importer->bytes))
        return fail(EUCLEAN, "the stream is damaged: the checksum at byte %" PRIu64 " is wrong",
                    position);
    importer->checksum = frame->checksum;
    importer->progress->copied += frame->type == FRAME_DATA ? frame->length : 0;
    return 0;
}

static int receive_frames(struct importer *importer)
{
    struct sink *sink = &importer->replica.sink;
    struct stream_frame frame = {0};
    int err = receive_header(importer);
    while (!err && !(err = receive_frame(importer, &frame)) && frame.type != FRAME_END)
        err = sink->put(sink, frame, importer->bytes);
    if (err)
        return err;
    ssize_t more = receive(importer, importer->bytes, 1);
    return more > 0 ? fail(EUCLEAN, "the stream is damaged: it goes on after its end") : (int)more;
}

int snapshot_import(int fd, const char *path, struct progress *progress)
{
    struct importer *importer = calloc(1, sizeof *importer);
    if (!importer)
        return fail(ENOMEM, "no memory to import a heap");
    importer->fd = fd;
    importer->progress = progress;
    int err = replica_begin(&importer->replica, path, progress);
    if (!err)
        err = receive_frames(importer);
    if (!err)
        err = replica_finish(&importer->replica);
    replica_end(&importer->replica);
    free(importer);
    return err;
}
