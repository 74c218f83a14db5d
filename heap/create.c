/* Making a heap. A marker file stands for as long as the heap is not whole, and says that the files
 * beside it may be discarded. */
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "heap/chunk.h"
#include "heap/directory.h"
#include "heap/files.h"
#include "heap/window.h"

static int remove_backing_file(uint64_t file, void *heap)
{
    char path[BACKING_PATH_SIZE];
    heap_file_path(file, path);
    return file_remove(heap, path);
}

static int discard(struct heap *heap)
{
    static const char *const names[] = {SUPERBLOCK_FILE, CHUNKS_FILE, LOG_FILE,
                                        SHARED_FILE,     PINS_FILE,   REPAIRING_FILE};
    int err = 0;
    for (size_t i = 0; !err && i < sizeof names / sizeof *names; i++)
        err = file_remove(heap, names[i]);
    return err ? err : backing_visit(heap->directory, remove_backing_file, heap);
}

static int fill_chunks(struct heap *heap, int fd)
{
    char *area = calloc(1, FIXED_AREA_END);
    if (!area)
        return fail(ENOMEM, "no memory to make a heap");
    uint64_t seed = heap->superblock.seed;
    chunk_start_make((void *)area, seed, 0);
    memcpy(area + SUPERBLOCK_COPY_OFFSET, &heap->superblock, sizeof heap->superblock);
    for (uint64_t at = CHUNK_MAP_OFFSET; at < FIXED_AREA_END; at += sizeof(uint64_t)) {
        uint64_t word = word_make(seed, at, at == CHUNK_MAP_OFFSET ? UNIT_DIVIDED : 0);
        memcpy(area + at, &word, sizeof word);
    }

    /* Block by block, so that the kernel caches, and later writes back, no larger pieces. */
    int err = media_reserve(&heap->media, MEDIA_CHUNKS, fd, 0, SEGMENT_SIZE);
    if (!err)
        err = media_resize(&heap->media, MEDIA_CHUNKS, fd, CHUNK_SIZE);
    for (uint64_t at = 0; !err && at < FIXED_AREA_END; at += BLOCK_SIZE)
        err = media_write(&heap->media, MEDIA_CHUNKS, fd, area + at, BLOCK_SIZE, at);
    free(area);
    return err;
}

/* Written out in full, so that syncing a record never has to allocate. */
static int fill_log(struct heap *heap, int fd)
{
    uint64_t block[BLOCK_SIZE / sizeof(uint64_t)] = {0};
    int err = media_reserve(&heap->media, MEDIA_LOG, fd, 0, LOG_SIZE);
    for (uint64_t at = 0; !err && at < LOG_SIZE; at += BLOCK_SIZE) {
        block[0] = at < LOG_RECORDS_OFFSET ? anchor_make(heap->superblock.seed, 1, LOG_CLOSED) : 0;
        err = media_write(&heap->media, MEDIA_LOG, fd, block, sizeof block, at);
    }
    return err;
}

static int fill_superblock(struct heap *heap, int fd)
{
    return media_write(&heap->media, MEDIA_SUPERBLOCK, fd, &heap->superblock,
                       sizeof heap->superblock, 0);
}

static int make_file(struct heap *heap, const char *name, uint64_t file,
                     int (*fill)(struct heap *heap, int fd))
{
    int fd = file_open(heap, name, O_RDWR | O_CREAT | O_EXCL);
    if (fd < 0)
        return fd;
    int err = fill(heap, fd);
    if (!err)
        err = media_sync(&heap->media, "create file", file, fd);
    file_close(&fd);
    return err;
}

static int sync_parent(struct heap *heap)
{
    int fd = openat(heap->directory, "..", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0 && errno == EACCES)
        return media_sync(&heap->media, "create parent", MEDIA_FILE_SYSTEM, heap->directory);
    if (fd < 0)
        return fail_errno("cannot open the parent of %s", heap->path);
    int err = media_sync(&heap->media, "create parent", MEDIA_PARENT, fd);
    file_close(&fd);
    return err;
}

static int make_objects_directory(struct heap *heap)
{
    struct stat status;
    if (fstat(heap->directory, &status) ||
        (mkdirat(heap->directory, OBJECTS_DIRECTORY, 0700) && errno != EEXIST))
        return fail_errno("cannot make %s/%s", heap->path, OBJECTS_DIRECTORY);
    /* The umask must not lock other users out, as in file_open. */
    (void)fchmodat(heap->directory, OBJECTS_DIRECTORY, status.st_mode & 02777, 0);
    return 0;
}

static int make_files(struct heap *heap)
{
    struct superblock *superblock = &heap->superblock;
    *superblock = (struct superblock){.version = FORMAT_VERSION, .created = (uint64_t)time(NULL)};
    if (TEMP_FAILURE_RETRY(getrandom(&superblock->seed, sizeof superblock->seed, 0)) !=
        sizeof superblock->seed)
        return fail_errno("cannot get a random seed for the heap");
    superblock_seal(superblock);

    int err = make_file(heap, CHUNKS_FILE, MEDIA_CHUNKS, fill_chunks);
    if (!err)
        err = make_file(heap, LOG_FILE, MEDIA_LOG, fill_log);
    if (!err)
        err = make_file(heap, SUPERBLOCK_FILE, MEDIA_SUPERBLOCK, fill_superblock);
    if (!err)
        err = make_objects_directory(heap);
    if (!err)
        err = media_sync(&heap->media, "create names", MEDIA_DIRECTORY, heap->directory);
    return err ? err : sync_parent(heap);
}

/* Leaves the directory as empty as it can. The marker goes last, and only if the rest has gone. */
static int give_up(struct heap *heap, int err)
{
    char cause[ERROR_MESSAGE_SIZE];
    memcpy(cause, error_message(), strlen(error_message()) + 1);
    if (!discard(heap)) {
        (void)unlinkat(heap->directory, OBJECTS_DIRECTORY, AT_REMOVEDIR);
        (void)file_remove(heap, CREATING_FILE);
    }
    return fail(-err, "%s", cause);
}

int directory_create(struct heap *heap)
{
    int marker = file_open(heap, CREATING_FILE, O_RDWR | O_CREAT | O_NOFOLLOW);
    if (marker < 0)
        return marker;
    file_close(&marker);

    int err = media_sync(&heap->media, "create marker", MEDIA_DIRECTORY, heap->directory);
    if (!err)
        err = discard(heap);
    if (!err)
        err = make_files(heap);
    if (err)
        return give_up(heap, err);

    /* An opener syncs the directory before it writes, so the marker cannot come back. */
    return file_remove(heap, CREATING_FILE);
}
