/* How objects begin and end. One that loses its last name while pinned waits on the list of the
 * nameless, which is threaded through the entries, so that removing never needs space. */
#include "objtable/internal.h"

#include <fcntl.h>
#include <unistd.h>

void object_inherit_group(struct object *object, const struct object *directory)
{
    if (!(directory->entry.mode & S_ISGID))
        return;
    object->entry.gid = directory->entry.gid;
    if (S_ISDIR(object->entry.mode))
        object->entry.mode |= S_ISGID;
}

void object_make(struct edit *edit, const struct object_spec *spec, const struct object *directory,
                 const struct block *header, struct object *object)
{
    struct table_counters *counters = edit_counters(edit);
    *object = (struct object){
        .new_entry = true,
        .new_header = true,
        .entry = {.id = counters->next_id++,
                  .mode = (uint16_t)spec->mode,
                  .uid = spec->uid,
                  .gid = spec->gid,
                  .device = spec->device,
                  .atime = edit->now.tv_sec,
                  .atime_ns = (uint32_t)edit->now.tv_nsec},
    };
    counters->objects++;
    object_touch(edit, object, TOUCH_MODIFIED);
    if (directory)
        object_inherit_group(object, directory);
    if (edit->error)
        return;

    struct change *change = &edit->change;
    if (header) {
        object->entry.header = header->offset;
        object->entry.capacity = header->size - LINE_SIZE;
    } else {
        change_allocate(change, KIND_OBJECT, LINE_SIZE, &object->entry.header);
    }
    struct index_key key = {KEY_IDS, object->entry.id};
    if (edit_check(edit,
                   change_allocate(change, KIND_ENTRY, sizeof object->entry, &object->offset)))
        edit_check(edit, index_insert(change, key, object->offset));
}

/* A damaged neighbour is left as it is: it cuts the list short, but blocks no removal. */
static bool load_neighbour(struct edit *edit, uint64_t id, struct object *neighbour)
{
    return id && !edit->error && object_load_indexed(edit->table, id, neighbour) == 0 &&
           !neighbour->entry.links;
}

void nameless_add(struct edit *edit, struct object *object)
{
    struct table_counters *counters = edit_counters(edit);
    struct object next;
    if (load_neighbour(edit, counters->first_nameless, &next)) {
        next.entry.previous_nameless = object->entry.id;
        object_store(edit, &next);
    }
    object->entry.next_nameless = counters->first_nameless;
    counters->first_nameless = object->entry.id;
    counters->nameless++;
}

void nameless_remove(struct edit *edit, struct object *object)
{
    struct table_counters *counters = edit_counters(edit);
    struct object_entry *entry = &object->entry;
    struct object neighbour;
    if (load_neighbour(edit, entry->next_nameless, &neighbour)) {
        neighbour.entry.previous_nameless = entry->previous_nameless;
        object_store(edit, &neighbour);
    }
    if (load_neighbour(edit, entry->previous_nameless, &neighbour)) {
        neighbour.entry.next_nameless = entry->next_nameless;
        object_store(edit, &neighbour);
    }
    if (counters->first_nameless == entry->id)
        counters->first_nameless = entry->next_nameless;
    counters->nameless--;
    entry->next_nameless = entry->previous_nameless = 0;
}

/* Where a commit is applied at once, this keeps the work of freeing a big file outside the lock. */
static void hold_file_until_unlock(struct objtable *table, uint64_t file)
{
    char path[BACKING_PATH_SIZE];
    heap_file_path(file, path);
    if (table->parting_fd < 0)
        table->parting_fd = openat(heap_directory(table->heap), path, O_PATH | O_CLOEXEC);
}

static void destroy(struct edit *edit, const struct object *object)
{
    const struct object_entry *entry = &object->entry;
    edit_counters(edit)->objects--;
    if (entry->address)
        window_leave(edit, object);
    if (!edit->error)
        edit_check(edit, index_remove(&edit->change, (struct index_key){KEY_IDS, entry->id}));
    edit_free(edit, KIND_OBJECT, entry->header);
    edit_free(edit, KIND_ENTRY, object->offset);
    if (entry->file && !edit->error) {
        hold_file_until_unlock(edit->table, entry->file);
        edit_check(edit, change_remove_file(&edit->change, entry->file));
    }
}

