/* The window: this process's mappings of backing files, below the heap's base. */
#include "heap/window.h"

#include <fcntl.h>
#include <search.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "heap/files.h"
#include "heap/space.h"
#include "heap/view.h"

uint64_t heap_window_size(const struct heap *heap)
{
    return heap->window_size;
}

/* Ranges that overlap compare equal, so a search for one byte finds the mapping that holds it. */
static int compare_offsets(const void *left, const void *right)
{
    const struct file_mapping *a = left;
    const struct file_mapping *b = right;
    if (a->offset + (a->size - 1) < b->offset)
        return -1;
    return b->offset + (b->size - 1) < a->offset;
}

static int compare_files(const void *left, const void *right)
{
    const struct file_mapping *a = left;
    const struct file_mapping *b = right;
    return (a->file > b->file) - (a->file < b->file);
}

static struct file_mapping *find_range(struct heap *heap, uint64_t offset, uint64_t size)
{
    struct file_mapping key = {.offset = offset, .size = size};
    struct file_mapping **found = tfind(&key, &heap->mappings_by_offset, compare_offsets);
    return found ? *found : NULL;
}

static struct file_mapping *find_file(struct heap *heap, uint64_t file)
{
    struct file_mapping key = {.file = file};
    struct file_mapping **found = tfind(&key, &heap->mappings_by_file, compare_files);
    return found ? *found : NULL;
}

void window_lock(struct heap *heap)
{
    for (struct local *local = heap->locals; local < heap->locals + heap->arena_count; local++) {
        pthread_mutex_lock(&local->window_lock);
        local->last_mapping = NULL;
    }
}

void window_unlock(struct heap *heap)
{
    for (struct local *local = heap->locals; local < heap->locals + heap->arena_count; local++)
        pthread_mutex_unlock(&local->window_lock);
}

static struct local *lock_to_look(struct heap *heap)
{
    struct local *local = &heap->locals[thread_arena(heap)];
    pthread_mutex_lock(&local->window_lock);
    return local;
}

static const struct file_mapping *look_for_offset(struct heap *heap, struct local *local,
                                                  uint64_t offset)
{
    if (!local->last_mapping || offset - local->last_mapping->offset >= local->last_mapping->size)
        local->last_mapping = find_range(heap, offset, 1);
    return local->last_mapping;
}

static const struct file_mapping *look_for_file(struct heap *heap, struct local *local,
                                                uint64_t file)
{
    if (!local->last_mapping || local->last_mapping->file != file)
        local->last_mapping = find_file(heap, file);
    return local->last_mapping;
}

static char *address_of(const struct heap *heap, const struct file_mapping *mapping)
{
    return heap->base + (int64_t)mapping->offset;
}

static int map_over(struct heap *heap, const struct file_mapping *mapping, int fd)
{
    char *address = address_of(heap, mapping);
    bool private = heap->media.scratch || backing_deferred(heap, mapping->file, ENTRY_FILE_STORE);
    int protection = mapping->writable ? PROT_READ | PROT_WRITE : PROT_READ;
    if (mmap(address, mapping->size, private ? PROT_READ | PROT_WRITE : protection,
             MAP_FIXED | (private ? MAP_PRIVATE | MAP_NORESERVE : space_shared_flags(heap)), fd,
             0) == MAP_FAILED) {
        if (errno == ENOMEM)
            return fail(ENOMEM, "cannot map the object: this process is out of mappings "
                                "(vm.max_map_count) or of memory; release some objects");
        return fail_errno("cannot map the object's backing file");
    }
    if (!private)
        return 0;
    heap_file_patch(heap, mapping->file, 0, address, mapping->size);
    return mprotect(address, mapping->size, protection) ? fail_errno("cannot protect the object")
                                                        : 0;
}

