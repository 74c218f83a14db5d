/* Reads and writes an object's entry and header, and gets round damage on the way to them. */
#include "objtable/internal.h"

static bool read_entry(struct objtable *table, uint64_t offset, struct object *object)
{
    object->offset = offset;
    object->new_entry = object->new_header = false;
    return offset % LINE_SIZE == 0 &&
           heap_read(table->heap, offset, &object->entry, sizeof object->entry) == 0 &&
           object_entry_valid(&object->entry, table->seed, offset);
}

static bool lies_in_heap(struct objtable *table, const struct object_entry *entry)
{
    return heap_contains(table->heap, entry->header, LINE_SIZE + entry->capacity);
}

int object_load_at(struct objtable *table, uint64_t offset, struct object *object)
{
    if (!read_entry(table, offset, object))
        return fail(EUCLEAN, "the table entry at offset %" PRIu64 " is damaged; run nvheap-fsck",
                    offset);
    if (!lies_in_heap(table, &object->entry))
        return fail(EUCLEAN, "object %" PRIu64 " lies past the chunk file's end; run nvheap-fsck",
                    object->entry.id);
    return 0;
}

static int gone(uint64_t id)
{
    return fail(ESTALE, "object %" PRIu64 " no longer exists", id);
}

static int lost(uint64_t id)
{
    return fail(EUCLEAN, "the table entry of object %" PRIu64 " is damaged; run nvheap-fsck", id);
}

/* An entry that is freed is zeroed, so a sound one with the id is the one, unless its place has
 * since been given to a file's bytes. The caller must rule that out. */
static bool load_guessed(struct objtable *table, uint64_t id, uint64_t offset,
                         struct object *object)
{
    return offset && read_entry(table, offset, object) && object->entry.id == id &&
           lies_in_heap(table, &object->entry);
}

/* Sets `*index_damaged` if that is why it fails. */
static int load_by_id(struct objtable *table, uint64_t id, struct object *object,
                      bool *index_damaged)
{
    const struct recent_entry *recent = &table->recent[id % RECENT_ENTRIES];
    if (recent->id == id && recent->freed == heap_entries_freed(table->heap) &&
        load_guessed(table, id, recent->offset, object))
        return 0;

    const struct index_key key = {KEY_IDS, id};
    const struct pin *pin = pin_find(table, id);
    uint64_t offset = pin && pin->entry ? pin->entry : index_guess(table->heap, key);
    if (!load_guessed(table, id, offset, object)) {
        int found = index_find(table->heap, key, &offset);
        *index_damaged = found == -EUCLEAN;
        if (found <= 0)
            return found ? found : gone(id);
        int err = object_load_at(table, offset, object);
        if (err || object->entry.id != id)
            return err ? err : lost(id);
    }
    object_remember(table, id, offset);
    return 0;
}

int object_load_indexed(struct objtable *table, uint64_t id, struct object *object)
{
    bool index_damaged;
    return load_by_id(table, id, object, &index_damaged);
}

struct search {
    struct objtable *table;
    uint64_t id;
    uint64_t sound; /* entries seen */
    struct object *object;
};

static int match_entry(const struct block *block, void *argument)
{
    struct search *search = argument;
    if (object_load_at(search->table, block->offset, search->object))
        return 0;
    search->sound++;
    return search->object->entry.id == search->id;
}

/* An object is known to be gone only if every entry was seen. */
static int load_by_walking(struct objtable *table, uint64_t id, struct object *object)
{
    struct search search = {.table = table, .id = id, .object = object};
    int found = heap_walk(table->heap, KIND_ENTRY, match_entry, &search);
    if (found)
        return found < 0 ? found : 0;

    struct table_counters counters;
    if (counters_load(table, &counters) == 0 && counters.objects == search.sound)
        return gone(id);
    return lost(id);
}

static int match_header(const struct block *block, void *argument)
{
    struct search *search = argument;
    struct object_header header;
    if (heap_read(search->table->heap, block->offset, &header, sizeof header) ||
        header.id != search->id ||
        !object_header_valid(&header, search->table->seed, block->offset))
        return 0;
    object_entry_from_header(&search->object->entry, &header, block);
    return 1;
}

