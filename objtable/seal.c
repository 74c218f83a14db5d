/* Seals: a checksum of an object's data, taken while nobody can change it. A volatile mark holds
 * writers off meanwhile, so a crash leaves the object either sealed or as it was. */
#include "objtable/internal.h"

#include <stdlib.h>

#include "heap/notice.h"

#define READ_SIZE (4 * DATA_CHECKSUM_PIECE)

int objtable_data_checksum(struct objtable *table, uint64_t id, uint64_t *sum)
{
    char *buffer = malloc(READ_SIZE);
    if (!buffer)
        return fail(ENOMEM, "no memory to read an object");

    ssize_t got = READ_SIZE;
    *sum = 0;
    for (uint64_t offset = 0; got == READ_SIZE; offset += READ_SIZE) {
        got = objtable_read(table, id, buffer, READ_SIZE, offset);
        if (got > 0)
            *sum = data_checksum_add(*sum, table->seed, buffer, (size_t)got);
    }
    free(buffer);
    return got < 0 ? (int)got : 0;
}

/* Leaves edit->pin set, unless the object is sealed already. */
static int begin_sealing(struct edit *edit, uint64_t id)
{
    struct heap *heap = edit->table->heap;
    struct object object;
    int err = object_load(edit->table, id, &object);
    if (!err)
        err = object_check_regular(&object);
    if (err || (object.entry.flags & OBJECT_SEALED))
        return err;

    int users = object.entry.journal ? 1 : heap_pinners(heap, id);
    if (!users && object.entry.file)
        users = heap_file_in_use(heap, object.entry.file);
    if (users)
        return users < 0 ? users : fail(EBUSY, "object %" PRIu64 " is open or mapped", id);
    edit_pin(edit, &object);
    return edit->error ? 0 : heap_pin(heap, id | PIN_SEALING);
}

/* The data has been synced, so its size can be recorded. */
static int record_seal(struct edit *edit, uint64_t id, uint64_t sum)
{
    struct object object;
    struct object_entry *entry = &object.entry;
    int err = object_load(edit->table, id, &object);
    if (!err)
        err = live_end(edit->table, entry);
    if (err)
        return err;
    entry->flags |= OBJECT_SEALED;
    entry->data_checksum = sum;
    object_touch(edit, &object, TOUCH_CHANGED);
    object_store(edit, &object);
    edit->durable = true;
    return 0;
}

static int announce(struct objtable *table, uint64_t id)
{
    const struct notice notice = {.type = NOTICE_OBJECT, .object = id};
    return heap_notify(table->heap, &notice);
}

int objtable_seal(struct objtable *table, uint64_t id)
{
    struct edit edit;
    int err = heap_reap(table->heap);
    if (!err)
        err = edit_begin(&edit, table);
    if (!err)
        err = edit_end(&edit, begin_sealing(&edit, id));
    if (err || !edit.pin)
        return err;

    uint64_t sum = 0;
    int result = objtable_sync(table, id);
    if (!result)
        result = objtable_data_checksum(table, id, &sum);
    err = edit_begin(&edit, table);
    if (!err) {
        heap_unpin(table->heap, id | PIN_SEALING);
        err = edit_end(&edit, result ? result : record_seal(&edit, id, sum));
    }
    err = unpin_after(table, id, err);
    return err ? err : announce(table, id);
}

static int remove_seal(struct edit *edit, uint64_t id)
{
    struct object object;
    int err = object_load(edit->table, id, &object);
    if (!err)
        err = object_check_regular(&object);
    if (err || !(object.entry.flags & OBJECT_SEALED))
        return err;

    object.entry.flags &= ~OBJECT_SEALED;
    object.entry.data_checksum = 0;
    object_touch(edit, &object, TOUCH_CHANGED);
    object_store(edit, &object);
    /* Under the lock, or a write could change the data while a crash would keep the seal. */
    err = edit_commit(edit);
    return err ? err : heap_flush(edit->table->heap);
}

int objtable_unseal(struct objtable *table, uint64_t id)
{
    struct edit edit;
    int err = edit_begin(&edit, table);
    if (!err)
        err = edit_end(&edit, remove_seal(&edit, id));
    return err ? err : announce(table, id);
}
