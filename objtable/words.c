/* Stores many words of a backing file through the log, which keeps them in order at a power cut. */
#include "objtable/internal.h"

#include "heap/batch.h"

/* Any other flag, like protection, may put a condition on writes that objtable_write knows.
 * And a direct mapping outlives us, so a record that our death left could undo its stores. */
#define PLAIN_FLAGS (OBJECT_MAPPABLE | OBJECT_FIXED | OBJECT_LIVE)

static int log_words(struct edit *edit, uint64_t id, const struct word_store *stores, size_t count)
{
    struct object object;
    const struct object_entry *entry = &object.entry;
    int err = object_load(edit->table, id, &object);
    if (err)
        return err;
    if (!entry->file || entry->flags & ~PLAIN_FLAGS ||
        object_check_not_sealing(edit->table, &object) ||
        protection_check(edit->table, &object, 0, OBJECT_MAX_SIZE))
        return fail(EOPNOTSUPP, "object %" PRIu64 " takes no logged stores", id);

    if (!(entry->flags & OBJECT_LIVE)) {
        object_touch(edit, &object, TOUCH_MODIFIED);
        object_store(edit, &object);
    }
    for (size_t i = 0; i < count; i++) {
        const struct span word = {entry->file, stores[i].offset, sizeof(uint64_t)};
        edit_check(edit, change_store_word(&edit->change, &word, stores[i].value));
    }
    return edit->error;
}

int objtable_store_words(struct objtable *table, uint64_t id, const struct word_store *stores,
                         size_t count)
{
    int err = 0;
    for (size_t done = 0; !err && done < count; done += WORDS_PER_CHANGE) {
        struct edit edit;
        err = edit_begin(&edit, table);
        if (!err)
            err = edit_end(&edit, log_words(&edit, id, stores + done,
                                            smaller(count - done, WORDS_PER_CHANGE)));
    }
    int flushed = heap_flush(table->heap);
    return flushed ? flushed : err;
}
