/* Extended attributes, each of which is a name record with a value. */
#include "objtable/internal.h"

#include <string.h>
#include <sys/xattr.h>

static int find_xattr(struct objtable *table, const struct object *object, const char *text,
                      struct name *name)
{
    if (!*text || strnlen(text, OBJECT_NAME_MAX + 1) > OBJECT_NAME_MAX)
        return fail(ERANGE, "an attribute's name must have 1 to %d bytes", OBJECT_NAME_MAX);
    if (object->entry.attribute_bytes || !object->offset)
        return name_find(table, KIND_ATTRIBUTE, object->entry.id, text, name);
    name_prepare(table, KIND_ATTRIBUTE, object->entry.id, text, name);
    return 0;
}

static int absent(const char *text)
{
    return fail(ENODATA, "there is no attribute \"%s\"", text);
}

static ssize_t get_xattr(struct objtable *table, uint64_t id, const char *text, void *value,
                         size_t size)
{
    struct object object;
    struct name name;
    int err = object_load(table, id, &object);
    if (!err)
        err = find_xattr(table, &object, text, &name);
    if (err || !name.offset)
        return err ? err : absent(text);
    if (size && size < name.record.value_length)
        return fail(ERANGE, "the attribute \"%s\" has %u bytes", text, name.record.value_length);
    if (size)
        err = name_load(table, KIND_ATTRIBUTE, name_item(&name), &name, value, size);
    return err ? err : (ssize_t)name.record.value_length;
}

ssize_t objtable_getxattr(struct objtable *table, uint64_t id, const char *name, void *value,
                          size_t size)
{
    int err = table_lock(table);
    if (err)
        return err;
    ssize_t length = get_xattr(table, id, name, value, size);
    table_unlock(table);
    return length;
}

static ssize_t list_xattrs(struct objtable *table, uint64_t id, char *names, size_t size)
{
    struct object object;
    int err = object_load(table, id, &object);
    if (err || (!object.entry.attribute_bytes && object.offset))
        return err;

    struct index_item items[INDEX_NODE_ITEMS];
    bool damaged = false;
    size_t used = 0;
    int count;
    for (uint64_t after = 0;
         (count = name_batch(table, KIND_ATTRIBUTE, id, after, items, &damaged)) > 0;
         after = items[count - 1].key.minor) {
        for (int i = 0; i < count; i++) {
            struct name name;
            err = name_load(table, KIND_ATTRIBUTE, items[i], &name, NULL, 0);
            if (err)
                return err;
            if (strcmp(name.text, PROTECTION_ATTRIBUTE) == 0)
                continue;
            size_t length = name.record.name_length + 1U;
            if (size && length > size - used)
                return fail(ERANGE, "the attributes' names take more than %zu bytes", size);
            if (size)
                memcpy(names + used, name.text, length);
            used += length;
        }
    }
    if (damaged)
        return fail(EUCLEAN, "attributes of object %" PRIu64 " are damaged; run nvheap-fsck", id);
    return count ? count : (ssize_t)used;
}

ssize_t objtable_listxattr(struct objtable *table, uint64_t id, char *names, size_t size)
{
    int err = table_lock(table);
    if (err)
        return err;
    ssize_t length = list_xattrs(table, id, names, size);
    table_unlock(table);
    return length;
}

int attribute_set(struct edit *edit, struct object *object, const char *text, const void *value,
                  size_t size, int flags)
{
    struct name name;
    if (flags & ~(XATTR_CREATE | XATTR_REPLACE))
        return fail(EINVAL, "attribute flags %#x are not supported", (unsigned)flags);
    if (size > ATTRIBUTE_VALUE_MAX)
        return fail(E2BIG, "an attribute holds at most %u bytes", ATTRIBUTE_VALUE_MAX);
    int err = find_xattr(edit->table, object, text, &name);
    if (err)
        return err;
    if (name.offset && (flags & XATTR_CREATE))
        return fail(EEXIST, "the attribute \"%s\" exists already", text);
    if (!name.offset && (flags & XATTR_REPLACE))
        return absent(text);
    if (!name.offset)
        object->entry.attribute_bytes += name.record.name_length + 1U;
    if (object->entry.attribute_bytes > ATTRIBUTE_NAMES_MAX)
        return fail(ENOSPC, "the names of an object's attributes take at most %u bytes",
                    ATTRIBUTE_NAMES_MAX);

    name.record.value_length = (uint32_t)size;
    name_store(edit, KIND_ATTRIBUTE, &name, value, 0);
    object_touch(edit, object, TOUCH_CHANGED);
    object_store(edit, object);
    return 0;
}

int objtable_setxattr(struct objtable *table, uint64_t id, const char *name, const void *value,
                      size_t size, int flags)
{
    struct edit edit;
    struct object object;
    int err = edit_begin(&edit, table);
    if (err)
        return err;
    err = object_load(table, id, &object);
    return edit_end(&edit, err ? err : attribute_set(&edit, &object, name, value, size, flags));
}

int attribute_remove(struct edit *edit, struct object *object, const char *text)
{
    struct name name;
    int err = find_xattr(edit->table, object, text, &name);
    if (err || !name.offset)
        return err ? err : absent(text);

    name_drop(edit, KIND_ATTRIBUTE, name_item(&name));
    object->entry.attribute_bytes -=
        (uint32_t)smaller(object->entry.attribute_bytes, name.record.name_length + 1U);
    object_touch(edit, object, TOUCH_CHANGED);
    object_store(edit, object);
    return 0;
}

int objtable_removexattr(struct objtable *table, uint64_t id, const char *name)
{
    struct edit edit;
    struct object object;
    int err = edit_begin(&edit, table);
    if (err)
        return err;
    err = object_load(table, id, &object);
    return edit_end(&edit, err ? err : attribute_remove(&edit, &object, name));
}
