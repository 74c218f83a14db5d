/* A real failed write. The heap is on a loop image, BAD_SECTOR_IMAGE, on a tmpfs that it fills. A
 * hole in that image is a sector that cannot be written. */
#include <linux/fs.h>
#undef BLOCK_SIZE /* the kernel's is not ours */
#include <sys/ioctl.h>

#include "heap/log.h"
#include "tests/c/heap_support.h"

static int plug_image(void)
{
    char directory[PATH_MAX];
    snprintf(directory, sizeof directory, "%s", getenv("BAD_SECTOR_IMAGE"));
    *strrchr(directory, '/') = '\0';
    int plug = open(directory, O_TMPFILE | O_WRONLY, 0600);
    CHECK(plug >= 0);
    for (off_t end = 0; fallocate(plug, 0, end, BLOCK_SIZE) == 0;)
        end += BLOCK_SIZE;
    CHECK_EQ(errno, ENOSPC);
    return plug;
}

/* Until the result is closed. */
static int spoil_sector(struct heap *heap, uint64_t offset)
{
    int block = (int)(offset / BLOCK_SIZE);
    CHECK_OK(ioctl(heap->chunks, FIBMAP, &block));
    CHECK(block > 0);
    int image = open(getenv("BAD_SECTOR_IMAGE"), O_WRONLY);
    CHECK_OK(fallocate(image, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                       (off_t)(block * BLOCK_SIZE), BLOCK_SIZE));
    CHECK_OK(close(image));
    return plug_image();
}

/* The sync here stands for another thread's persist, which has not yet stopped the heap. */
static void a_checkpoint_learns_of_a_failure_that_another_sync_took(const char *path)
{
    struct heap *heap = open_heap(path);
    uint64_t link = round_up(allocate(heap, 4 * BLOCK_SIZE, 0, 0), BLOCK_SIZE);
    CHECK_EQ(log_checkpoint(heap, heap->shared->epoch), 1);

    int plug = spoil_sector(heap, link);
    uint64_t block = allocate(heap, 64, 1, link);
    CHECK(fdatasync(heap->chunks) < 0);
    CHECK_OK(close(plug));
    CHECK(log_checkpoint(heap, heap->shared->epoch) < 0);
    CHECK(heap_close(heap) < 0);
    printf("%ju %ju\n", (uintmax_t)link, (uintmax_t)block);
}

static const struct test_case cases[] = {
    TEST_CASE(a_checkpoint_learns_of_a_failure_that_another_sync_took),
};

int main(int argc, char **argv)
{
    return RUN_CASES(cases, argc, argv);
}
