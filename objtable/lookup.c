/* Finding objects by name and by path, and listing directories. */
#include "objtable/internal.h"

#include <string.h>

/* A listing's cookie is a position. This bit carries the news of damage to the listing's end. */
#define COOKIE_DAMAGED (UINT64_C(1) << 56)

int link_load(struct objtable *table, uint64_t directory, const char *text, struct name *name,
              struct object *object)
{
    int err = name_check(text);
    if (!err)
        err = name_find(table, KIND_NAME, directory, text, name);
    if (err)
        return err;
    if (name->offset)
        return object_load_named(table, name, object);

    /* A sound index knows that the name is absent, even if the directory's entry is damaged. */
    err = object_load_directory(table, directory, object);
    return err && err != -EUCLEAN ? err : fail(ENOENT, "there is no object \"%s\"", text);
}

static int lookup(struct objtable *table, uint64_t directory, const char *text,
                  struct object *object)
{
    bool parent = strcmp(text, "..") == 0;
    struct name name;
    if (!parent && strcmp(text, ".") != 0)
        return link_load(table, directory, text, &name, object);

    int err = object_load_directory(table, directory, object);
    return err || !parent ? err : object_load_directory(table, object->entry.parent, object);
}

int objtable_lookup(struct objtable *table, uint64_t directory, const char *name,
                    struct object_info *info)
{
    int err = table_lock(table);
    if (err)
        return err;

    struct object object;
    err = lookup(table, directory, name, &object);
    if (!err)
        object_describe(table, &object, info);
    table_unlock(table);
    return err;
}

/* A component that is too long stays too long, for name_check to refuse. */
const char *path_next(const char *path, char component[OBJECT_NAME_MAX + 2])
{
    size_t length = strcspn(path, "/");
    size_t kept = smaller(length, OBJECT_NAME_MAX + 1);
    memcpy(component, path, kept);
    component[kept] = '\0';
    return path + length + strspn(path + length, "/");
}

static int resolve(struct objtable *table, const char *path, struct object *object)
{
    char component[OBJECT_NAME_MAX + 2];
    int err = object_load(table, OBJECT_ROOT, object);
    for (const char *rest = path + strspn(path, "/"); !err && *rest;) {
        if (!S_ISDIR(object->entry.mode))
            return fail(ENOTDIR, "a parent in \"%s\" is not a directory", path);
        rest = path_next(rest, component);
        err = lookup(table, object->entry.id, component, object);
    }
    return err == -ENOENT ? fail(ENOENT, "there is no object \"%s\"", path) : err;
}

int objtable_resolve(struct objtable *table, const char *path, struct object_info *info)
{
    int err = table_lock(table);
    if (err)
        return err;

    struct object object;
    err = resolve(table, path, &object);
    if (!err)
        object_describe(table, &object, info);
    table_unlock(table);
    return err;
}

int objtable_check_path(const char *path)
{
    size_t length = strnlen(path, OBJECT_PATH_MAX + 1);
    if (length > OBJECT_PATH_MAX)
        return fail(ENAMETOOLONG, "the name \"%.32s...\" is longer than the limit of %d bytes",
                    path, OBJECT_PATH_MAX);
    if (length && (path[length - 1] == '/' || strstr(path, "//")))
        return fail(EINVAL, "the name \"%s\" has an empty component", path);

    char component[OBJECT_NAME_MAX + 2];
    const char *rest = path + (*path == '/');
    int err;
    do {
        rest = path_next(rest, component);
        err = name_check(component);
    } while (!err && *rest);
    return err;
}

int path_find(struct objtable *table, const char *path, struct name *name, const char **rest)
{
    int err = objtable_check_path(path);
    *rest = path + (*path == '/');
    for (uint64_t directory = OBJECT_ROOT; !err; directory = name->record.object) {
        char component[OBJECT_NAME_MAX + 2];
        *rest = path_next(*rest, component);
        err = name_find(table, KIND_NAME, directory, component, name);
        if (err || !name->offset || !**rest)
            break;
        if (!S_ISDIR(name->record.type))
            err = fail(ENOTDIR, "\"%s\" in \"%s\" is not a directory", component, path);
    }
    return err;
}

int path_load(struct objtable *table, const char *path, struct name *name, struct object *object)
{
    const char *rest;
    int err = path_find(table, path, name, &rest);
    if (err)
        return err;
    if (!name->offset)
        return fail(ENOENT, "there is no object \"%s\"", path);
    return object_load_named(table, name, object);
}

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
