/* Makes objects atomic and plain again, and deals with what a dead writer left. */
#include "objtable/atomic.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include "objtable/internal.h"
#include "objtable/journal.h"

int atomic_check_idle(struct objtable *table, uint64_t id)
{
    int writers = heap_pinners(table->heap, id | PIN_STAGING);
    return writers <= 0 ? writers : fail(EBUSY, "atomic object %" PRIu64 " has a writer", id);
}

/* ---- Recovery */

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
    struct stat status;
    if (fstat(fd, &status))
        return fail_errno("cannot examine the file of object %" PRIu64, entry->id);
    if ((uint64_t)status.st_size < entry->size)
        return fail(EUCLEAN, "the file of object %" PRIu64 " is short; run nvheap-fsck", entry->id);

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
    if (!err && (interrupted || (uint64_t)status.st_size > entry->size))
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

static int tidy(struct edit *edit, const struct object_entry *entry)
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
    if (err || (entry->flags & (OBJECT_ATOMIC | OBJECT_LIVE)) != OBJECT_ATOMIC)
        return err == -ESTALE ? 0 : err;

    /* A writer tidies for itself. */
    bool needed = entry->journal == holder->entry.file;
    int writers = heap_pinners(edit->table->heap, entry->id | PIN_STAGING);
    if (writers)
        return writers < 0 || needed ? writers : 0;

    /* If that fails, the journal waits for another try, and the rest of the heap need not. */
    err = tidy(edit, entry);
    if (!err)
        return edit_commit(edit);
    return edit->error ? edit->error : needed ? PINNED_ELSEWHERE : 0;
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

int atomic_check_attachable(struct objtable *table, const struct object *object)
{
    const struct object_entry *entry = &object->entry;
    if (!(entry->flags & OBJECT_ATOMIC))
        return 0;
    if (heap_writable(table->heap))
        return fail(EPERM,
                    "object %" PRIu64 " is atomic: change it through the mount, open the heap "
                    "read-only, or remove its attribute " ATOMIC_ATTRIBUTE,
                    entry->id);
    return atomic_check_idle(table, entry->id);
}

/* ---- The attribute */

struct enabling {
    uint64_t id;
    bool settle_only, despite_direct;
    const void *value;
    size_t size;
    int flags;
    bool direct; /* it has direct users */
};

/* The file has been synced, so its size can be recorded. */
static int take_contents(struct edit *edit, struct object *object)
{
    struct stat status;
    int err = backing_stat(edit->table, object->entry.file, &status);
    if (err)
        return err;
    live_track(edit->table, &object->entry);
    live_absorb(&object->entry, &status);
    if (object->entry.size > OBJECT_MAX_SIZE)
        return fail(EFBIG, "an object holds at most %" PRIu64 " bytes", OBJECT_MAX_SIZE);
    object->entry.flags &= ~(OBJECT_LIVE | OBJECT_DIRECT);
    return 0;
}

static int record_enabled(struct edit *edit, const struct enabling *enabling)
{
    struct object object;
    int err = object_load(edit->table, enabling->id, &object);
    if (!err && !(object.entry.flags & OBJECT_ATOMIC))
        err = object_check_movable(edit->table, &object);
    if (!err && !enabling->direct)
        err = take_contents(edit, &object);
    if (err)
        return err;
    if (!enabling->settle_only) {
        object.entry.flags |= OBJECT_ATOMIC;
        err = attribute_set(edit, &object, ATOMIC_ATTRIBUTE, enabling->value, enabling->size,
                            enabling->flags);
    } else {
        object_store(edit, &object);
    }
    edit->durable = true;
    return err;
}

static int enable(struct objtable *table, struct enabling *enabling)
{
    struct object_info info;
    int err = objtable_stat(table, enabling->id, &info);
    if (!err && !info.file)
        err = objtable_move_out(table, enabling->id, &info);
    if (err)
        return err;
    enabling->direct = (info.flags & OBJECT_DIRECT) && heap_file_in_use(table->heap, info.file);
    if (enabling->direct && !enabling->despite_direct)
        return fail(EBUSY, "object %" PRIu64 " is open or mapped directly", enabling->id);

    int fd = backing_guard(table, info.file);
    if (fd < 0)
        return fd;
    struct edit edit;
    err = heap_file_sync(table->heap, info.file, fd);
    if (!err)
        err = edit_begin(&edit, table);
    if (!err)
        err = edit_end(&edit, record_enabled(&edit, enabling));
    backing_unguard(fd);
    return err;
}

int objtable_atomic_enable(struct objtable *table, uint64_t id, const void *value, size_t size,
                           int flags, bool despite_direct)
{
    struct enabling enabling = {id, false, despite_direct, value, size, flags, false};
    return enable(table, &enabling);
}

int objtable_atomic_settle(struct objtable *table, uint64_t id)
{
    struct enabling enabling = {.id = id, .settle_only = true};
    return enable(table, &enabling);
}

/* Durably, or a crash could leave plain writes in an object that is atomic again. */
static int disable(struct edit *edit, uint64_t id)
{
    struct object object;
    struct object_entry *entry = &object.entry;
    int err = object_load(edit->table, id, &object);
    if (!err)
        err = atomic_check_idle(edit->table, id);
    if (!err && (entry->flags & (OBJECT_ATOMIC | OBJECT_LIVE)) == OBJECT_ATOMIC)
        err = tidy(edit, entry);
    if (err)
        return err;
    entry->journal = 0;
    entry->flags &= ~OBJECT_ATOMIC;
    edit->durable = true;
    return attribute_remove(edit, &object, ATOMIC_ATTRIBUTE);
}

int objtable_atomic_disable(struct objtable *table, uint64_t id)
{
    struct edit edit;
    int err = edit_begin(&edit, table);
    return err ? err : edit_end(&edit, disable(&edit, id));
}
