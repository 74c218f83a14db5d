/* Persisting many ranges at once, and storing words whose place was checked some time ago. */
#include "heap/batch.h"

#include "heap/log.h"
#include "heap/record.h"
#include "heap/window.h"

static int locate(struct heap *heap, uint64_t offset, uint64_t length, bool to_store,
                  struct span *span)
{
    *span = (struct span){MEDIA_CHUNKS, offset, length};
    if (offset >= FIXED_AREA_END && heap_contains(heap, offset, length))
        return 0;

    struct file_mapping mapping;
    if (!heap_file_mapped(heap, offset, &mapping) ||
        length > mapping.size - (offset - mapping.offset))
        return fail(EINVAL, "the range is not within the heap, or one of its objects");
    if (to_store && !mapping.writable)
        return fail(EPERM, "the address is in an object that is mapped read-only");
    *span = (struct span){mapping.file, offset - mapping.offset, length};
    return 0;
}

int span_of_range(struct heap *heap, uint64_t offset, uint64_t length, struct span *span)
{
    return locate(heap, offset, length, false, span);
}

int span_to_store(struct heap *heap, uint64_t offset, uint64_t length, struct span *span)
{
    return locate(heap, offset, length, true, span);
}

int span_of_word(struct heap *heap, uint64_t offset, struct span *span)
{
    int err = link_check(heap, offset);
    return err ? err : span_to_store(heap, offset, sizeof(uint64_t), span);
}

int change_store_word(struct change *change, const struct span *word, uint64_t value)
{
    if (word->file != MEDIA_CHUNKS)
        return record_put_file_store(change, word->file, word->offset, &value, sizeof value);
    int err = link_check(change->heap, word->offset);
    if (err)
        return record_fail(change, err == -EINVAL ? 0 : err);
    return change_store(change, word->offset, &value, sizeof value);
}

void batch_begin(struct batch *batch, struct heap *heap)
{
    *batch = (struct batch){.heap = heap, .error = heap_enter_to_write(heap), .low = UINT64_MAX};
}

static void note_file(struct batch *batch, uint64_t file)
{
    if (batch->file_count > BATCH_FILES)
        return;
    for (size_t i = 0; i < batch->file_count; i++)
        if (batch->files[i] == file)
            return;
    if (batch->file_count < BATCH_FILES)
        batch->files[batch->file_count] = file;
    batch->file_count++;
}

/* One checkpoint retires every record that is older than the batch, so it serves all its spans. */
void batch_add(struct batch *batch, const struct span *span)
{
    struct heap *heap = batch->heap;
    track_change(heap, span->file, span->offset, span->length);
    if (batch->error || !span->length || heap->media.mode == LOG_PROCESS)
        return;
    if (!batch->checkpointed) {
        int result = log_revoke(heap, span->file, span->offset, span->length);
        batch->checkpointed = result > 0;
        batch->error = result < 0 ? result : 0;
    }

    bool pmem = media_is_pmem(&heap->media);
    if (span->file != MEDIA_CHUNKS) {
        if (pmem && window_flush(heap, span->file, span->offset, span->length))
            batch->flushed = true;
        else
            note_file(batch, span->file);
    } else if (pmem) {
        media_flush("batch", MEDIA_CHUNKS, span->offset, heap->base + span->offset, span->length);
        batch->flushed = true;
    } else {
        if (span->offset < batch->low)
            batch->low = span->offset;
        if (span->offset + span->length > batch->high)
            batch->high = span->offset + span->length;
    }
}

int batch_end(struct batch *batch)
{
    struct heap *heap = batch->heap;
    int err = batch->error;
    if (!err && batch->flushed)
        media_fence(&heap->media, "batch");
    if (!err && batch->file_count > BATCH_FILES)
        return backing_sync_everything(heap);
    for (size_t i = 0; !err && i < batch->file_count; i++)
        err = backing_sync_by_number(heap, "batch file", batch->files[i]);

    /* On a disk, a checkpoint of our own has synced the whole chunk file. */
    if (!err && batch->high && !batch->checkpointed)
        err = media_persist(&heap->media, "batch", MEDIA_CHUNKS, batch->low,
                            heap->base + batch->low, batch->high - batch->low);
    return err ? err : media_check(&heap->media);
}
