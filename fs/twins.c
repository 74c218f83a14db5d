/* Stores twins in bounded memory. A page of zeros takes no room, the daemon's first few megabytes
 * of other pages stay in memory, and the rest go to a file without a name in the heap directory.
 * Only if that disk is full do they exceed the bound, since a refused read would be a SIGBUS. */
#include "fs/twins.h"

#include <fcntl.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "heap/error.h"

#define MEMORY_PAGES 2048
#define PAGES_PER_BYTE 4

enum place { PLACE_NONE, PLACE_ZEROS, PLACE_MEMORY, PLACE_DISK };

static atomic_uint_least64_t all_pages_in_memory;
static const char zeros[TWIN_SIZE];

void twins_init(struct twins *twins, int directory)
{
    *twins = (struct twins){.directory = directory, .memory = -1, .disk = -1};
}

void twins_clear(struct twins *twins)
{
    all_pages_in_memory -= twins->pages_in_memory;
    if (twins->memory >= 0)
        close(twins->memory);
    if (twins->disk >= 0)
        close(twins->disk);
    free(twins->places);
    twins_init(twins, twins->directory);
}

static enum place place_of(const struct twins *twins, uint64_t page)
{
    if (page >= twins->capacity)
        return PLACE_NONE;
    return twins->places[page / PAGES_PER_BYTE] >> page % PAGES_PER_BYTE * 2 & 3;
}

static void set_place(struct twins *twins, uint64_t page, enum place place)
{
    unsigned shift = page % PAGES_PER_BYTE * 2;
    uint8_t *byte = &twins->places[page / PAGES_PER_BYTE];
    *byte = (uint8_t)((*byte & ~(3U << shift)) | (unsigned)place << shift);
}

static int make_room(struct twins *twins, uint64_t page)
{
    if (page < twins->capacity)
        return 0;
    size_t old_size = twins->capacity / PAGES_PER_BYTE;
    size_t size = page / PAGES_PER_BYTE * 5 / 4 + 64;
    uint8_t *places = realloc(twins->places, size);
    if (!places)
        return fail_errno("cannot track a cached page");
    memset(places + old_size, 0, size - old_size);
    twins->places = places;
    twins->capacity = size * PAGES_PER_BYTE;
    return 0;
}

static bool store(int fd, uint64_t page, const char *bytes)
{
    return fd >= 0 && pwrite(fd, bytes, TWIN_SIZE, (off_t)(page * TWIN_SIZE)) == TWIN_SIZE;
}

static bool store_on_disk(struct twins *twins, uint64_t page, const char *bytes)
{
    if (twins->disk < 0)
        twins->disk = openat(twins->directory, ".", O_TMPFILE | O_EXCL | O_RDWR | O_CLOEXEC, 0600);
    return store(twins->disk, page, bytes);
}

static bool store_in_memory(struct twins *twins, uint64_t page, const char *bytes)
{
    if (twins->memory < 0)
        twins->memory = memfd_create("nvheap twins", MFD_CLOEXEC);
    return store(twins->memory, page, bytes);
}

int twins_put(struct twins *twins, uint64_t page, const char bytes[TWIN_SIZE])
{
    int err = make_room(twins, page);
    if (err)
        return err;

    /* A page that has its memory keeps it, so that each is counted once. */
    if (place_of(twins, page) != PLACE_MEMORY) {
        if (memcmp(bytes, zeros, TWIN_SIZE) == 0) {
            set_place(twins, page, PLACE_ZEROS);
            return 0;
        }
        if (all_pages_in_memory >= MEMORY_PAGES && store_on_disk(twins, page, bytes)) {
            set_place(twins, page, PLACE_DISK);
            return 0;
        }
    }
    if (!store_in_memory(twins, page, bytes))
        return fail_errno("cannot keep a copy of a cached page");
    if (place_of(twins, page) != PLACE_MEMORY) {
        set_place(twins, page, PLACE_MEMORY);
        twins->pages_in_memory++;
        all_pages_in_memory++;
    }
    return 0;
}

int twins_get(struct twins *twins, uint64_t page, char bytes[TWIN_SIZE])
{
    enum place place = place_of(twins, page);
    if (place == PLACE_NONE)
        return 0;
    if (place == PLACE_ZEROS) {
        memset(bytes, 0, TWIN_SIZE);
        return 1;
    }
    int fd = place == PLACE_MEMORY ? twins->memory : twins->disk;
    if (pread(fd, bytes, TWIN_SIZE, (off_t)(page * TWIN_SIZE)) != TWIN_SIZE)
        return fail(EIO, "cannot read back the copy of a cached page");
    return 1;
}

int twins_overwrite(struct twins *twins, const char *bytes, uint64_t length, uint64_t offset)
{
    uint64_t part;
    for (uint64_t done = 0; done < length; done += part) {
        uint64_t page = (offset + done) / TWIN_SIZE, start = (offset + done) % TWIN_SIZE;
        part = length - done < TWIN_SIZE - start ? length - done : TWIN_SIZE - start;
        if (!bytes && page >= twins->capacity)
            break;

        char twin[TWIN_SIZE];
        int found = bytes && part == TWIN_SIZE ? 1 : twins_get(twins, page, twin);
        if (found < 0)
            return found;
        if (!found)
            continue;
        memcpy(twin + start, bytes ? bytes + done : zeros, part);
        int err = twins_put(twins, page, twin);
        if (err)
            return err;
    }
    return 0;
}
