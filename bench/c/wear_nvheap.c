/* Watches nvheap's media layer, through which it makes every store. A store counts even if it is
 * overwritten in the cache before a checkpoint flushes it. */
#include "bench/c/store_nvheap.h"
#include "bench/c/wear.h"
#include "heap/media.h"

static uint64_t links_offset, links_size;

static enum part part_at(uint64_t offset)
{
    if (offset - links_offset < links_size)
        return PART_LINKS;
    if (offset < FIXED_AREA_END || offset % CHUNK_SIZE < BLOCK_SIZE)
        return PART_MAPS;
    return PART_HEADERS;
}

/* The log's lines are counted first, and the chunk file's after them. */
static int observe(const struct media_event *event)
{
    if (event->operation != MEDIA_STORE && event->operation != MEDIA_WRITE)
        return 0;
    REQUIRE(event->file == MEDIA_LOG || event->file == MEDIA_CHUNKS);
    if (event->file == MEDIA_LOG)
        wear_count(event->offset < LOG_RECORDS_OFFSET ? PART_ANCHORS : PART_LOG, event->offset,
                   event->length);
    else
        wear_count(part_at(event->offset), LOG_SIZE + event->offset, event->length);
    return 0;
}

void watch_begin(void)
{
    void *links = NULL;
    REQUIRE(nvh_lookup(store_heap, "links", &links, &links_size) == 0);
    REQUIRE(nvh_offset(store_heap, links, &links_offset) == 0);
    media_observer = observe;
}

void watch_operation(const void *block, size_t size)
{
    if (block)
        wear_count(PART_DATA, LOG_SIZE + ((const char *)block - (char *)nvh_base(store_heap)),
                   size);
}
