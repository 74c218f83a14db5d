/* What a tracker learns from the heap's writers, and what it can and cannot do to them. */
#include "heap/change.h"
#include "heap/state.h"
#include "heap/tracker.h"
#include "tests/c/heap_support.h"

static void commit(struct heap *heap)
{
    struct change change;
    uint64_t offset;
    change_begin(&change, heap);
    change_allocate(&change, KIND_ANONYMOUS, 64, &offset);
    CHECK_OK(change_commit(&change, COMMIT_DURABLE));
}

static void writer_waits_for_a_pause_and_then_goes_on_without_a_silent_tracker(const char *path)
{
    struct heap *writer = open_with(path, HEAP_CREATE);
    struct heap *tracker = open_with(path, HEAP_RDONLY);
    CHECK_OK(tracker_begin(tracker, 0));
    tracker_pause(tracker, PAUSE_ALL);
    uint64_t start = clock_milliseconds();
    commit(writer);
    CHECK(clock_milliseconds() - start >= TRACK_PATIENCE_MS);
    CHECK_EQ(writer->shared->track.pause % PAUSE_LEVELS, PAUSE_NONE);

    static struct marks marks;
    CHECK_EQ(tracker_take(tracker, &marks), 1);
    CHECK_EQ(tracker_take(tracker, &marks), 0);
    CHECK_OK(heap_close(tracker));
    CHECK_OK(heap_close(writer));
}

static void pause_of_unseen_syncs_holds_no_commit_up(const char *path)
{
    struct heap *writer = open_with(path, HEAP_CREATE);
    struct heap *tracker = open_with(path, HEAP_RDONLY);
    CHECK_OK(tracker_begin(tracker, 0));
    tracker_pause(tracker, PAUSE_UNSEEN_SYNCS);
    commit(writer);
    CHECK_EQ(writer->shared->track.pause % PAUSE_LEVELS, PAUSE_UNSEEN_SYNCS);
    heap_track_file(writer, 1, true);
    CHECK_EQ(writer->shared->track.pause % PAUSE_LEVELS, PAUSE_NONE);
    CHECK_OK(heap_close(tracker));
    CHECK_OK(heap_close(writer));
}

static void dead_tracker_is_forgotten_and_a_living_one_is_the_only_one(const char *path)
{
    struct heap *writer = open_with(path, HEAP_CREATE);
    for (int round = 0; round < 2; round++) {
        pid_t child = start_child();
        if (!child) {
            struct heap *tracker = open_with(path, HEAP_RDONLY);
            CHECK_OK(tracker_begin(tracker, 0));
            CHECK_ERROR(tracker_begin(open_with(path, HEAP_RDONLY), 0), EBUSY);
            tracker_pause(tracker, PAUSE_ALL);
            _exit(0);
        }
        await_child(child, 0);
    }
    CHECK(tracked(writer));
    CHECK_OK(heap_reap(writer));
    commit(writer);
    CHECK(!tracked(writer));
    CHECK_OK(heap_close(writer));
}

/* Its contents may have been published before the tracker came. */
static void activation_alone_marks_all_of_a_block(const char *path)
{
    static const uint64_t sizes[] = {SMALL_MAX, 100000, 3 * LARGE_MAX};
    static struct marks marks;
    struct heap *writer = open_with(path, HEAP_CREATE);
    struct heap *tracker = open_with(path, HEAP_RDONLY);
    CHECK_OK(tracker_begin(tracker, 0));
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        struct change change;
        uint64_t offset;
        CHECK_OK(heap_reserve(writer, KIND_ANONYMOUS, sizes[i], &offset));
        CHECK(tracker_take(tracker, &marks) >= 0);
        change_begin(&change, writer);
        change_activate(&change, KIND_ANONYMOUS, offset, NULL);
        CHECK_OK(change_commit(&change, COMMIT_DURABLE));

        uint64_t start = offset - offset % BLOCK_SIZE;
        uint64_t end;
        CHECK_EQ(tracker_take(tracker, &marks), 1);
        CHECK(marks_next(&marks, MEDIA_CHUNKS, 64 * CHUNK_SIZE, &start, &end));
        CHECK(start <= offset && end >= offset + sizes[i]);
    }
    CHECK_OK(heap_close(tracker));
    CHECK_OK(heap_close(writer));
}

static const struct test_case cases[] = {
    TEST_CASE(activation_alone_marks_all_of_a_block),
    TEST_CASE(writer_waits_for_a_pause_and_then_goes_on_without_a_silent_tracker),
    TEST_CASE(pause_of_unseen_syncs_holds_no_commit_up),
    TEST_CASE(dead_tracker_is_forgotten_and_a_living_one_is_the_only_one),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
