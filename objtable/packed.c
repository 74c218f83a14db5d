/* Packed data. It is written in place and published with the change that tells its size, so a
 * small file costs no sync of its own. */
#include "objtable/internal.h"

#include <string.h>
#include <unistd.h>

/* A file that grows by little gets this fraction to spare, so appends copy it a bounded number of
 * times. One that is written in big pieces gets none. */
#define SPARE_DIVISOR 8

/* Moves the header and the first `kept` bytes to a new block. They are left to be published. */
static bool relocate(struct edit *edit, struct object *object, uint64_t capacity, uint64_t kept)
{
    uint64_t size = LINE_SIZE + round_up(capacity, LINE_SIZE);
    if (size > SMALL_MAX)
        size = round_up(size + LINE_SIZE, BLOCK_SIZE) - LINE_SIZE;

    uint64_t offset;
    if (edit->error ||
        !edit_check(edit, change_allocate(&edit->change, KIND_OBJECT, size, &offset)))
        return false;

    const char *old = packed_data(edit->table, object);
    edit_free(edit, KIND_OBJECT, object->entry.header);
    object->entry.header = offset;
    object->entry.capacity = size - LINE_SIZE;
    object->new_header = true;
    memmove(packed_data(edit->table, object), old, kept);
    return !edit->error;
}

static void publish(struct edit *edit, const struct object *object, uint64_t from, uint64_t to)
{
    if (from < to && !edit->error)
        edit_check(edit, change_publish(&edit->change, object->entry.header + LINE_SIZE + from,
                                        to - from));
}

void packed_write(struct edit *edit, struct object *object, const void *bytes, uint64_t length,
                  uint64_t offset)
{
    struct object_entry *entry = &object->entry;
    uint64_t end = offset + length;
    uint64_t changed = smaller(offset, entry->size);
    if (end > entry->capacity) {
        uint64_t roomy = smaller(entry->size + entry->size / SPARE_DIVISOR, OBJECT_PACKED_MAX);
        relocate(edit, object, larger(end, roomy), changed);
        changed = 0;
    }
    if (edit->error)
        return;

    char *data = packed_data(edit->table, object);
    if (offset > entry->size)
        memset(data + entry->size, 0, offset - entry->size);
    if (bytes)
        memcpy(data + offset, bytes, length);
    else
        memset(data + offset, 0, length);
    /* A fixed object takes stores that we never see, so its bytes must stay out of the log. */
    if (entry->flags & OBJECT_FIXED)
        heap_track_stores(edit->table->heap, data + changed, end - changed);
    else
        publish(edit, object, changed, end);
    if (end > entry->size)
        entry->size = end;
    object_touch(edit, object, TOUCH_MODIFIED);
}

void packed_reserve(struct edit *edit, struct object *object, uint64_t capacity)
{
    if (capacity > object->entry.capacity && relocate(edit, object, capacity, object->entry.size))
        publish(edit, object, 0, object->entry.size);
}

/* Until a shrink is durable, a crash brings back the bytes that it cut off, so the next write must
 * not land on them. Moving ensures that. With no room to move, a flush does. */
static void shrink(struct edit *edit, struct object *object, uint64_t size)
{
    bool in_place = !relocate(edit, object, size, size);
    if (in_place && edit->error != -ENOSPC && edit->error != -EDQUOT)
        return;
    if (in_place)
        edit_commit(edit);
    else
        publish(edit, object, 0, size);

    object->entry.size = size;
    object_touch(edit, object, TOUCH_MODIFIED);
    object_store(edit, object);
    if (in_place && edit_check(edit, edit_commit(edit)))
        edit_check(edit, heap_flush(edit->table->heap));
}

void packed_resize(struct edit *edit, struct object *object, uint64_t size)
{
    if (size < object->entry.size) {
        shrink(edit, object, size);
        return;
    }
    packed_write(edit, object, NULL, size - object->entry.size, object->entry.size);
    object_store(edit, object);
}

/* The data is durable in its new home before the change that frees the old one. */
void packed_move_out(struct edit *edit, struct object *object)
{
    struct heap *heap = edit->table->heap;
    struct object_entry *entry = &object->entry;
    int fd = edit_create_file(edit);
    if (fd < 0)
        return;

    const char *data = packed_data(edit->table, object);
    if (entry->size && !edit->error &&
        edit_check(edit, heap_file_write(heap, edit->new_file, fd, data, entry->size, 0)))
        edit_check(edit, heap_file_sync(heap, edit->new_file, fd));
    close(fd);

    if (entry->capacity)
        relocate(edit, object, 0, 0);
    entry->flags |= OBJECT_MAPPABLE;
    entry->file = edit->new_file;
}
