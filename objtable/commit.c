/* Opens, commits and closes stages.
 *
 * Each commit happens at one log record, which also has the new size. A small commit's pages are in
 * that record. A large one's are in a journal that the record names. Either way the backing file
 * has first been made long enough, durably, and given all the space that the pages need. */
#include <stdlib.h>

#include "objtable/atomic.h"
#include "objtable/stage.h"

static void stage_put(struct stage *stage)
{
    if (--stage->references)
        return;
    pthread_rwlock_destroy(&stage->lock);
    free(stage);
}

struct stage *stage_enter(struct objtable *table, uint64_t id, bool to_change)
{
    if (!table->stages || table_lock(table))
        return NULL;
    const struct pin *pin = pin_find(table, id);
    struct stage *stage = pin ? pin->stage : NULL;
    if (stage)
        stage->references++;
    table_unlock(table);
    if (!stage)
        return NULL;

    (to_change ? pthread_rwlock_wrlock : pthread_rwlock_rdlock)(&stage->lock);
    if (stage->fd >= 0)
        return stage;
    stage_leave(stage, 0); /* it was closed meanwhile */
    return NULL;
}

int stage_leave(struct stage *stage, int err)
{
    pthread_rwlock_unlock(&stage->lock);
    stage_put(stage);
    return err;
}

static int no_stage(uint64_t id)
{
    return fail(EBADF, "atomic object %" PRIu64 " has no writer", id);
}

/* ---- Opening and closing */

/* Returns the descriptor. */
static int claim(struct edit *edit, uint64_t id, struct object *object)
{
    struct objtable *table = edit->table;
    int err = object_load(table, id, object);
    if (err)
        return err;
    if (!takes_only_commits(&object->entry))
        return fail(EINVAL, "object %" PRIu64 " is not atomic", id);
    err = object_check_unsealed(table, object);
    if (!err)
        err = atomic_check_idle(table, id);
    if (!err)
        err = object_check_movable(table, object);
    if (err)
        return err;

    /* Staging may lengthen the file, so the medium must not still say that its length counts. */
    edit->durable = true;
    int fd = edit_open_file(edit, object);
    err = fd < 0 ? fd : heap_pin(table->heap, id | PIN_STAGING);
    return err ? err : fd;
}

/* Without a stage, this ends the claim instead. */
static int set_stage(struct objtable *table, uint64_t id, struct stage *stage)
{
    int err = table_lock(table);
    if (err)
        return err;
    struct pin *pin = pin_find(table, id);
    table->stages += (stage != NULL) - (pin->stage != NULL);
    pin->stage = stage;
    if (!stage)
        heap_unpin(table->heap, id | PIN_STAGING);
    table_unlock(table);
    return 0;
}

static int make_stage(struct objtable *table, const struct object_entry *entry, int fd)
{
    struct stage *stage = malloc(sizeof *stage);
    if (!stage)
        return fail(ENOMEM, "no memory to stage an object");
    *stage = (struct stage){.table = table,
                            .id = entry->id,
                            .file = entry->file,
                            .fd = fd,
                            .references = 1,
                            .lock = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP,
                            .committed_size = entry->size,
                            .length = entry->size};
    stage_reset(stage);
    int err = set_stage(table, entry->id, stage);
    if (err)
        free(stage);
    return err;
}

/* After journal_copy_in. */
static int forget_journal(struct objtable *table, uint64_t id)
{
    struct edit edit;
    int err = edit_begin(&edit, table);
    return err ? err : edit_end(&edit, atomic_forget_journal(&edit, id));
}

int objtable_stage_open(struct objtable *table, uint64_t id)
{
    struct object object;
    bool retried = false;
    int fd;
    int err;
    do {
        struct edit edit;
        err = edit_begin(&edit, table);
        if (err)
            return err;
        fd = claim(&edit, id, &object);
        err = edit_end(&edit, fd);
    } while (objtable_retry(table, err, &retried));
    if (err)
        return err;

    err = atomic_tidy_file(table, &object.entry, fd, false);
    if (!err && object.entry.journal)
        err = forget_journal(table, id);
    if (!err)
        err = make_stage(table, &object.entry, fd);
    if (err) {
        set_stage(table, id, NULL);
        return unpin_after(table, id, err);
    }
    return 0;
}

static int trim(struct stage *stage)
{
    int err = stage->length > stage->committed_size
                  ? atomic_trim_file(stage->table, stage->file, stage->fd, stage->committed_size)
                  : 0;
    if (!err)
        stage->length = stage->committed_size;
    return err;
}

