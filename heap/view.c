/* Parts the program's view of the chunk file from the library's. */
#include "heap/view.h"

#include <sys/mman.h>

#include "heap/arena.h"
#include "heap/space.h"

uint64_t view_reach(const struct heap *heap)
{
    return heap->reach * CHUNK_SIZE;
}

/* While the heap is frozen nobody is applying a record or storing packed data. Any other store that
 * is under way goes to a block that is only reserved, which is writable in both mappings. */
int view_split(struct heap *heap, struct view_watcher *watcher)
{
    int err = heap_enter_to_write(heap);
    if (!err)
        err = heap_freeze(heap);
    if (err)
        return err;

    if (!heap->store_view) {
        void *view = mmap(NULL, view_reach(heap), PROT_READ | PROT_WRITE, space_shared_flags(heap),
                          heap->chunks, 0);
        if (view == MAP_FAILED) {
            err = fail_errno("cannot map the heap a second time, as protection needs");
        } else {
            (void)madvise(view, view_reach(heap), MADV_DONTDUMP);
            heap->store_view = view;
            heap->store_base = view;
        }
    }
    if (!err)
        heap->watcher = watcher;
    heap_thaw(heap);
    arenas_await(heap);
    return err;
}

void view_unwatch(struct heap *heap)
{
    heap->watcher = NULL;
}

void view_changes_hands(struct heap *heap, enum block_kind kind, uint64_t offset, uint64_t length)
{
    struct view_watcher *watcher = heap->watcher;
    if (watcher && length)
        watcher->changes_hands(watcher, kind, offset, length);
}
