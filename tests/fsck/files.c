/* Copies heaps through memory, keeping their holes. */
#include "tests/fsck/files.h"

#include <dirent.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>

char *join(char path[PATH_MAX], const char *heap, const char *name)
{
    CHECK(snprintf(path, PATH_MAX, "%s/%s", heap, name) < PATH_MAX);
    return path;
}

void file_put(const char *path, uint64_t offset, const void *bytes, size_t length)
{
    int fd = open(path, O_WRONLY | O_CREAT, 0600);
    CHECK(fd >= 0);
    CHECK_EQ(pwrite(fd, bytes, length, offset), length);
    close(fd);
}

char *file_map(const char *path, size_t *size)
{
    int fd = open(path, O_RDWR);
    CHECK(fd >= 0);
    *size = lseek(fd, 0, SEEK_END);
    char *bytes = mmap(NULL, *size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    CHECK(bytes != MAP_FAILED);
    close(fd);
    return bytes;
}

void file_unmap(char *bytes, size_t size)
{
    CHECK_OK(munmap(bytes, size));
}

static void save(struct snapshot *snapshot, const char *heap, const char *name)
{
    static const char zeros[BLOCK_SIZE];
    CHECK(snapshot->count < SNAPSHOT_FILES_MAX && strlen(name) < BACKING_PATH_SIZE);
    struct saved_file *file = &snapshot->files[snapshot->count++];
    memcpy(file->name, name, strlen(name) + 1);
    char *mapped = file_map(IN_HEAP(heap, name), &file->size);
    size_t blocks = round_up(file->size, BLOCK_SIZE) / BLOCK_SIZE;
    file->bytes = calloc(blocks, BLOCK_SIZE);
    file->used = calloc(blocks + 1, sizeof(*file->used));
    CHECK(file->bytes && file->used);
    memcpy(file->bytes, mapped, file->size);
    file_unmap(mapped, file->size);

    /* The records of a closed log are of no epoch that will come again. */
    for (size_t block = 0; block < (strcmp(name, LOG_FILE) ? blocks : LOG_ANCHORS); block++)
        file->used[block] = memcmp(file->bytes + block * BLOCK_SIZE, zeros, BLOCK_SIZE) != 0;
}

void snapshot_take(const char *heap, struct snapshot *snapshot)
{
    snapshot->count = 0;
    save(snapshot, heap, CHUNKS_FILE);
    save(snapshot, heap, LOG_FILE);
    save(snapshot, heap, SUPERBLOCK_FILE);

    struct dirent **entries;
    int count = scandir(IN_HEAP(heap, OBJECTS_DIRECTORY), &entries, NULL, alphasort);
    CHECK(count >= 0);
    for (int i = 0; i < count; i++) {
        if (entries[i]->d_name[0] != '.')
            save(snapshot, heap, IN_HEAP(OBJECTS_DIRECTORY, entries[i]->d_name));
        free(entries[i]);
    }
    free(entries);
}

static void restore(const struct saved_file *file, const char *heap)
{
    int fd = open(IN_HEAP(heap, file->name), O_WRONLY | O_CREAT | O_EXCL, 0600);
    CHECK(fd >= 0);
    for (size_t start = 0, end; start * BLOCK_SIZE < file->size; start = end + 1) {
        for (end = start; file->used[end];)
            end++;
        size_t length = (end - start) * BLOCK_SIZE;
        if (length)
            CHECK_EQ(pwrite(fd, file->bytes + start * BLOCK_SIZE, length, start * BLOCK_SIZE),
                     length);
    }
    CHECK_OK(ftruncate(fd, file->size));
    close(fd);
}

void snapshot_restore(const struct snapshot *snapshot, const char *heap)
{
    remove_tree(heap);
    CHECK_OK(mkdir(heap, 0700));
    CHECK_OK(mkdir(IN_HEAP(heap, OBJECTS_DIRECTORY), 0700));
    for (size_t i = 0; i < snapshot->count; i++)
        restore(&snapshot->files[i], heap);
}
