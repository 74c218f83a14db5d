/* Opening and closing the table, its lock and counters, and the edit through which it changes. */
#include "objtable/internal.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define ROOT_PERMISSIONS 0755

static const char zero_line[LINE_SIZE];

int counters_load(struct objtable *table, struct table_counters *counters)
{
    for (unsigned copy = 0; copy < COUNTERS_COPIES; copy++)
        if (heap_read(table->heap, COUNTERS_OFFSET(copy), counters, sizeof *counters) == 0 &&
            counters_valid(counters, table->seed, COUNTERS_OFFSET(copy)))
            return 0;
    return fail(EUCLEAN, "both copies of the table's counters are damaged; run nvheap-fsck");
}

/* A failure here costs only disk space, and the next file of that number replaces the stray. */
static void discard_strays(struct objtable *table)
{
    struct table_counters counters;
    if (counters_load(table, &counters) == 0)
        for (unsigned i = 0; i < STRAY_FILES_MAX; i++)
            heap_file_discard(table->heap, counters.next_file + i);
}

int table_lock(struct objtable *table)
{
    int err = heap_lock(table->heap);
    if (err)
        return err;

    uint64_t ticket = heap_ticket(table->heap);
    if (ticket != table->ticket) {
        err = pins_take_again(table);
        if (err) {
            heap_unlock(table->heap);
            return err;
        }
        table->ticket = ticket;
        memset(table->recent, 0, sizeof table->recent); /* their count may have started again */
    }
    if (heap_writable(table->heap) && heap_take_interruption(table->heap))
        discard_strays(table);
    return 0;
}

void table_unlock(struct objtable *table)
{
    int fd = table->parting_fd;
    table->parting_fd = -1;
    heap_unlock(table->heap);
    if (fd >= 0)
        close(fd);
}

int objtable_refresh(struct objtable *table)
{
    if (heap_ticket(table->heap) == table->ticket)
        return 0;
    int err = table_lock(table);
    if (!err)
        table_unlock(table);
    return err;
}

int table_check_writable(const struct objtable *table)
{
    return heap_check_writable(table->heap);
}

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
    edit_check(edit, table_check_writable(table));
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
    if (edit->error)
        return;
    change_write(&edit->change, offset, zero_line, sizeof zero_line);
    int err = change_free(&edit->change, kind, offset);
    if (err == -EINVAL)
        err =
            fail(EUCLEAN, "the table refers to offset %" PRIu64 ", which is free; run nvheap-fsck",
                 offset);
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

bool objtable_retry(struct objtable *table, int err, bool *retried)
{
    bool full = err == -ENOSPC || err == -EDQUOT;
    if (*retried || !(full || err == -EBUSY))
        return false;
    *retried = true;
    if (full)
        return objtable_sweep(table) == 0 && heap_trim(table->heap) == 0;
    return heap_reap(table->heap) == 0;
}

static int stop_at_first(const struct block *block, void *argument)
{
    (void)block;
    (void)argument;
    return 1;
}

bool table_absent(struct objtable *table)
{
    for (uint64_t offset = COUNTERS_OFFSET(0); offset <= INDEX_ROOT_OFFSET; offset += BLOCK_SIZE) {
        char line[LINE_SIZE];
        if (heap_read(table->heap, offset, line, sizeof line) ||
            memcmp(line, zero_line, sizeof line) != 0)
            return false;
    }
    /* Damage could have zeroed them. */
    return heap_walk(table->heap, KIND_ENTRY, stop_at_first, NULL) == 0;
}

static int make_root_if_absent(struct edit *edit)
{
    if (!table_absent(edit->table))
        return 0;

    struct object_spec spec = {
        .mode = S_IFDIR | ROOT_PERMISSIONS, .uid = geteuid(), .gid = getegid()};
    struct object root;
    edit->counters = (struct table_counters){.next_id = OBJECT_ROOT, .next_file = 1};
    edit->has_counters = true;
    edit->durable = true;
    edit_check(edit, index_reset(&edit->change));
    object_make(edit, &spec, NULL, NULL, &root);
    root.entry.links = 2;
    root.entry.parent = OBJECT_ROOT;
    object_store(edit, &root);
    return 0;
}

static int prepare_for_writing(struct objtable *table)
{
    struct edit edit;
    int err = edit_begin(&edit, table);
    if (!err)
        err = edit_end(&edit, make_root_if_absent(&edit));
    return err ? err : objtable_sweep(table);
}

int objtable_open(struct heap *heap, struct objtable **table)
{
    struct objtable *opened = calloc(1, sizeof *opened);
    if (!opened)
        return fail(ENOMEM, "no memory for the object table");
    opened->heap = heap;
    opened->seed = heap_seed(heap);
    opened->ticket = heap_ticket(heap);
    opened->parting_fd = -1;

    int err = heap_writable(heap) ? prepare_for_writing(opened) : 0;
    if (err)
        free(opened);
    else
        *table = opened;
    return err;
}

int objtable_usage(struct objtable *table, struct objtable_usage *usage)
{
    int err = table_lock(table);
    if (err)
        return err;

    struct table_counters counters = {.objects = 1};
    if (!table_absent(table))
        err = counters_load(table, &counters);
    table_unlock(table);
    if (!err)
        *usage = (struct objtable_usage){counters.objects, counters.nameless};
    return err;
}
