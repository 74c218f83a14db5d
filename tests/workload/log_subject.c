/* The primitives. Each version appends a record to a log. Where it ends is then stored, flushed and
 * fenced, and the log truncated before it. A background truncation empties it at last. */
#include "tests/c/log_support.h"
#include "tests/workload/subject.h"

static nvh_log *journal;
static uint64_t *ends;

static int open_state(nvh_heap *handle)
{
    heap = handle;
    TRY(find_or_create("ends", BLOCK_SIZE, NVH_MAPPABLE, &ends));
    return nvh_log_open(heap, "log", 2 * NUMBERED_MAX, NVH_CREATE, &journal);
}

static int read_state(uint64_t *version)
{
    struct numbers numbers = {0};
    TRY(nvh_log_read(journal, check_number, &numbers));
    CHECK(!numbers.last || numbers.end == ends[numbers.last] || !ends[numbers.last]);
    *version = numbers.last;
    return 0;
}

static int advance(uint64_t version)
{
    return append_number(journal, version, NULL);
}

static int finish(uint64_t version)
{
    struct numbers numbers = {0};
    TRY(nvh_log_read(journal, check_number, &numbers));
    TRY(nvh_store_through(heap, &ends[version], &numbers.end, sizeof numbers.end));
    TRY(nvh_fence(heap));
    return nvh_log_truncate(journal, ends[version - 1]);
}

static int close_log(void)
{
    nvh_log *closed = journal;
    journal = NULL;
    return closed ? nvh_log_close(closed) : 0;
}

static int consume(const void *record, size_t size, uint64_t end, void *unused)
{
    (void)unused;
    return check_number(record, size, end, &(struct numbers){0});
}

static int clear(void)
{
    if (journal)
        TRY(nvh_log_truncate_in_background(journal, consume, NULL));
    TRY(close_log());
    TRY(gone(nvh_remove(heap, "log")));
    return gone(nvh_remove(heap, "ends"));
}

const struct subject log_subject = {.name = "log",
                                    .open = open_state,
                                    .read = read_state,
                                    .advance = advance,
                                    .finish = finish,
                                    .clear = clear,
                                    .close = close_log};
