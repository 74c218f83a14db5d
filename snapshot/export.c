/* Writes frames to a stream. Once writers may be paused, they go to a temporary file first, so that
 * no writer ever waits for the stream's reader. */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "heap/files.h"
#include "snapshot/internal.h"

struct exporter {
    struct sink sink;
    int fd;
    bool hurried;
    int spool; /* or -1 */
    uint64_t checksum;
    size_t used;
    char buffer[2 * FRAME_MAX_LENGTH];
};

static const char *spool_directory(void)
{
    const char *directory = secure_getenv("TMPDIR");
    return directory && *directory ? directory : "/var/tmp";
}

static int spool_failed(void)
{
    return fail_errno("cannot keep the heap's last changes in %s (set TMPDIR to use another place)",
                      spool_directory());
}

static int open_spool(struct exporter *exporter)
{
    char path[PATH_MAX];
    exporter->spool = open(spool_directory(), O_TMPFILE | O_RDWR | O_EXCL | O_CLOEXEC, 0600);
    if (exporter->spool < 0 && errno == EOPNOTSUPP &&
        snprintf(path, sizeof path, "%s/nvheap-XXXXXX", spool_directory()) < (int)sizeof path) {
        exporter->spool = mkostemp(path, O_CLOEXEC);
        if (exporter->spool >= 0 && unlink(path))
            return spool_failed();
    }
    return exporter->spool < 0 ? spool_failed() : 0;
}

static int send_buffer(struct exporter *exporter, size_t length)
{
    return write_all(exporter->fd, exporter->buffer, length, -1)
               ? fail_errno("cannot write the stream")
               : 0;
}

static int flush(struct exporter *exporter)
{
    size_t length = exporter->used;
    exporter->used = 0;
    if (!exporter->hurried)
        return send_buffer(exporter, length);
    int err = exporter->spool < 0 ? open_spool(exporter) : 0;
    return !err && write_all(exporter->spool, exporter->buffer, length, -1) ? spool_failed() : err;
}

static void append(struct exporter *exporter, const void *bytes, size_t length)
{
    if (length)
        memcpy(exporter->buffer + exporter->used, bytes, length);
    exporter->used += length;
}

static int put(struct sink *sink, struct stream_frame frame, const void *bytes)
{
    struct exporter *exporter = (struct exporter *)sink;
    int err = exporter->used + sizeof frame + frame.length > sizeof exporter->buffer
                  ? flush(exporter)
                  : 0;
    if (err)
        return err;
    exporter->checksum = frame.checksum = frame_checksum(exporter->checksum, &frame, bytes);
    append(exporter, &frame, sizeof frame);
    append(exporter, bytes, frame.length);
    return 0;
}

static void hurry(struct sink *sink)
{
    ((struct exporter *)sink)->hurried = true;
}

static int send_rest(struct exporter *exporter, struct progress *progress)
{
    if (exporter->spool < 0)
        return send_buffer(exporter, exporter->used);
    int err = flush(exporter);
    for (ssize_t offset = 0, count = 1; !err && count; offset += count) {
        count = read_all(exporter->spool, exporter->buffer, sizeof exporter->buffer, offset);
        err = count < 0 ? spool_failed() : send_buffer(exporter, (size_t)count);
        if (!err)
            err = progress_step(progress, STAGE_SENDING);
    }
    return err;
}

static int sync_stream(int fd, struct progress *progress)
{
    struct stat status;
    if (fstat(fd, &status))
        return fail_errno("cannot examine the stream");
    if (!S_ISREG(status.st_mode) && !S_ISBLK(status.st_mode))
        return 0;
    int err = progress_step(progress, STAGE_SYNCING);
    return !err && fsync(fd) ? fail_errno("cannot write the stream") : err;
}

int snapshot_export(struct heap *heap, int fd, struct progress *progress)
{
    struct exporter *exporter = calloc(1, sizeof *exporter);
    if (!exporter)
        return fail(ENOMEM, "no memory to export a heap");
    struct stream_header header = {.version = STREAM_VERSION};
    memcpy(header.magic, STREAM_MAGIC, sizeof header.magic);
    exporter->sink = (struct sink){.put = put, .hurry = hurry};
    exporter->fd = fd;
    exporter->spool = -1;
    exporter->checksum = stream_first_checksum(&header);
    append(exporter, &header, sizeof header);

    int err = copy_heap(heap, &exporter->sink, progress);
    if (!err)
        err = put(&exporter->sink, (struct stream_frame){.type = FRAME_END}, NULL);
    if (!err)
        err = send_rest(exporter, progress);
    file_close(&exporter->spool);
    free(exporter);
    return err ? err : sync_stream(fd, progress);
}
