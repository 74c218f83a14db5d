/* Building a log record entry by entry. */
#include "heap/record.h"

#include <stdlib.h>
#include <string.h>

#include "heap/log.h"

void change_begin(struct change *change, struct heap *heap)
{
    change->heap = heap;
    change->wrote_table = change->stores_to_files = change->may_spill = false;
    change->record = (char *)change->first_record;
    change->length = sizeof(struct log_record);
    change->capacity = sizeof change->first_record;
    change->blocks = change->first_blocks;
    change->block_count = 0;
    change->block_capacity = sizeof change->first_blocks / sizeof *change->first_blocks;
    change->error = heap_enter_to_write(heap);
}

int record_fail(struct change *change, int err)
{
    if (!change->error)
        change->error = err;
    return change->error;
}

/* Adds the entry itself, and returns where what follows it goes. */
static char *extend(struct change *change, const struct log_entry *entry)
{
    if (change->error)
        return NULL;
    uint64_t length = change->length + entry_size(entry);
    uint64_t limit = change->may_spill ? CHANGE_MAX_SPILL_BYTES : CHANGE_MAX_BYTES;
    if (length > limit) {
        change->error =
            fail(E2BIG, "one atomic change can log at most %zu KiB", (size_t)(limit >> 10));
        return NULL;
    }
    if (length > change->capacity) {
        uint64_t capacity = round_up(length + length / 4, BLOCK_SIZE);
        bool first = change->record == (char *)change->first_record;
        char *record = realloc(first ? NULL : change->record, capacity);
        if (!record) {
            change->error = fail(ENOMEM, "no memory for a log record");
            return NULL;
        }
        if (first)
            memcpy(record, change->first_record, change->length);
        change->record = record;
        change->capacity = (uint32_t)capacity;
    }

    char *place = change->record + change->length;
    memset(change->record + length - sizeof(uint64_t), 0, sizeof(uint64_t)); /* the padding */
    memcpy(place, entry, sizeof *entry);
    change->length = (uint32_t)length;
    return place + sizeof *entry;
}

int record_put(struct change *change, struct log_entry entry, const void *bytes)
{
    char *place = extend(change, &entry);
    if (place && bytes)
        memcpy(place, bytes, entry.count);
    return change->error;
}

static uint32_t clamp_count(size_t length)
{
    return (uint32_t)smaller(length, CHANGE_MAX_SPILL_BYTES);
}

int record_put_file_store(struct change *change, uint64_t file, uint64_t offset, const void *bytes,
                          size_t length)
{
    char *place = extend(change, &(struct log_entry){.type = ENTRY_FILE_STORE,
                                                     .count = clamp_count(length),
                                                     .target = offset});
    if (place) {
        memcpy(place, &file, sizeof file);
        memcpy(place + sizeof file, bytes, length);
        change->stores_to_files = true;
    }
    return change->error;
}

int record_store(struct change *change, uint64_t offset, const void *bytes, size_t length)
{
    return record_put(
        change,
        (struct log_entry){.type = ENTRY_STORE, .count = clamp_count(length), .target = offset},
        bytes);
}

int record_erase_header(struct change *change, uint64_t offset)
{
    static const struct header nothing;
    return record_store(change, offset, &nothing, offsetof(struct header, active));
}

/* A direct mapping's stores are invisible, so no record may outlive its commit in such a file.
 * heap_file_expose marks first and looks for records second, so one of us sees the other. */
int record_retire_if_exposed(struct heap *heap, const struct log_record *record)
{
    for (const struct log_entry *entry = NULL; (entry = record_next(record, entry));) {
        if (entry->type == ENTRY_FILE_STORE && file_is_exposed(heap, entry_file(entry))) {
            int result = log_revoke(heap, entry_file(entry), 0, 0);
            /* It is too late to say that the change did not happen. */
            return result < 0 ? media_stop(&heap->media, result) : 0;
        }
    }
    return 0;
}

/* A record too long for the log is made durable in reserved space, and a short one commits it. The
 * space is kept until a checkpoint has retired that; if we die first, whoever reaps us sees to it.
 */
static int commit_spilled(struct heap *heap, struct log_record *record, uint64_t *position)
{
    uint64_t offset;
    int err = heap_reserve(heap, KIND_ANONYMOUS, record->length, &offset);
    if (err)
        return err;
    record->checksum = record_checksum(record, heap->seed, offset);
    media_store(MEDIA_CHUNKS, offset, heap->store_base + offset, record, record->length);
    err = persist_range(heap, "spill", MEDIA_CHUNKS, offset, heap->store_base + offset,
                        record->length);

    struct {
        struct log_record record;
        struct log_entry entry;
        char rest_of_line[LINE_SIZE - sizeof(struct log_record) - sizeof(struct log_entry)];
    } pointer = {.record.length = sizeof pointer.record + sizeof pointer.entry,
                 .entry = {.type = ENTRY_SPILL, .count = record->length, .target = offset}};
    if (!err)
        err = log_commit(heap, (void *)&pointer, COMMIT_DURABLE, position);
    if (!err)
        err = log_retire_urgent(heap);
    if (!heap->shared->resume.failure)
        (void)heap_cancel(heap, offset); /* it fails only to give a chunk back, which can wait */
    return err;
}

int record_commit(struct change *change, enum commit how, uint64_t *position)
{
    struct log_record *record = (void *)change->record;
    int err = change->error;
    *position = 0;
    if (!err && change->length > sizeof *record) {
        *record = (struct log_record){.length = change->length};
        memset(change->record + change->length, 0, record_span(record) - change->length);
        err = change->length > CHANGE_MAX_BYTES ? commit_spilled(change->heap, record, position)
                                                : log_commit(change->heap, record, how, position);
        if (!err && change->stores_to_files)
            err = record_retire_if_exposed(change->heap, record);
    }
    if (change->record != (char *)change->first_record)
        free(change->record);
    change->record = NULL;
    return err;
}