void object_unlinked(struct edit *edit, struct object *directory, struct object *object)
{
    struct object_entry *entry = &object->entry;
    if (S_ISDIR(entry->mode)) {
        directory->entry.links--;
        entry->links = 0;
    } else {
        entry->links--;
    }
    object_touch(edit, object, TOUCH_CHANGED);

    if (!entry->links && object->offset) {
        int pinners = heap_pinners(edit->table->heap, entry->id);
        if (!pinners && !entry->attribute_bytes) {
            destroy(edit, object);
            return;
        }
        if (edit_check(edit, pinners) && !(pinners & PINNED_HERE))
            edit->orphan = entry->id;
        nameless_add(edit, object);
    }
    object_store(edit, object);
}

/* They may be too many for one change. The object is nameless, so nobody sees them go. */
static int strip_attributes(struct edit *edit, struct object *object)
{
    const uint64_t first = (uint64_t)KIND_ATTRIBUTE << POSITION_KIND_SHIFT;
    struct index_item items[INDEX_NODE_ITEMS];
    int count;
    while ((count = index_range(edit->table->heap, object->entry.id, first, UINT64_MAX, items)) >
           0) {
        struct name name;
        if (name_load(edit->table, KIND_ATTRIBUTE, items[0], &name, NULL, 0) == 0)
            object->entry.attribute_bytes -=
                (uint32_t)smaller(object->entry.attribute_bytes, name.record.name_length + 1U);
        name_drop(edit, KIND_ATTRIBUTE, items[0]);
        object_store(edit, object);
        int err = edit_commit(edit);
        if (err)
            return err;
    }
    return count;
}

/* Frees a nameless object unless it is pinned. Returns its pinners, or an error. */
static int collect(struct edit *edit, struct object *object)
{
    int pinners = heap_pinners(edit->table->heap, object->entry.id);
    if (!pinners && object->entry.journal_of)
        pinners = atomic_release_journal(edit, object);
    if (pinners)
        return pinners;
    if (object->entry.attribute_bytes)
        edit_check(edit, strip_attributes(edit, object));
    nameless_remove(edit, object);
    destroy(edit, object);
    return edit_commit(edit);
}

static int collect_by_id(struct objtable *table, uint64_t id)
{
    struct edit edit;
    int err = edit_begin(&edit, table);
    if (err)
        return err;

    struct object object;
    int result = 0;
    if (object_load_indexed(table, id, &object) == 0 && !object.entry.links)
        result = collect(&edit, &object);
    err = edit_end(&edit, 0);
    return err ? err : result;
}

int object_collect(struct objtable *table, uint64_t id)
{
    int result = collect_by_id(table, id);
    if (result > 0 && !(result & PINNED_HERE) && heap_reap(table->heap) == 0)
        result = collect_by_id(table, id);
    return result < 0 ? result : 0;
}

/* Each step must agree with the one before it, so a damaged list cannot lead in a circle. */
static int sweep(struct edit *edit)
{
    struct table_counters counters;
    if (counters_load(edit->table, &counters))
        return 0;

    struct object object;
    uint64_t kept = 0;
    for (uint64_t id = counters.first_nameless;
         load_neighbour(edit, id, &object) && object.entry.previous_nameless == kept;) {
        id = object.entry.next_nameless;
        int result = collect(edit, &object);
        if (result < 0 && result != -EUCLEAN)
            return result;
        if (result)
            kept = object.entry.id;
    }
    return 0;
}

/* It steps as sweep does. */
int objtable_nameless_bytes(struct objtable *table, uint64_t *bytes)
{
    int err = table_lock(table);
    if (err)
        return err;
    struct table_counters counters;
    struct object object;
    *bytes = 0;
    for (uint64_t last = 0, id = counters_load(table, &counters) ? 0 : counters.first_nameless;
         id && object_load_indexed(table, id, &object) == 0 &&
         object.entry.previous_nameless == last;
         last = id, id = object.entry.next_nameless) {
        struct object_info info;
        object_describe(table, &object, &info);
        *bytes += info.disk_bytes;
    }
    table_unlock(table);
    return 0;
}

int objtable_sweep(struct objtable *table)
{
    int err = heap_reap(table->heap);
    if (err || !heap_writable(table->heap))
        return err;

    struct edit edit;
    err = edit_begin(&edit, table);
    return err ? err : edit_end(&edit, sweep(&edit));
}
