/* The records of an export stream. docs/format.md describes them byte by byte. */
#ifndef SNAPSHOT_STREAM_H
#define SNAPSHOT_STREAM_H

#include "heap/format.h"

#define STREAM_MAGIC "NVHSTRM\n"
#define STREAM_VERSION 1U

struct stream_header {
    char magic[8];
    uint32_t version;
    uint32_t unused;
};
static_assert(sizeof(struct stream_header) == 16, "on-media size");

enum frame_type {
    FRAME_SUPERBLOCK = 1, /* first of all; the superblock follows */
    FRAME_FILE,   /* file `target` exists, is `size` long, and is what the next frames are about */
    FRAME_DATA,   /* the bytes that follow go to offset `target` */
    FRAME_ZEROS,  /* `size` bytes at offset `target` are zeros again */
    FRAME_REMOVE, /* backing file `target` does not exist any more */
    FRAME_END,
};

/* Any other file number is a backing file's. */
#define STREAM_CHUNKS UINT64_C(0)

#define FRAME_MAX_LENGTH (UINT32_C(1) << 20)

struct stream_frame {
    uint64_t checksum;
    uint32_t type;
    uint32_t length; /* of what follows */
    uint64_t target;
    uint64_t size;
};
static_assert(sizeof(struct stream_frame) == 32, "on-media size");

/* Follows FRAME_FILE. */
struct stream_time {
    int64_t seconds;
    uint64_t nanoseconds;
};
static_assert(sizeof(struct stream_time) == 16, "on-media size");

/* Each checksum is seeded with the one before, so no frame can be lost, repeated or moved. */
static inline uint64_t stream_first_checksum(const struct stream_header *header)
{
    return checksum(0, 0, header, sizeof *header);
}

static inline uint64_t frame_checksum(uint64_t previous, const struct stream_frame *frame,
                                      const void *bytes)
{
    uint64_t sum = checksum(previous, 0, (const char *)frame + sizeof frame->checksum,
                            sizeof *frame - sizeof frame->checksum);
    return frame->length ? checksum(sum, 0, bytes, frame->length) : sum;
}

#endif
