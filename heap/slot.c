/* The short way for the commonest change: one small anonymous block is activated or freed, with
 * its links. It logs the very record that a `struct change` would. It judges nothing:
 * all that is unusual or wrong is left to the long way, which has the words for it. */
#include "heap/slot.h"

#include <string.h>

#include "heap/arena.h"
#include "heap/backing.h"
#include "heap/log.h"
#include "heap/record.h"

/* Two lines hold the record's header and entries, and a third the padding. */
union draft {
    struct log_record record;
    char bytes[TRAVEL_LIMIT_PMEM + 3 * LINE_SIZE];
};

/* On a disk the sync is all that counts, and an arena must not stay locked across it. */
static inline bool is_plain(const struct heap *heap)
{
    const struct shared *shared = heap->shared;
    return heap->attached && heap->writable && heap->media.mode > LOG_DISK && !heap->watcher &&
           !heap->media.scratch && !tracked(heap) && !shared->mixed_namespaces &&
           !holds_table_lock(heap);
}

/* With no link, the change is one store, which no death can tear. It needs a record only if a power
 * cut must be survived, or if another process's record could be applied again over it. */
static inline bool needs_no_record(const struct heap *heap, const struct slot_links *links)
{
    return !links->count && heap->media.mode == LOG_PROCESS && heap->shared->lease_count == 1 &&
           !heap->shared->resume.failure;
}

static inline struct log_entry slot_entry(const struct place *place, bool active)
{
    return (struct log_entry){
        .type = ENTRY_SLOT, .value = active, .count = place->slot, .target = place->extent};
}

/* An arena is locked, for arenas_await. A snapshot may have begun since the checks. */
static inline void apply_unlogged(struct heap *heap, const struct place *place, bool active)
{
    struct log_entry entry = slot_entry(place, active);
    slot_apply(heap, &entry);
    track_change(heap, MEDIA_CHUNKS, place->extent, LINE_SIZE);
    track_change(heap, MEDIA_CHUNKS, place->block.offset, place->block.size);
}

static inline char *put(char *place, struct log_entry entry)
{
    memcpy(place, &entry, sizeof entry);
    return place + sizeof entry;
}

static inline char *put_word(char *place, uint64_t word)
{
    memcpy(place, &word, sizeof word);
    return place + sizeof word;
}

/* A link may lie in the block itself. Returns the end of the entries, or NULL. */
static inline char *put_links(struct heap *heap, char *end, const struct block *block,
                              const struct slot_links *links)
{
    for (uint32_t i = 0; i < links->count; i++) {
        uint64_t offset = links->items[i].offset;
        struct log_entry entry = {.type = ENTRY_STORE, .count = sizeof(uint64_t), .target = offset};
        struct file_mapping mapping;
        struct place place;
        if (offset % sizeof(uint64_t))
            return NULL;
        if (offset - block->offset < block->size ||
            (place_find_quickly(heap, offset, &place) && takes_links(&place.block, offset))) {
            end = put(end, entry);
        } else if (heap_file_mapped(heap, offset, &mapping) && mapping.writable &&
                   offset - mapping.offset + sizeof(uint64_t) <= mapping.size) {
            entry.type = ENTRY_FILE_STORE;
            entry.target -= mapping.offset;
            end = put_word(put(end, entry), mapping.file);
        } else {
            return NULL;
        }
        end = put_word(end, links->items[i].value);
    }
    return end;
}

static inline int commit(struct heap *heap, union draft *draft, char *end,
                         const struct block *block, const struct slot_links *links)
{
    end = put_links(heap, end, block, links);
    if (!end)
        return SLOT_UNUSUAL;
    memset(end, 0, LINE_SIZE - sizeof(uint64_t));
    draft->record = (struct log_record){.length = (uint32_t)(end - draft->bytes)};
    uint64_t position;
    int err = log_commit(heap, &draft->record, COMMIT_DURABLE, &position);
    for (uint32_t i = 0; !err && i < links->count; i++)
        if ((int64_t)links->items[i].offset < 0)
            return record_retire_if_exposed(heap, &draft->record);
    return err;
}

/* The change has happened, whatever becomes of the reclaim. */
static inline int finish(struct heap *heap, int err)
{
    if (!err)
        chunks_reclaim_after_commit(heap);
    return err;
}

static inline int activate(struct heap *heap, const struct place *place,
                           const struct slot_links *links)
{
    if (needs_no_record(heap, links)) {
        apply_unlogged(heap, place, true);
        return 0;
    }

    const struct block *block = &place->block;
    union draft draft;
    char *end = put(draft.bytes + sizeof draft.record, slot_entry(place, true));
    if (heap->media.mode != LOG_PROCESS) {
        end = put(end, (struct log_entry){.type = ENTRY_PUBLISH,
                                          .count = (uint32_t)block->size,
                                          .target = block->offset});
        for (uint64_t at = 0; at < block->size; at += LINE_SIZE, end += LINE_SIZE)
            memcpy(end, heap->base + block->offset + at, LINE_SIZE);
    }
    return commit(heap, &draft, end, block, links);
}

int slot_activate(struct heap *heap, uint64_t offset, const struct slot_links *links)
{
    struct arena *arena = is_plain(heap) ? arena_lock_holder(heap, offset / CHUNK_SIZE) : NULL;
    if (!arena)
        return SLOT_UNUSUAL;

    struct place place;
    struct held_chunk *held = heap->held[offset / CHUNK_SIZE];
    struct extent *run = held_locate(held, offset, &place);
    int result = SLOT_UNUSUAL;
    if (run && run->type == HEADER_RUN && run->kind == KIND_ANONYMOUS && place.reserved &&
        place.block.offset == offset &&
        (heap->media.mode == LOG_PROCESS || run->size <= TRAVEL_LIMIT_PMEM))
        result = activate(heap, &place, links);
    if (!result)
        held_end_reservation(held, run, place.slot);
    pthread_mutex_unlock(&arena->lock);
    return finish(heap, result);
}

int slot_free(struct heap *heap, uint64_t offset, const struct slot_links *links)
{
    struct place place;
    if (!is_plain(heap) || !place_find_quickly(heap, offset, &place) ||
        place.header.type != HEADER_RUN || place.block.kind != KIND_ANONYMOUS ||
        place.header.extra || place.block.offset != offset)
        return SLOT_UNUSUAL;

    if (needs_no_record(heap, links)) {
        pthread_mutex_t *lock = &heap->arenas[thread_arena(heap)].lock;
        pthread_mutex_lock(lock);
        apply_unlogged(heap, &place, false);
        pthread_mutex_unlock(lock);
        return finish(heap, 0);
    }
    union draft draft;
    char *end = put(draft.bytes + sizeof draft.record, slot_entry(&place, false));
    return finish(heap, commit(heap, &draft, end, &place.block, links));
}
