/* Name records, for links and extended attributes alike: finding, listing and writing them. When
 * the index fails, the records themselves are searched. */
#include "objtable/internal.h"

#include <stdlib.h>
#include <string.h>

#define NAME_IN_PLACE (sizeof(struct name) - offsetof(struct name, record))

int name_check(const char *text)
{
    if (strnlen(text, OBJECT_NAME_MAX + 1) > OBJECT_NAME_MAX)
        return fail(ENAMETOOLONG, "the name \"%.32s...\" is longer than the limit of %d bytes",
                    text, OBJECT_NAME_MAX);
    if (!*text)
        return fail(EINVAL, "a name cannot be empty");
    if (strchr(text, '/') || !strcmp(text, ".") || !strcmp(text, ".."))
        return fail(EINVAL, "\"%s\" cannot be a name in a directory", text);
    return 0;
}

void name_prepare(struct objtable *table, enum block_kind kind, uint64_t owner, const char *text,
                  struct name *name)
{
    size_t length = strnlen(text, OBJECT_NAME_MAX);
    *name = (struct name){.record = {.owner = owner,
                                     .position = name_position(table->seed, kind, text, length),
                                     .name_length = (uint8_t)length}};
    memcpy(name->text, text, length);
}

static int damaged(enum block_kind kind, uint64_t offset)
{
    return fail(EUCLEAN, "the %s record at offset %" PRIu64 " is damaged; run nvheap-fsck",
                kind == KIND_NAME ? "name" : "attribute", offset);
}

/* Gives room for a whole record: `small` if that is enough. */
static struct name_record *room_for(const struct name_record *record, void *small)
{
    uint64_t size = name_record_size(record);
    struct name_record *room = size <= NAME_IN_PLACE ? small : malloc(size);
    if (!room)
        error_set("no memory for an attribute of %" PRIu64 " bytes", size);
    return room;
}

static int read_record(struct objtable *table, enum block_kind kind, uint64_t offset,
                       struct name *name, void *value, size_t room)
{
    uint64_t small[NAME_IN_PLACE / sizeof(uint64_t)];
    if (offset % LINE_SIZE || heap_read(table->heap, offset, small, LINE_SIZE))
        return damaged(kind, offset);
    memcpy(&name->record, small, sizeof name->record);
    if (name->record.value_length > ATTRIBUTE_VALUE_MAX)
        return damaged(kind, offset);

    uint64_t size = name_record_size(&name->record);
    struct name_record *whole = room_for(&name->record, small);
    if (!whole)
        return -ENOMEM;
    bool valid = (size == LINE_SIZE || heap_read(table->heap, offset, whole, size) == 0) &&
                 name_record_valid(whole, size, kind, table->seed, offset);
    if (valid) {
        name->offset = offset;
        memcpy(name->text, name_record_text(whole), whole->name_length);
        name->text[whole->name_length] = '\0';
        if (value && whole->value_length <= room)
            memcpy(value, name_record_text(whole) + whole->name_length, whole->value_length);
    }
    if (whole != (void *)small)
        free(whole);
    return valid ? 0 : damaged(kind, offset);
}

int name_load(struct objtable *table, enum block_kind kind, struct index_item item,
              struct name *name, void *value, size_t room)
{
    uint64_t entry = kind == KIND_NAME ? link_hint(item.value) : 0;
    table_prefetch(table, entry, sizeof(struct object_entry));
    int err = read_record(table, kind, item_offset(item), name, value, room);
    if (!err && (name->record.owner != item.key.major || name->record.position != item.key.minor))
        return damaged(kind, item_offset(item));
    if (!err && entry)
        object_remember(table, name->record.object, entry);
    return err;
}

struct search {
    struct objtable *table;
    enum block_kind kind;
    uint64_t owner, first, last;
    uint64_t tally; /* of the owner's sound records, as its entry counts them */
    struct index_item *items;
    unsigned count;
};

/* Keeps the lowest records of the range, in order. */
static int gather(const struct block *block, void *argument)
{
    struct search *search = argument;
    struct name name;
    int err = read_record(search->table, search->kind, block->offset, &name, NULL, 0);
    if (err || name.record.owner != search->owner)
        return err == -EUCLEAN ? 0 : err;

    uint64_t position = name.record.position;
    search->tally += search->kind == KIND_NAME ? 1U : name.record.name_length + 1U;
    if (position < search->first || position > search->last)
        return 0;

    unsigned place = search->count;
    while (place && search->items[place - 1].key.minor > position)
        place--;
    if (place == INDEX_NODE_ITEMS)
        return 0;
    search->count += search->count < INDEX_NODE_ITEMS;
    memmove(search->items + place + 1, search->items + place,
            (search->count - 1 - place) * sizeof *search->items);
    search->items[place] = name_item(&name);
    return 0;
}