int objtable_stage_close(struct objtable *table, uint64_t id)
{
    struct stage *stage = stage_enter(table, id, true);
    if (!stage)
        return no_stage(id);
    int err = trim(stage);
    int dropped = stage_reset(stage);
    int unclaimed = set_stage(table, id, NULL);
    stage->fd = -1;
    if (!unclaimed)
        stage->references--; /* the pin's */
    stage_leave(stage, 0);
    return unpin_after(table, id, err ? err : unclaimed ? unclaimed : dropped);
}

bool objtable_stage_changed(struct objtable *table, uint64_t id)
{
    struct stage *stage = stage_enter(table, id, false);
    return stage && stage_leave(stage, stage->changed);
}

/* ---- Committing */

static uint64_t page_end(const struct stage *stage, uint64_t page)
{
    return smaller((page + 1) * BLOCK_SIZE, stage->size);
}

/* The sync also retires the log's stores to the file, which must never be replayed over what a
 * journal has put there. */
static int prepare_file(struct stage *stage)
{
    int err = stage_lengthen(stage, stage->size, false);
    for (unsigned i = 0; !err && i < stage->count; i++)
        err = stage_reserve(stage, stage->pages[i].number * BLOCK_SIZE,
                            page_end(stage, stage->pages[i].number));
    for (uint64_t first = 0, end;
         !err && page_set_next(&stage->changes.pages, UINT64_MAX, &first, &end); first = end)
        err = stage_reserve(stage, first * BLOCK_SIZE, page_end(stage, end - 1));

    if (!err && (stage->holder || stage->size > stage->committed_size))
        err = heap_file_sync(stage->table->heap, stage->file, stage->fd);
    return err;
}

/* All that can run out of space. A crash can leave the file longer than the size that counts, old
 * or new, and only a journal has recovery cut it. So one is used if the excess could be large. */
static int prepare(struct stage *stage)
{
    uint64_t longest = larger(stage->length, stage->size);
    int err = stage_fill_gap(stage);
    if (!err &&
        (stage->holder || longest > smaller(stage->committed_size, stage->size) + STAGE_BYTES))
        err = stage_spill(stage);
    if (!err)
        err = prepare_file(stage);
    if (!err && stage->holder)
        err = journal_store(stage->table->heap, stage->id, &stage->changes);
    return err;
}

static int record_commit_point(struct edit *edit, struct stage *stage)
{
    struct object object;
    int err = object_load(edit->table, stage->id, &object);
    for (unsigned i = 0; !err && i < stage->count; i++) {
        const struct staged_page *page = &stage->pages[i];
        uint64_t offset = page->number * BLOCK_SIZE;
        err = change_store_file(&edit->change, stage->file, offset, page->bytes,
                                page_end(stage, page->number) - offset);
    }
    if (err)
        return err;
    stage_describe(stage, &object.entry);
    object.entry.journal = stage->changes.file;
    object_store(edit, &object);
    if (!edit->error)
        stage->modified = 0;
    return 0;
}

/* A crash anywhere in here leaves the rest to whoever frees the journal's holder. */
static int finish(struct stage *stage)
{
    struct objtable *table = stage->table;
    int err = heap_flush(table->heap);
    if (!err && stage->holder)
        err = journal_copy_in(table->heap, &stage->changes, stage->file, stage->fd);
    if (!err && stage->holder)
        err = forget_journal(table, stage->id);
    if (!err)
        err = trim(stage);
    return err ? err : stage_reset(stage);
}

static int commit(struct stage *stage)
{
    struct objtable *table = stage->table;
    if (stage->failure)
        return stage_check(stage);
    if (!stage->changed)
        return heap_flush(table->heap);

    bool retried = false;
    int err;
    do
        err = prepare(stage);
    while (objtable_retry(table, err, &retried));

    struct edit edit;
    if (!err)
        err = edit_begin(&edit, table);
    if (!err)
        err = edit_end(&edit, record_commit_point(&edit, stage));
    if (err)
        return err;

    stage->committed_size = stage->size;
    err = finish(stage);
    if (err) {
        /* The journal may be the commit's only copy, so nothing more may be written to it. */
        stage->failure = err;
        stage->changed = true;
    }
    return err;
}

int objtable_stage_commit(struct objtable *table, uint64_t id)
{
    struct stage *stage = stage_enter(table, id, true);
    return stage ? stage_leave(stage, commit(stage)) : no_stage(id);
}
