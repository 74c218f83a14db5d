/* Edits: the table lock and a change, with what must be done or undone when that change ends. */
#include "objtable/internal.h"

#include <string.h>

void edit_prepare(struct edit *edit, struct objtable *table)
{
    memset(edit, 0, offsetof(struct edit, change));
    edit->table = table;
    change_begin(&edit->change, table->heap);
}

int edit_lock(struct edit *edit)
{
    int err = edit->error ? edit->error : table_lock(edit->table);
    if (err)
        change_abort(&edit->change);
    else
        clock_gettime(CLOCK_REALTIME, &edit->now);
    return err;
}

int edit_begin(struct edit *edit, struct objtable *table)
{
    edit_prepare(edit, table);
    edit_check(edit, heap_check_writable(table->heap));
    return edit_lock(edit);
}

bool edit_check(struct edit *edit, int err)
{
    if (!edit->error && err < 0)
        edit->error = err;
    return !edit->error;
}

struct table_counters *edit_counters(struct edit *edit)
{
    if (!edit->error && !edit->has_counters)
        edit->has_counters = edit_check(edit, counters_load(edit->table, &edit->counters));
    return &edit->counters;
}

static void store_counters(struct edit *edit)
{
    for (unsigned copy = 0; !edit->error && copy < COUNTERS_COPIES; copy++) {
        counters_seal(&edit->counters, edit->table->seed, COUNTERS_OFFSET(copy));
        edit_check(edit, change_update(&edit->change, COUNTERS_OFFSET(copy), &edit->counters,
                                       sizeof edit->counters));
    }
}

static int finish_change(struct edit *edit)
{
    if (edit->has_counters)
        store_counters(edit);

    int err = edit->error;
    if (!err && heap_writable(edit->table->heap)) {
        err = change_commit(&edit->change, COMMIT_DEFERRED);
    } else {
        change_abort(&edit->change);
        if (edit->new_file)
            heap_file_discard(edit->table->heap, edit->new_file);
    }
    if (err && edit->made_entry)
        memset(edit->table->recent, 0, sizeof edit->table->recent); /* it was never there */
    edit->made_entry = false;
    return err;
}

int edit_commit(struct edit *edit)
{
    int err = finish_change(edit);
    edit->error = 0;
    edit->new_file = 0;
    edit->has_counters = false;
    change_begin(&edit->change, edit->table->heap);
    return err;
}

int edit_end(struct edit *edit, int err)
{
    struct objtable *table = edit->table;
    edit_check(edit, err);
    err = finish_change(edit);
    if (err && edit->attached)
        pin_detach(table, edit->pin);
    if (err && edit->pin)
        pin_drop(table, edit->pin);
    table_unlock(table);
    if (err)
        return err;

    /* The change is made. An orphan that cannot be freed now waits for a sweep. */
    if (edit->orphan)
        object_collect(table, edit->orphan);
    return edit->durable && heap_writable(table->heap) ? heap_flush(table->heap) : 0;
}

void edit_free(struct edit *edit, enum block_kind kind, uint64_t offset)
{
    static const char zero_line[LINE_SIZE];
    if (edit->error)
        return;
    change_write(&edit->change, offset, zero_line, sizeof zero_line);
    int err = change_free(&edit->change, kind, offset);
    if (err == -EINVAL)
        err =
            fail(EUCLEAN, "the table refers to free space at %" PRIu64 "; run nvheap-fsck", offset);
    edit_check(edit, err);
}

/* The file comes before its record, so a crash may leave it a stray. The flush keeps the durable
 * counter within STRAY_FILES_MAX of every number in use, which is where strays are looked for. */
int edit_create_file(struct edit *edit)
{
    struct heap *heap = edit->table->heap;
    uint64_t file = edit_counters(edit)->next_file++;
    if (edit->error || (file % STRAY_FILES_MAX == 0 && !edit_check(edit, heap_flush(heap))))
        return edit->error;

    int fd = heap_file_create(heap, file);
    if (edit_check(edit, fd)) {
        edit->new_file = file;
        edit_check(edit, change_create_file(&edit->change, file));
    }
    return fd;
}