static int map_file(struct heap *heap, const struct file_mapping *mapping)
{
    int fd = heap_file_open(heap, mapping->file, mapping->writable ? O_RDWR : O_RDONLY);
    if (fd < 0)
        return fd;
    uint64_t size = 0;
    int err = file_size(fd, &size);
    if (!err && size < mapping->size)
        err = fail(EUCLEAN,
                   "the object's backing file has %zu of its %zu bytes; run nvheap-fsck on %s",
                   (size_t)size, (size_t)mapping->size, heap->path);
    /* A failed mmap may have left a hole in the range. */
    if (!err && (err = map_over(heap, mapping, fd)))
        (void)space_reserve_again(address_of(heap, mapping), mapping->size);
    file_close(&fd);
    return err;
}

static void free_mapping(void *item)
{
    struct file_mapping *mapping = item;
    if (mapping->store_view)
        (void)munmap(mapping->store_view, mapping->size);
    free(mapping);
}

static void forget(struct heap *heap, struct file_mapping *mapping)
{
    tdelete(mapping, &heap->mappings_by_offset, compare_offsets);
    tdelete(mapping, &heap->mappings_by_file, compare_files);
    free_mapping(mapping);
}

static int add_mapping(struct heap *heap, struct file_mapping wanted)
{
    if (find_range(heap, wanted.offset, wanted.size) || find_file(heap, wanted.file))
        return fail(EEXIST, "another object is mapped at that address");
    struct file_mapping *mapping = malloc(sizeof *mapping);
    if (!mapping)
        return fail(ENOMEM, "no memory to map an object");
    *mapping = wanted;
    bool entered = tsearch(mapping, &heap->mappings_by_offset, compare_offsets) &&
                   tsearch(mapping, &heap->mappings_by_file, compare_files);
    int err = entered ? map_file(heap, mapping) : fail(ENOMEM, "no memory to map an object");
    if (err)
        forget(heap, mapping);
    return err;
}

int heap_file_map(struct heap *heap, uint64_t file, uint64_t offset, uint64_t size, bool writable)
{
    uint64_t depth = -offset;
    if ((int64_t)offset >= 0 || offset % BLOCK_SIZE || !size || size > depth)
        return fail(EUCLEAN, "the object's address is damaged; run nvheap-fsck on %s", heap->path);
    if (depth > heap->window_size)
        return fail(ENOMEM,
                    "the object lies %zu MiB into the space for mappable objects, of which this "
                    "process reserved %zu MiB (see NVHEAP_ADDRESS_SPACE)",
                    (size_t)(depth >> 20), (size_t)(heap->window_size >> 20));
    window_lock(heap);
    int err = add_mapping(heap, (struct file_mapping){file, offset, size, writable, NULL});
    window_unlock(heap);
    return err;
}

int heap_file_unmap(struct heap *heap, uint64_t offset)
{
    window_lock(heap);
    struct file_mapping *mapping = find_range(heap, offset, 1);
    int err = 0;
    if (!mapping)
        err = fail(EINVAL, "no object is mapped at that address");
    else if (space_reserve_again(address_of(heap, mapping), mapping->size))
        err = fail_errno("cannot unmap an object");
    else
        forget(heap, mapping);
    window_unlock(heap);
    return err;
}

bool heap_file_mapped(struct heap *heap, uint64_t offset, struct file_mapping *mapping)
{
    struct local *local = lock_to_look(heap);
    const struct file_mapping *found = look_for_offset(heap, local, offset);
    if (found && mapping)
        *mapping = *found;
    pthread_mutex_unlock(&local->window_lock);
    return found != NULL;
}

static int map_store_view(struct heap *heap, struct file_mapping *mapping)
{
    int fd = heap_file_open(heap, mapping->file, O_RDWR);
    if (fd < 0)
        return fd;
    int err = 0;
    void *view = mmap(NULL, mapping->size, PROT_READ | PROT_WRITE, space_shared_flags(heap), fd, 0);
    if (view == MAP_FAILED)
        err = fail_errno("cannot map the object a second time, as protection needs");
    else
        mapping->store_view = view;
    file_close(&fd);
    return err;
}

