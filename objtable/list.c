/* Lists a directory, a batch at a time, so that the lock is never held during a visit. */
#include "objtable/internal.h"

/* A listing's cookie is a position. This bit carries the news of damage to the listing's end. */
#define COOKIE_DAMAGED (UINT64_C(1) << 56)

/* As much of a directory as is read under one hold of the lock. */
struct batch {
    uint64_t after;
    bool damaged;
    unsigned count;
    struct listed {
        struct name name;
        bool has_info;
        struct object_info info;
    } entries[INDEX_NODE_ITEMS];
};

/* Returns how many positions it passed, which is 0 at the end. */
static int read_batch(struct objtable *table, uint64_t directory, bool with_info,
                      struct batch *batch)
{
    struct index_item items[INDEX_NODE_ITEMS];
    struct object object;
    int count = name_batch(table, KIND_NAME, directory, batch->after, items, &batch->damaged);
    if (!count && !batch->after)
        return object_load_directory(table, directory, &object);

    for (int i = 0; i < count; i++) {
        table_prefetch(table, item_offset(items[i]), LINE_SIZE);
        table_prefetch(table, with_info ? link_hint(items[i].value) : 0, sizeof object.entry);
    }
    for (int i = 0; i < count; i++) {
        struct listed *listed = &batch->entries[batch->count];
        int err = name_load(table, KIND_NAME, items[i], &listed->name, NULL, 0);
        batch->after = items[i].key.minor;
        if (err && err != -EUCLEAN)
            return err;
        if (err) {
            batch->damaged = true;
            continue;
        }
        listed->has_info = with_info && object_load_named(table, &listed->name, &object) == 0;
        if (listed->has_info)
            object_describe(table, &object, &listed->info);
        batch->count++;
    }
    return count;
}

int objtable_list(struct objtable *table, uint64_t directory, uint64_t cookie, bool with_info,
                  int (*visit)(const struct directory_entry *entry, void *argument), void *argument)
{
    struct batch batch;
    batch.after = cookie & ~COOKIE_DAMAGED;
    batch.damaged = cookie & COOKIE_DAMAGED;

    for (int passed = 1; passed;) {
        int result = table_lock(table);
        if (result)
            return result;
        batch.count = 0;
        passed = read_batch(table, directory, with_info, &batch);
        table_unlock(table);
        if (passed < 0)
            return passed;

        for (const struct listed *at = batch.entries; at < batch.entries + batch.count; at++) {
            struct directory_entry entry = {
                .name = at->name.text,
                .id = at->name.record.object,
                .type = at->name.record.type,
                .cookie = at->name.record.position | (batch.damaged ? COOKIE_DAMAGED : 0),
                .info = at->has_info ? &at->info : NULL,
            };
            result = visit(&entry, argument);
            if (result)
                return result;
        }
    }
    if (batch.damaged)
        return fail(EUCLEAN, "damage hides names in directory %" PRIu64 "; run nvheap-fsck",
                    directory);
    return 0;
}
