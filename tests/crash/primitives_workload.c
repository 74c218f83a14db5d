/* The torn-bit log, a static, and flush and fence, under power cuts. */
#include "tests/c/log_support.h"
#include "tests/crash/rig.h"
#include "tx/primitives/ring.h"

#define CAPACITY 4000

const char *workload_operation;

static bool made;

/* What has been asked for, and what has been acknowledged. */
static struct {
    uint64_t appended, dropped, fenced;
} begun, done;

static void store_and_fence(void)
{
    workload_operation = "fence";
    begun.fenced++;
    CHECK_OK(nvh_store_through(heap, &words[0], &begun.fenced, sizeof *words));
    words[WORDS - 1] = begun.fenced;
    CHECK_OK(nvh_flush(heap, &words[WORDS - 1], sizeof *words));
    CHECK_OK(nvh_fence(heap));
}

void workload_run(const char *path, uint64_t seed, unsigned operations)
{
    static uint64_t *answer;
    nvh_log *log;
    workload_operation = "set-up";
    made = false;
    begun.appended = begun.dropped = begun.fenced = 0;
    done = begun;
    open_words(path, seed % 2 ? NVH_PACKED : NVH_MAPPABLE);
    CHECK_OK(nvh_log_open(heap, "log", CAPACITY, NVH_CREATE, &log));
    made = true;
    CHECK_OK(NVH_STATIC(heap, answer, &(uint64_t){42}));

    while (operations--) {
        workload_operation = "append";
        int err = append_number(log, ++begun.appended, NULL);
        if (err) {
            CHECK_ERROR(err, ENOBUFS);
            workload_operation = "truncate";
            begun.dropped = --begun.appended;
            CHECK_OK(nvh_log_truncate(log, NVH_LOG_ALL));
        }
        done = begun;
        if (next_random(&seed) % 4 == 0) {
            store_and_fence();
            done = begun;
        }
        rig_crash_point(false);
    }
    workload_operation = "close";
    CHECK_OK(nvh_log_close(log));
    CHECK_OK(nvh_close(heap));
}

bool workload_heap_is_made(void)
{
    return made;
}

/* Whether any word after the tail could pass for part of the next record. */
static bool has_leftovers(nvh_heap *image, const struct numbers *found)
{
    const struct ring_header *header;
    CHECK_OK(nvh_lookup(image, "log", (void **)&header, NULL));
    const uint64_t *ring = (const void *)(header + 1);
    uint64_t head = header->head << 12 >> 12;
    for (uint64_t position = found->first ? found->end : head; position < head + header->words;
         position++)
        if (ring[position % header->words] >> 63 != position / header->words % 2)
            return true;
    return false;
}

const char *workload_judge(nvh_heap *image)
{
    const uint64_t *data;
    struct numbers found = {0};
    nvh_log *log;
    if (!made)
        return NULL;
    CHECK_OK(nvh_log_open(image, "log", 0, 0, &log));
    CHECK_OK(nvh_log_read(log, check_number, &found));
    CHECK_OK(nvh_log_close(log));
    if (found.first ? (found.first != done.dropped + 1 || found.last < done.appended)
                    : begun.dropped < done.appended)
        return "the log lacks an acknowledged record, or has a dropped one";
    if (heap_writable(image->heap) && has_leftovers(image, &found))
        return "words of a torn append are left in the log";

    if (nvh_lookup(image, "statics/answer", (void **)&data, NULL) == 0 && *data != 42)
        return "the static lacks its first value";
    CHECK_OK(nvh_lookup(image, "words", (void **)&data, NULL));
    return data[0] < done.fenced || data[WORDS - 1] < done.fenced ? "a fenced store is lost" : NULL;
}
