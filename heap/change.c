/* Changes: allocating, freeing and storing, as entries of one log record. */
#include <stdlib.h>
#include <string.h>

#include "heap/arena.h"
#include "heap/backing.h"
#include "heap/chunk.h"
#include "heap/log.h"
#include "heap/overlay.h"
#include "heap/record.h"
#include "heap/view.h"

/* Room that travelling data leaves in a record for the entries that must be there. */
#define TRAVEL_MARGIN (UINT64_C(48) << 10)

static int remember_block(struct change *change, struct change_block block)
{
    if (change->block_count == change->block_capacity) {
        struct change_block *blocks = malloc(sizeof *blocks * 2 * change->block_capacity);
        if (!blocks)
            return fail(ENOMEM, "no memory for a change");
        memcpy(blocks, change->blocks, change->block_count * sizeof *blocks);
        if (change->blocks != change->first_blocks)
            free(change->blocks);
        change->blocks = blocks;
        change->block_capacity *= 2;
    }
    change->blocks[change->block_count++] = block;
    return 0;
}

/* The entry that marks a block as in use, or as free. */
static int put_state(struct change *change, const struct place *place, bool active)
{
    struct log_entry entry = {
        .type = ENTRY_SLOT, .value = active, .count = place->slot, .target = place->extent};
    if (place->header.type != HEADER_RUN) {
        entry.type = place->header.type == HEADER_HUGE ? ENTRY_CHUNKS : ENTRY_BLOCKS;
        entry.value = active ? UNIT_WHOLE : UNIT_FREE;
        entry.count = place->header.units;
    }
    return record_put(change, entry, NULL);
}

static int activate(struct change *change, enum block_kind kind, uint64_t offset, bool own,
                    struct block *block)
{
    struct place place;
    if (!arena_find(change->heap, offset, &place) || !place.reserved ||
        place.block.offset != offset || place.block.kind != kind)
        return fail(EINVAL, "the address is not that of a block that this process has reserved and "
                            "not yet activated");
    int err = remember_block(change,
                             (struct change_block){offset, place.header.type == HEADER_HUGE, own});
    if (err)
        return err;

    if (place.header.type != HEADER_RUN) {
        header_seal(&place.header, change->heap->seed, place.extent);
        record_store(change, place.extent, &place.header, sizeof place.header);
    }
    put_state(change, &place, true);
    if (block)
        *block = place.block;
    return 0;
}

int change_activate(struct change *change, enum block_kind kind, uint64_t offset,
                    struct block *block)
{
    return change->error ? change->error
                         : record_fail(change, activate(change, kind, offset, false, block));
}

int change_allocate(struct change *change, enum block_kind kind, uint64_t size, uint64_t *offset)
{
    if (change->error)
        return change->error;
    int err = heap_reserve(change->heap, kind, size, offset);
    if (!err && (err = activate(change, kind, *offset, true, NULL)))
        (void)heap_cancel(change->heap, *offset);
    return record_fail(change, err);
}

static bool activates(const struct change *change, uint64_t offset)
{
    for (uint32_t i = 0; i < change->block_count; i++)
        if (change->blocks[i].offset == offset)
            return true;
    return false;
}

