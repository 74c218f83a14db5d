/* Opening and closing a heap, and making stores to it durable. */
#include "lib/handle.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define PRIVATE_MASK 077

const char *nvh_version(void)
{
    return NVH_VERSION;
}

const char *nvh_errmsg(void)
{
    return error_message();
}

/* umask(2) can only be read by setting it, which other threads would notice. */
static mode_t read_umask(void)
{
    static const char label[] = "Umask:";
    mode_t mask = PRIVATE_MASK;
    FILE *status = fopen("/proc/self/status", "re");
    if (!status)
        return mask;

    char line[128];
    while (fgets(line, sizeof line, status)) {
        if (strncmp(line, label, sizeof label - 1) == 0) {
            mask = (mode_t)strtoul(line + sizeof label - 1, NULL, 8);
            break;
        }
    }
    fclose(status);
    return mask;
}

int handle_open(const char *directory, unsigned heap_flags, nvh_heap **handle)
{
    nvh_heap *opened = calloc(1, sizeof *opened);
    if (!opened)
        return fail(ENOMEM, "no memory to open %s", directory);

    int err = heap_open(directory, &(struct heap_options){.flags = heap_flags}, &opened->heap);
    if (!err) {
        err = objtable_open(opened->heap, &opened->table);
        if (err)
            heap_close(opened->heap);
    }
    if (err) {
        free(opened);
        return err;
    }
    opened->base = heap_base(opened->heap);
    opened->mask = read_umask();
    *handle = opened;
    return 0;
}

int nvh_open(const char *dir, unsigned flags, nvh_heap **heap)
{
    if (!dir || !heap)
        return null_argument(__func__);
    *heap = NULL;
    unsigned access = flags & ~NVH_KEEP_PINS;
    if (access && access != NVH_CREATE && access != NVH_RDONLY)
        return fail(EINVAL,
                    "the flags of nvh_open are 0, NVH_CREATE or NVH_RDONLY, with or without "
                    "NVH_KEEP_PINS, not %#x",
                    flags);
    int err = handle_open(
        dir, (flags & NVH_CREATE ? HEAP_CREATE : 0) | (flags & NVH_RDONLY ? HEAP_RDONLY : 0), heap);
    if (!err && (flags & NVH_KEEP_PINS))
        objtable_keep_attachments((*heap)->table);
    return err;
}

int nvh_close(nvh_heap *heap)
{
    if (!heap)
        return 0;
    int err = handle_close_extensions(heap);
    int table_err = objtable_close(heap->table);
    int heap_err = heap_close(heap->heap);
    free(heap);
    if (heap_err || table_err)
        return heap_err ? heap_err : table_err;
    return err;
}

int nvh_persist(nvh_heap *heap, const void *addr, size_t len)
{
    if (!heap || !addr)
        return null_argument(__func__);
    uint64_t offset = handle_offset(heap, addr);
    if (offset < FIXED_AREA_END)
        return foreign_pointer(heap, addr);
    int err = objtable_refresh(heap->table);
    return err ? err : heap_persist(heap->heap, offset, len);
}

int nvh_sync(nvh_heap *heap)
{
    if (!heap)
        return null_argument(__func__);
    int err = handle_enter(heap);
    if (!err)
        err = heap_drain(heap->heap);
    return err ? err : heap_flush(heap->heap);
}
