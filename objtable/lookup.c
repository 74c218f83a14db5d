/* Finding objects by name and by path. */
#include "objtable/internal.h"

#include <string.h>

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

int path_check_regular(const char *path, const struct name *name)
{
    if (S_ISDIR(name->record.type))
        return fail(EISDIR, "\"%s\" is a directory", path);
    return S_ISREG(name->record.type) ? 0 : fail(EINVAL, "\"%s\" is not a regular file", path);
}