int change_free(struct change *change, enum block_kind kind, uint64_t offset)
{
    struct place place;
    if (change->error || record_fail(change, place_find(change->heap, offset, &place)))
        return change->error;
    if (place.block.kind == KIND_TYPED && kind != KIND_TYPED)
        return record_fail(change, fail(EINVAL,
                                        "offset %#zx belongs to a typed object, which goes with "
                                        "its last reference",
                                        (size_t)offset));
    if (place.block.kind != kind)
        return record_fail(change,
                           fail(EINVAL, "offset %#zx belongs to %s", (size_t)offset,
                                kind == KIND_ANONYMOUS ? "a named object, or to the table of names"
                                                       : "another kind of block"));
    if (place.header.extra == EXTRA_KEPT)
        return record_fail(change, fail(EUCLEAN,
                                        "offset %#zx is in space whose blocks were lost to damage; "
                                        "its bytes are kept, and it cannot be freed",
                                        (size_t)offset));
    if (place.block.offset != offset)
        return record_fail(change, fail(EINVAL, "offset %#zx is inside a block, not at its start",
                                        (size_t)offset));
    if (place.reserved && !activates(change, offset))
        return record_fail(change, fail(EINVAL,
                                        "the block at offset %#zx is reserved and not active; "
                                        "cancel it instead",
                                        (size_t)offset));

    if (kind == KIND_ENTRY)
        change->heap->shared->entries_freed++;
    if (change->heap->watcher)
        view_changes_hands(change->heap, kind, offset, place.block.size);
    if (place.header.type != HEADER_RUN)
        record_erase_header(change, place.extent);
    return put_state(change, &place, false);
}

/* ---- Stores */

static int check_range(struct change *change, uint64_t offset, uint64_t length)
{
    if (!change->error &&
        (offset < ROOT_AREA_OFFSET || !in_chunk_file(change->heap, offset, length)))
        change->error = fail(EUCLEAN, "offset %#zx is outside the heap", (size_t)offset);
    return change->error;
}

int change_write(struct change *change, uint64_t offset, const void *lines, size_t length)
{
    if (check_range(change, offset, length) || !length)
        return change->error;
    if ((offset | length) % LINE_SIZE)
        return record_fail(change,
                           fail(EUCLEAN, "offset %#zx is not that of a record", (size_t)offset));
    if (record_store(change, offset, lines, length))
        return change->error;
    change->wrote_table = true;
    return record_fail(change, overlay_write(change->heap, offset, lines, length));
}

int change_update(struct change *change, uint64_t offset, const void *lines, size_t length)
{
    const char *new = lines;
    if (length % LINE_SIZE)
        return change_write(change, offset, lines, length);
    for (size_t done = 0; !change->error && done < length;) {
        char old[BLOCK_SIZE];
        size_t piece = smaller(length - done, sizeof old);
        if (record_fail(change, heap_read(change->heap, offset + done, old, piece)))
            break;
        for (size_t at = 0; at < piece; at += LINE_SIZE) {
            size_t start = at;
            while (at < piece && memcmp(old + at, new + done + at, LINE_SIZE) != 0)
                at += LINE_SIZE;
            if (at > start)
                change_write(change, offset + done + start, new + done + start, at - start);
        }
        done += piece;
    }
    return change->error;
}

int change_store(struct change *change, uint64_t offset, const void *bytes, size_t length)
{
    if (change->error || !length)
        return change->error;
    if ((int64_t)offset >= 0)
        return check_range(change, offset, length) ? change->error
                                                   : record_store(change, offset, bytes, length);

    struct file_mapping mapping;
    if (!heap_file_mapped(change->heap, offset, &mapping) ||
        length > mapping.size - (offset - mapping.offset))
        return record_fail(change,
                           fail(EINVAL, "the address is not within an object of this heap"));
    if (!mapping.writable)
        return record_fail(change,
                           fail(EPERM, "the address is in an object that is mapped read-only"));
    return record_put_file_store(change, mapping.file, offset - mapping.offset, bytes, length);
}

int link_check(struct heap *heap, uint64_t offset)
{
    if (offset % sizeof(uint64_t))
        return fail(EINVAL, "a link must be aligned to 8 bytes");
    if ((int64_t)offset < 0)
        return 0;

    struct place place;
    int err = place_find_quickly(heap, offset, &place) ? 0 : place_find(heap, offset, &place);
    if (err)
        return fail(-err, "the link has no place: %s", error_message());
    if (takes_links(&place.block, offset))
        return 0;
    return fail(EINVAL, "the link at offset %#zx lies in the heap's own records", (size_t)offset);
}