/* Without this, one damaged entry would hide all that lies below a directory. */
static bool load_stand_in(struct objtable *table, uint64_t id, struct object *object)
{
    struct search search = {.table = table, .id = id, .object = object};
    if (heap_walk(table->heap, KIND_OBJECT, match_header, &search) != 1) {
        if (id != OBJECT_ROOT)
            return false;
        /* A new heap's root, or one that has lost its header too. No count of names matches the
         * latter's size, so no walk takes it for complete. */
        struct stat status;
        if (fstat(heap_directory(table->heap), &status))
            return false;
        object->entry = (struct object_entry){.id = id,
                                              .size = table_absent(table) ? 0 : OBJECT_MAX_SIZE,
                                              .mode = S_IFDIR | (status.st_mode & PERMISSION_BITS),
                                              .uid = status.st_uid,
                                              .gid = status.st_gid};
    }
    object->offset = 0;
    object->new_entry = object->new_header = false;
    object->entry.links = 2;
    object->entry.parent = OBJECT_ROOT;
    return S_ISDIR(object->entry.mode);
}

int object_load(struct objtable *table, uint64_t id, struct object *object)
{
    bool index_damaged = false;
    int err = load_by_id(table, id, object, &index_damaged);
    if (index_damaged)
        err = load_by_walking(table, id, object);
    if (err != -EUCLEAN)
        return err;
    return load_stand_in(table, id, object) ? 0 : lost(id);
}

int object_load_named(struct objtable *table, const struct name *name, struct object *object)
{
    int err = object_load(table, name->record.object, object);
    if (err == -ESTALE || err == -EUCLEAN ||
        (!err && (object->entry.mode & S_IFMT) != name->record.type))
        return fail(EUCLEAN, "the table entry of \"%s\" is damaged; run nvheap-fsck", name->text);
    return err;
}

int object_load_directory(struct objtable *table, uint64_t id, struct object *directory)
{
    int err = object_load(table, id, directory);
    if (!err && !S_ISDIR(directory->entry.mode))
        return fail(ENOTDIR, "object %" PRIu64 " is not a directory", id);
    return err;
}

void object_touch(const struct edit *edit, struct object *object, enum touch touch)
{
    live_track(edit->table, &object->entry); /* a new name may be how a program publishes it */
    object->entry.ctime = edit->now.tv_sec;
    object->entry.ctime_ns = (uint32_t)edit->now.tv_nsec;
    if (touch == TOUCH_MODIFIED) {
        object->entry.mtime = object->entry.ctime;
        object->entry.mtime_ns = object->entry.ctime_ns;
    }
}

void entry_raise_ctime(struct object_entry *entry, struct timespec time)
{
    if (time.tv_sec > entry->ctime ||
        (time.tv_sec == entry->ctime && time.tv_nsec > entry->ctime_ns)) {
        entry->ctime = time.tv_sec;
        entry->ctime_ns = (uint32_t)time.tv_nsec;
    }
}

static void store_lines(struct edit *edit, bool is_new, uint64_t offset, const void *lines,
                        size_t length)
{
    edit_check(edit, (is_new ? change_write : change_update)(&edit->change, offset, lines, length));
}

/* The header is never read, only derived, so a damaged one heals here. */
void object_store(struct edit *edit, struct object *object)
{
    if (edit->error || !edit_check(edit, object->offset ? 0 : lost(object->entry.id)))
        return;

    if (object->entry.flags & OBJECT_LIVE)
        heap_track_file(edit->table->heap, object->entry.file, false);
    struct object_header header;
    object_header_from_entry(&header, &object->entry, edit->table->seed);
    object_entry_seal(&object->entry, edit->table->seed, object->offset);
    edit->made_entry |= object->new_entry;
    store_lines(edit, object->new_entry, object->offset, &object->entry, sizeof object->entry);
    store_lines(edit, object->new_header, object->entry.header, &header, sizeof header);
    object->new_entry = object->new_header = false;
    object_remember(edit->table, object->entry.id, object->offset);
}
