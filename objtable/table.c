/* Opening and closing the table, and its lock and counters. */
#include "objtable/internal.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define ROOT_PERMISSIONS 0755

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
    static const char zero_line[LINE_SIZE];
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

int objtable_close(struct objtable *table)
{
    int err = pins_end_all(table);
    if (!err)
        err = objtable_sweep(table);
    free(table);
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