int change_store_file(struct change *change, uint64_t file, uint64_t offset, const void *bytes,
                      size_t length)
{
    /* The mark of an earlier direct user outlasts it, and would cost each commit a checkpoint. */
    bool others = change->stores_to_files;
    record_put_file_store(change, file, offset, bytes, length);
    change->stores_to_files = others;
    return change->error;
}

int change_link(struct change *change, uint64_t offset, uint64_t value)
{
    if (change->error || record_fail(change, link_check(change->heap, offset)))
        return change->error;
    return change_store(change, offset, &value, sizeof value);
}

int change_publish(struct change *change, uint64_t offset, uint64_t length)
{
    struct heap *heap = change->heap;
    if (check_range(change, offset, length) || !length)
        return change->error;
    if (holds_table_lock(heap))
        overlay_forget(heap, offset, length);

    track_change(heap, MEDIA_CHUNKS, offset, length);
    enum log_mode mode = heap->media.mode;
    if (mode == LOG_PROCESS)
        return 0;
    if (length > (mode == LOG_DISK ? TRAVEL_LIMIT_DISK : TRAVEL_LIMIT_PMEM) ||
        (!change->may_spill && change->length + length > CHANGE_MAX_BYTES - TRAVEL_MARGIN))
        return record_fail(change, persist_range(heap, "publish", MEDIA_CHUNKS, offset,
                                                 heap->store_base + offset, length));
    return record_put(
        change,
        (struct log_entry){.type = ENTRY_PUBLISH, .count = (uint32_t)length, .target = offset},
        heap->base + offset);
}

int change_zero(struct change *change, uint64_t offset, uint64_t length)
{
    struct heap *heap = change->heap;
    bool punched;
    if (check_range(change, offset, length) ||
        record_fail(change, chunks_zero(heap, offset, length, &punched)))
        return change->error;
    if (!punched || !media_is_pmem(&heap->media))
        return change_publish(change, offset, length);

    /* Flushing lines would not make a hole durable, and would fault every page of it in. */
    if (holds_table_lock(heap))
        overlay_forget(heap, offset, length);
    int result = log_revoke(heap, MEDIA_CHUNKS, offset, length);
    return record_fail(
        change, result < 0 ? result : media_sync(&heap->media, "zero", MEDIA_CHUNKS, heap->chunks));
}

int change_create_file(struct change *change, uint64_t file)
{
    return record_put(change, (struct log_entry){.type = ENTRY_FILE_CREATE, .target = file}, NULL);
}

int change_remove_file(struct change *change, uint64_t file)
{
    return record_put(change, (struct log_entry){.type = ENTRY_FILE_REMOVE, .target = file}, NULL);
}

/* ---- Ending */

int change_commit(struct change *change, enum commit how)
{
    struct heap *heap = change->heap;

    /* Only its holder keeps others off a huge block until the map does, so that cannot wait. */
    for (uint32_t i = 0; i < change->block_count; i++)
        if (change->blocks[i].huge)
            how = COMMIT_DURABLE;

    uint64_t position;
    int err = record_commit(change, how, &position);
    change->position = position;
    for (uint32_t i = 0; i < change->block_count; i++) {
        if (!err)
            arena_activated(heap, change->blocks[i].offset, position);
        else if (change->blocks[i].own)
            (void)heap_cancel(heap, change->blocks[i].offset);
    }
    if (change->blocks != change->first_blocks)
        free(change->blocks);
    change->blocks = change->first_blocks;
    change->block_count = 0;

    if (change->wrote_table && err)
        overlay_discard(heap);
    else if (change->wrote_table)
        overlay_committed(heap, position);
    if (!err && how == COMMIT_DURABLE && !position)
        err = log_flush(heap); /* an empty change still waits for those before it */

    /* The change has happened, whatever becomes of this. */
    if (!err && how == COMMIT_DURABLE && !holds_table_lock(heap))
        chunks_reclaim_after_commit(heap);
    return err;
}

void change_abort(struct change *change)
{
    record_fail(change, -ECANCELED);
    (void)change_commit(change, COMMIT_DEFERRED);
}