static int find_range(struct objtable *table, enum block_kind kind, uint64_t owner, uint64_t first,
                      uint64_t last, struct index_item items[INDEX_NODE_ITEMS], bool *is_damaged)
{
    if (owner == KEY_IDS || owner >= OBJECT_ID_LIMIT)
        return 0;
    int count = index_range(table->heap, owner, first, last, items);
    if (count != -EUCLEAN)
        return count;

    struct search search = {table, kind, owner, first, last, .items = items};
    int err = heap_walk(table->heap, kind, gather, &search);
    if (err)
        return err;

    struct object object;
    err = object_load(table, owner, &object);
    if (err && err != -EUCLEAN)
        return err;
    if (err || (kind == KIND_NAME ? S_ISDIR(object.entry.mode) && search.tally != object.entry.size
                                  : search.tally != object.entry.attribute_bytes))
        *is_damaged = true;
    return (int)search.count;
}

int name_batch(struct objtable *table, enum block_kind kind, uint64_t owner, uint64_t after,
               struct index_item items[INDEX_NODE_ITEMS], bool *is_damaged)
{
    uint64_t first = (uint64_t)kind << POSITION_KIND_SHIFT;
    uint64_t last = first + (UINT64_C(1) << POSITION_KIND_SHIFT) - 1;
    if (after >= last)
        return 0;
    return find_range(table, kind, owner, larger(first, after + 1), last, items, is_damaged);
}

/* Nearly every name is the first with its hash. A record that is freed is zeroed, so a sound one
 * with the name is the one, however it was found. */
static bool find_by_guess(struct objtable *table, enum block_kind kind, struct name *name)
{
    struct index_item item = name_item(name);
    struct name found = {0};
    item.value = index_guess(table->heap, item.key);
    if (!item.value || name_load(table, kind, item, &found, NULL, 0) ||
        strcmp(found.text, name->text) != 0)
        return false;
    name->offset = found.offset;
    name->record = found.record;
    return true;
}

int name_find(struct objtable *table, enum block_kind kind, uint64_t owner, const char *text,
              struct name *name)
{
    name_prepare(table, kind, owner, text, name);
    if (find_by_guess(table, kind, name))
        return 0;

    uint64_t *vacancy = &name->record.position;
    const uint64_t last = *vacancy + POSITION_COLLISIONS - 1;
    bool is_damaged = false;

    for (uint64_t first = *vacancy; first <= last;) {
        struct index_item items[INDEX_NODE_ITEMS];
        int count = find_range(table, kind, owner, first, last, items, &is_damaged);
        if (count < 0)
            return count;
        if (!count)
            break;
        for (int i = 0; i < count; i++) {
            struct name other;
            int err = name_load(table, kind, items[i], &other, NULL, 0);
            if (err && err != -EUCLEAN)
                return err;
            if (!err && strcmp(other.text, name->text) == 0) {
                *name = other;
                return 0;
            }
            is_damaged |= err != 0;
            *vacancy += items[i].key.minor == *vacancy;
        }
        first = items[count - 1].key.minor + 1;
    }
    if (is_damaged)
        return fail(EUCLEAN, "the record of \"%s\" may be among the damaged; run nvheap-fsck",
                    text);
    if (*vacancy > last)
        return fail(ENOSPC, "too many names have the hash of \"%s\"", text);
    return 0;
}

static int write_record(struct edit *edit, enum block_kind kind, const struct name *name,
                        const void *value)
{
    uint64_t small[NAME_IN_PLACE / sizeof(uint64_t)];
    uint64_t size = name_record_size(&name->record);
    struct name_record *whole = room_for(&name->record, small);
    if (!whole)
        return -ENOMEM;

    char *text = (char *)(whole + 1);
    memset((char *)whole + size - LINE_SIZE, 0, LINE_SIZE);
    *whole = name->record;
    memcpy(text, name->text, whole->name_length);
    if (value)
        memcpy(text + whole->name_length, value, whole->value_length);
    name_record_seal(whole, kind, edit->table->seed, name->offset);

    int err = change_write(&edit->change, name->offset, whole, size);
    if (whole != (void *)small)
        free(whole);
    return err;
}

void name_store(struct edit *edit, enum block_kind kind, struct name *name, const void *value,
                uint64_t entry)
{
    struct change *change = &edit->change;
    struct index_item old = name_item(name);
    if (edit->error ||
        !edit_check(
            edit, change_allocate(change, kind, name_record_size(&name->record), &name->offset)) ||
        !edit_check(edit, write_record(edit, kind, name, value)))
        return;

    edit_check(edit, (old.value ? index_replace : index_insert)(change, old.key,
                                                                link_value(name->offset, entry)));
    if (old.value)
        edit_free(edit, kind, old.value);
}

void name_retarget(struct edit *edit, struct name *name, const struct object *object)
{
    name->record.object = object->entry.id;
    name->record.type = object->entry.mode & S_IFMT;
    if (!name->offset)
        name_store(edit, KIND_NAME, name, NULL, object->offset);
    else if (!edit->error && edit_check(edit, write_record(edit, KIND_NAME, name, NULL)))
        edit_check(edit, index_replace(&edit->change, name_item(name).key,
                                       link_value(name->offset, object->offset)));
}

void name_drop(struct edit *edit, enum block_kind kind, struct index_item item)
{
    if (!edit->error)
        edit_check(edit, index_remove(&edit->change, item.key));
    edit_free(edit, kind, item_offset(item));
}
