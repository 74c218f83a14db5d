/* Deals with what an atomic object's writer left: an unfinished commit, or too long a file. */
#include <fcntl.h>
#include <unistd.h>

#include "objtable/internal.h"
#include "objtable/journal.h"

/* A replay skips a store that reaches past the file's end, also its bytes before that, so the log
 * is retired first. The cut is durable before the file can grow again, as it must, with zeros. */
int atomic_trim_file(struct objtable *table, uint64_t file, int fd, uint64_t size)
{
    int err = heap_flush(table->heap);
    if (!err)
        err = heap_file_sync(table->heap, file, fd);
    if (!err)
        err = heap_file_resize(table->heap, file, fd, size, false);
    return err ? err : heap_file_sync(table->heap, file, fd);
}

int atomic_tidy_file(struct objtable *table, const struct object_entry *entry, int fd,
                     bool interrupted)
{
    int64_t length = backing_length(entry->id, fd, entry->size);
    if (length < 0)
        return (int)length;

    int err = 0;
    if (entry->journal) {
        struct journal journal;
        err = heap_flush(table->heap); /* its writer may have died before the record was durable */
        if (!err)
            err = journal_load(table->heap, entry, &journal);
        if (err)
            return err;
        err = journal_copy_in(table->heap, &journal, entry->file, fd);
        journal_unload(&journal);
    }
    if (!err && (interrupted || (uint64_t)length > entry->size))
        err = atomic_trim_file(table, entry->file, fd, entry->size);
    return err;
}

int atomic_forget_journal(struct edit *edit, uint64_t id)
{
    struct object object;
    int err = object_load(edit->table, id, &object);
    if (err)
        return err;
    object.entry.journal = 0;
    object_store(edit, &object);
    return edit->error;
}

int atomic_tidy(struct edit *edit, const struct object_entry *entry)
{
    int fd = heap_file_open(edit->table->heap, entry->file, O_RDWR);
    if (fd < 0)
        return fd;
    int err = atomic_tidy_file(edit->table, entry, fd, true);
    close(fd);
    return err || !entry->journal ? err : atomic_forget_journal(edit, entry->id);
}

int atomic_release_journal(struct edit *edit, const struct object *holder)
{
    struct object object;
    const struct object_entry *entry = &object.entry;
    int err = object_load(edit->table, holder->entry.journal_of, &object);
    if (err || !takes_only_commits(entry))
        return err == -ESTALE ? 0 : err;

    /* A writer tidies for itself. */
    bool needed = entry->journal == holder->entry.file;
    int writers = heap_pinners(edit->table->heap, entry->id | PIN_STAGING);
    if (writers)
        return writers < 0 || needed ? writers : 0;

    /* If that fails, the journal waits for another try, and the rest of the heap need not. */
    err = atomic_tidy(edit, entry);
    if (!err)
        return edit_commit(edit);
    if (edit->error)
        return edit->error;
    return needed ? PINNED_ELSEWHERE : 0;
}

int atomic_overlay(struct objtable *table, const struct object_entry *entry, void *bytes,
                   size_t length, uint64_t offset)
{
    if (!entry->journal || !length)
        return 0;
    struct journal journal;
    int err = journal_load(table->heap, entry, &journal);
    if (err)
        return err;
    err = journal_overlay(&journal, bytes, length, offset);
    journal_unload(&journal);
    return err;
}
