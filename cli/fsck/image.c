/* The image: a private copy of the chunk file. Only the pages that were written to take memory of
 * ours, and only they can differ from the file. */
#include <sys/mman.h>
#include <unistd.h>

#include "cli/fsck/check.h"
#include "heap/chunk.h"
#include "heap/files.h"

/* How much of the file may be mapped in before it is all let go again. */
#define RESIDENT_BYTES (UINT64_C(32) << 20)

/* A heap in use is mapped shared, unless this reader had to replay its log. */
static int map_own_copy(struct check *check)
{
    const struct heap *heap = check->heap;
    size_t size = heap->reach * CHUNK_SIZE;
    int protection = PROT_READ | PROT_WRITE, flags = MAP_PRIVATE | MAP_NORESERVE;
    if (heap->private_view)
        return mprotect(check->base, size, protection) ? fail_errno("cannot map the heap") : 0;

    void *base = mmap(NULL, size, protection, flags | MAP_ANONYMOUS, -1, 0);
    if (base == MAP_FAILED)
        return fail_errno("cannot reserve address space for a copy of the heap");
    check->base = base;
    check->mapped_bytes = size;
    size = smaller(check->file_bytes, size);
    if (mmap(base, size, protection, flags | MAP_FIXED, heap->chunks, 0) == MAP_FAILED)
        return fail_errno("cannot map a copy of the heap");
    return 0;
}

int image_open(struct check *check)
{
    struct heap *heap = check->heap;
    check->touched = calloc(MAX_CHUNKS, 1);
    if (!check->touched)
        return fail(ENOMEM, "out of memory");
    pages_begin(&check->pages);
    check->resident_limit = pages_resident(&check->pages) + RESIDENT_BYTES;
    check->base = heap_base(heap);
    check->chunks = chunk_count(heap);
    int err = heap->chunks < 0 ? 0 : file_size(heap->chunks, &check->file_bytes);

    /* What the replay added to the file was never there, and so is not lost. */
    bool grown = check->chunks > 1 && (check->chunks - 1) * CHUNK_SIZE >= check->file_bytes &&
                 check->file_bytes && check->file_bytes % CHUNK_SIZE == 0;
    check->stored_bytes = check->chunks * CHUNK_SIZE;
    if (!grown && check->file_bytes < check->stored_bytes)
        check->stored_bytes = check->file_bytes;
    return err || !check->result->in_use ? err : map_own_copy(check);
}

void image_close(struct check *check)
{
    if (check->touched)
        pages_end(&check->pages);
    if (check->mapped_bytes)
        munmap(check->base, check->mapped_bytes);
    free(check->touched);
}

/* Zeros are mapped past the end of the file already. */
void image_extend(struct check *check, uint32_t chunks)
{
    if (chunks <= check->chunks || check->error)
        return;
    if (chunks > check->heap->reach)
        check->error =
            fail(ENOMEM, "the heap needs more address space than this process has for it");
    else if (!check->result->in_use)
        check->error = chunks_extend(check->heap, chunks);
    if (!check->error)
        check->chunks = chunks;
}

void image_shed(struct check *check)
{
    if (pages_resident(&check->pages) <= check->resident_limit)
        return;
    for (uint32_t chunk = 0; chunk < check->chunks; chunk++) {
        if (check->touched[chunk])
            pages_release(&check->pages, check->base + chunk * CHUNK_SIZE);
        check->touched[chunk] = 0;
    }
    check->resident_limit = pages_resident(&check->pages) + RESIDENT_BYTES;
}

bool image_is_zero(struct check *check, uint64_t offset, uint64_t length)
{
    static const char zeros[BLOCK_SIZE];
    for (uint64_t end = offset + length; offset < end; offset += BLOCK_SIZE) {
        if (memcmp(image_at(check, offset), zeros, smaller(end - offset, BLOCK_SIZE)) != 0)
            return false;
    }
    return true;
}

bool image_stores_header(const struct check *check, uint64_t offset)
{
    struct header header;
    return offset < check->file_bytes &&
           read_fully(check->heap->chunks, &header, sizeof(header), offset) == 0 &&
           header_valid(&header, check->seed, offset);
}

static bool block_differs(struct check *check, uint64_t offset)
{
    char stored[BLOCK_SIZE] = {0};
    if (offset < check->file_bytes && read_fully(check->heap->chunks, stored, BLOCK_SIZE, offset))
        check->error = fail_errno("cannot read the chunk file");
    return memcmp(image_at(check, offset), stored, BLOCK_SIZE) != 0;
}

/* Joins the step to the last one, if it goes on from there. */
static void plan_range(struct check *check, struct step step)
{
    struct step *last = &check->steps.items[check->steps.count - 1];
    if (last->type == step.type && last->offset <= step.offset &&
        step.offset <= last->offset + last->length && strcmp(last->path, step.path) == 0) {
        if (step.offset + step.length > last->offset + last->length)
            last->length = step.offset + step.length - last->offset;
    } else {
        check_plan(check, step);
    }
}

/* As the allocator would have, so that a store to a new extent cannot meet a full disk. */
static void plan_space(struct check *check, uint64_t start, uint64_t end)
{
    start -= start % SEGMENT_SIZE;
    end = round_up(end, SEGMENT_SIZE);
    plan_range(check, (struct step){STEP_RESERVE, CHUNKS_FILE, start, end - start, NULL});
}

static void plan_space_under(struct check *check, struct step write)
{
    for (uint64_t at = write.offset; at < write.offset + write.length; at += BLOCK_SIZE) {
        const struct header *header = image_at(check, at);
        uint64_t end = at + BLOCK_SIZE;
        if (header_valid(header, check->seed, at) && header->type != HEADER_CHUNK)
            end = extent_block(header, at, extent_slots(header)).offset;
        if (end <= check->chunks * CHUNK_SIZE)
            plan_space(check, at, end);
    }
}

/* The log's steps are there already, so there is always a last step. */
void image_plan(struct check *check)
{
    uint64_t size = check->chunks * CHUNK_SIZE;
    check_displace(check, CHUNKS_FILE, S_IFREG);
    if (check->file_bytes < size)
        check_plan(check, (struct step){.type = STEP_RESIZE, .path = CHUNKS_FILE, .length = size});

    size_t first_write = check->steps.count;
    for (uint32_t chunk = 0; chunk < check->chunks && check_progress(check, chunk, check->chunks);
         chunk++) {
        bool written[CHUNK_BLOCKS];
        pages_written(&check->pages, check->base + chunk * CHUNK_SIZE, written);
        for (uint32_t block = 0; block < CHUNK_BLOCKS && !check->error; block++) {
            uint64_t offset = chunk * CHUNK_SIZE + block * BLOCK_SIZE;
            if (written[block] && block_differs(check, offset))
                plan_range(check, (struct step){STEP_WRITE, CHUNKS_FILE, offset, BLOCK_SIZE,
                                                check->base + offset});
        }
    }
    for (size_t i = first_write, end = check->steps.count; i < end && !check->error; i++)
        plan_space_under(check, check->steps.items[i]);
    if (check->file_bytes < size && !check->error)
        plan_space(check, check->file_bytes, size);
}