int view_split_file(struct heap *heap, uint64_t offset)
{
    window_lock(heap);
    struct file_mapping *mapping = find_range(heap, offset, 1);
    int err = 0;
    if (!mapping)
        err = fail(EINVAL, "no object is mapped at that address");
    else if (!mapping->store_view)
        err = map_store_view(heap, mapping);
    window_unlock(heap);
    return err;
}

/* The record may be another process's, which this one's limit must not fail. */
static bool may_write_up_to(uint64_t end)
{
    struct rlimit limit;
    return getrlimit(RLIMIT_FSIZE, &limit) == 0 && end <= limit.rlim_cur;
}

/* A mapping, not a write, so that a link is stored atomically. Out of mappings, a write will do.
 * So it will for whole pages, and it dirties just those, where a store dirties all of a folio. */
static int store_unmapped(struct heap *heap, uint64_t file, uint64_t offset, const void *bytes,
                          size_t length)
{
    int fd = backing_open_to_apply(heap, file);
    if (fd < 0)
        return file_is_absent(fd) ? 0 : fd;
    uint64_t size = 0;
    int err = file_size(fd, &size);
    if (!err && offset + length <= size) {
        uint64_t slack = offset % (uint64_t)getpagesize();
        char *pages = (offset | length) % BLOCK_SIZE == 0 && may_write_up_to(offset + length)
                          ? MAP_FAILED
                          : mmap(NULL, slack + length, PROT_READ | PROT_WRITE,
                                 space_shared_flags(heap), fd, (off_t)(offset - slack));
        if (pages == MAP_FAILED) {
            err = media_write(&heap->media, file, fd, bytes, length, offset);
            if (!err && heap->dax) /* a checkpoint may flush just the lines, and not their extent */
                err = media_sync(&heap->media, "unmapped store", file, fd);
        } else {
            media_store(file, offset, pages + slack, bytes, length);
            (void)munmap(pages, slack + length);
        }
    }
    backing_close_applied(heap, fd);
    return err;
}

int window_store(struct heap *heap, uint64_t file, uint64_t offset, const void *bytes,
                 size_t length)
{
    struct local *local = lock_to_look(heap);
    const struct file_mapping *mapping = look_for_file(heap, local, file);
    bool mapped = mapping && mapping->writable && offset + length <= mapping->size;
    if (mapped) {
        char *view = mapping->store_view ? mapping->store_view : address_of(heap, mapping);
        media_store(file, offset, view + offset, bytes, length);
    }
    pthread_mutex_unlock(&local->window_lock);
    return mapped || heap->media.scratch ? 0 : store_unmapped(heap, file, offset, bytes, length);
}

bool window_flush(struct heap *heap, uint64_t file, uint64_t offset, size_t length)
{
    struct local *local = lock_to_look(heap);
    const struct file_mapping *mapping = look_for_file(heap, local, file);
    bool mapped = mapping && offset + length <= mapping->size;
    if (mapped)
        media_flush("checkpoint file", file, offset, address_of(heap, mapping) + offset, length);
    pthread_mutex_unlock(&local->window_lock);
    return mapped;
}

struct sharing {
    struct heap *heap;
    int err;
};

static void share_one(const void *node, VISIT order, void *argument)
{
    struct sharing *sharing = argument;
    if (!sharing->err && (order == postorder || order == leaf))
        sharing->err = map_file(sharing->heap, *(struct file_mapping *const *)node);
}

int window_share(struct heap *heap)
{
    struct sharing sharing = {heap, 0};
    window_lock(heap);
    if (heap->deferred_files)
        twalk_r(heap->mappings_by_offset, share_one, &sharing);
    window_unlock(heap);
    return sharing.err;
}

static void keep(void *mapping)
{
    (void)mapping;
}

void window_create(struct heap *heap)
{
    for (uint32_t i = 0; i < LOCALS; i++)
        heap->locals[i].window_lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
}

void window_destroy(struct heap *heap)
{
    tdestroy(heap->mappings_by_file, keep);
    tdestroy(heap->mappings_by_offset, free_mapping);
}
