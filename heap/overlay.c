/* The overlay: a hash table of blocks, each with the lines of it that are pending. */
#include "heap/overlay.h"

#include <string.h>

#include "heap/log.h"

#define BLOCK_LINES (BLOCK_SIZE / LINE_SIZE)

/* A change may take the table to the limit. Past the threshold it is flushed between changes. */
#define PAGE_LIMIT (OVERLAY_PAGES * 7 / 8)
#define PAGE_THRESHOLD (OVERLAY_PAGES / 2)
#define LINE_THRESHOLD (OVERLAY_LINES - CHANGE_MAX_BYTES / LINE_SIZE)

/* The slot that has a block, or the empty one where it would go. */
static uint32_t slot_for(const struct overlay *overlay, uint64_t block)
{
    uint32_t slot = (uint32_t)scatter(block, OVERLAY_PAGE_ORDER);
    while (overlay->pages[slot].key && overlay->pages[slot].key != block + 1)
        slot = (slot + 1) % OVERLAY_PAGES;
    return slot;
}

/* The lines of a block that a range touches. */
static uint64_t lines_touched(uint64_t block, uint64_t offset, uint64_t end)
{
    uint64_t start = block * BLOCK_SIZE;
    uint64_t low = offset > start ? (offset - start) / LINE_SIZE : 0;
    uint64_t high = end < start + BLOCK_SIZE ? (end - 1 - start) / LINE_SIZE : BLOCK_LINES - 1;
    return UINT64_MAX << low & UINT64_MAX >> (BLOCK_LINES - 1 - high);
}

void overlay_read(const struct heap *heap, uint64_t offset, char *bytes, size_t length)
{
    const struct overlay *overlay = &heap->shared->overlay;
    uint64_t end = offset + length;
    for (uint64_t block = offset / BLOCK_SIZE; block * BLOCK_SIZE < end; block++) {
        uint32_t slot = overlay->page_count ? slot_for(overlay, block) : 0;
        uint64_t wanted = lines_touched(block, offset, end);
        uint64_t pending = overlay->page_count ? overlay->pages[slot].present & wanted : 0;

        /* Pending lines are never read in place, where someone may be applying them. */
        while (wanted) {
            uint32_t line = (uint32_t)__builtin_ctzll(wanted);
            uint64_t start = block * BLOCK_SIZE + line * LINE_SIZE;
            uint64_t from = larger(start, offset);
            uint64_t to = pending ? start + LINE_SIZE : (block + 1) * BLOCK_SIZE;
            const char *source = pending >> line & 1
                                     ? overlay->lines[overlay->line_numbers[slot][line]]
                                     : heap->base + start;
            if (pending && from == start && to <= end)
                memcpy(bytes + (from - offset), source, LINE_SIZE); /* which is inlined */
            else
                memcpy(bytes + (from - offset), source + (from - start), smaller(to, end) - from);
            wanted = pending ? wanted & (wanted - 1) : 0;
        }
    }
}

bool overlay_touches(const struct heap *heap, uint64_t offset, size_t length)
{
    const struct overlay *overlay = &heap->shared->overlay;
    uint64_t end = offset + length;
    for (uint64_t block = offset / BLOCK_SIZE; overlay->page_count && block * BLOCK_SIZE < end;
         block++)
        if (overlay->pages[slot_for(overlay, block)].present & lines_touched(block, offset, end))
            return true;
    return false;
}

int overlay_write(struct heap *heap, uint64_t offset, const char *lines, size_t length)
{
    struct overlay *overlay = &heap->shared->overlay;
    for (size_t done = 0; done < length; done += LINE_SIZE) {
        if (overlay->page_count == PAGE_LIMIT || overlay->line_count == OVERLAY_LINES)
            return fail(E2BIG, "one atomic change alters too much of the table");
        uint64_t block = (offset + done) / BLOCK_SIZE;
        uint64_t line = (offset + done) / LINE_SIZE % BLOCK_LINES;
        uint32_t slot = slot_for(overlay, block);
        if (!overlay->pages[slot].key) {
            overlay->pages[slot].key = block + 1;
            overlay->used[overlay->page_count++] = (uint16_t)slot;
        }
        if (!(overlay->pages[slot].present >> line & 1)) {
            overlay->pages[slot].present |= UINT64_C(1) << line;
            overlay->line_numbers[slot][line] = (uint16_t)overlay->line_count++;
        }
        memcpy(overlay->lines[overlay->line_numbers[slot][line]], lines + done, LINE_SIZE);
    }
    return 0;
}

void overlay_forget(struct heap *heap, uint64_t offset, uint64_t length)
{
    struct overlay *overlay = &heap->shared->overlay;
    uint64_t end = offset + length;
    for (uint64_t block = offset / BLOCK_SIZE; overlay->page_count && block * BLOCK_SIZE < end;
         block++)
        overlay->pages[slot_for(overlay, block)].present &= ~lines_touched(block, offset, end);
}

void overlay_expire(struct heap *heap)
{
    struct overlay *overlay = &heap->shared->overlay;
    if (!overlay->page_count || !log_applied(heap, overlay->until))
        return;
    for (uint32_t i = 0; i < overlay->page_count; i++)
        memset(&overlay->pages[overlay->used[i]], 0, sizeof *overlay->pages);
    overlay->page_count = overlay->line_count = 0;
}

/* If the flush fails the heap has stopped, and what is in place is the state to go on showing. */
void overlay_discard(struct heap *heap)
{
    struct overlay *overlay = &heap->shared->overlay;
    (void)log_flush(heap);
    memset(overlay->pages, 0, sizeof overlay->pages);
    overlay->page_count = overlay->line_count = 0;
}

void overlay_committed(struct heap *heap, uint64_t position)
{
    struct overlay *overlay = &heap->shared->overlay;
    overlay->until = position;
    if (overlay->page_count > PAGE_THRESHOLD || overlay->line_count > LINE_THRESHOLD)
        overlay_discard(heap);
    else
        overlay_expire(heap);
}
