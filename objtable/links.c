/* The calls that change directories: create, link, unlink and rename. Each checks everything
 * first, and is then one change. */
#include "objtable/internal.h"

#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define LINKS_MAX INT32_MAX

int directory_load_open(struct objtable *table, uint64_t id, struct object *directory)
{
    int err = object_load_directory(table, id, directory);
    if (!err && !directory->entry.links)
        return fail(ENOENT, "directory %" PRIu64 " has been removed", id);
    return err;
}

static int find_vacancy(struct objtable *table, uint64_t id, const char *text,
                        struct object *directory, struct name *name)
{
    int err = name_check(text);
    if (!err)
        err = directory_load_open(table, id, directory);
    if (!err)
        err = name_find(table, KIND_NAME, id, text, name);
    return err || !name->offset ? err : fail(EEXIST, "\"%s\" exists already", text);
}

/* Whether a sync that we never see may promise that the object is found under its name. */
static bool synced_unseen(const struct object *object)
{
    const unsigned written_direct = OBJECT_DIRECT | OBJECT_LIVE;
    return (object->entry.flags & written_direct) == written_direct ||
           (object->entry.flags & OBJECT_FIXED);
}

static void directory_store(struct edit *edit, struct object *directory)
{
    object_touch(edit, directory, TOUCH_MODIFIED);
    object_store(edit, directory);
}

void link_add(struct edit *edit, struct object *directory, struct name *name, struct object *object)
{
    bool is_directory = S_ISDIR(object->entry.mode);
    if ((is_directory ? directory : object)->entry.links >= LINKS_MAX)
        edit_check(edit, fail(EMLINK, "an object can have at most %d links", LINKS_MAX));
    if (!object->entry.links && !object->new_entry)
        nameless_remove(edit, object);
    object->entry.links++;
    if (is_directory) {
        object->entry.links++;
        object->entry.parent = directory->entry.id;
        directory->entry.links++;
    }
    directory->entry.size++;
    edit->durable |= synced_unseen(object);

    name_retarget(edit, name, object);
    object_touch(edit, object, TOUCH_CHANGED);
    object_store(edit, object);
    directory_store(edit, directory);
}

static int check_spec(const struct object_spec *spec, bool named)
{
    uint32_t mode = spec->mode;
    if (mode > UINT16_MAX || !file_type_valid(mode))
        return fail(EINVAL, "mode %#o has no known file type", mode);
    if (!named && (!spec->pin || S_ISDIR(mode)))
        return fail(EINVAL, "a nameless object must be pinned, and not a directory");
    if (S_ISLNK(mode) && (!spec->target || !*spec->target))
        return fail(ENOENT, "a symbolic link needs a target");
    if (S_ISLNK(mode) && strnlen(spec->target, PATH_MAX) == PATH_MAX)
        return fail(ENAMETOOLONG, "a symbolic link holds at most %d bytes", PATH_MAX - 1);
    return 0;
}

static void make_symbolic_link(struct edit *edit, const struct object_spec *spec,
                               const struct object *directory, struct object *object)
{
    size_t length = strlen(spec->target);
    struct block block = {.size = LINE_SIZE + round_up(length, LINE_SIZE)};
    edit_check(edit, change_allocate(&edit->change, KIND_OBJECT, block.size, &block.offset));
    object_make(edit, spec, directory, &block, object);
    packed_write(edit, object, spec->target, length, 0);
    object->entry.data_checksum = data_checksum_add(0, edit->table->seed, spec->target, length);
}

static int create(struct edit *edit, uint64_t directory_id, const char *text,
                  const struct object_spec *spec, struct object_info *info)
{
    struct object directory;
    struct object object;
    struct name name;
    int err = check_spec(spec, text);
    if (!err && text)
        err = find_vacancy(edit->table, directory_id, text, &directory, &name);
    else if (!err && directory_id)
        err = object_load_directory(edit->table, directory_id, &directory);
    if (err)
        return err;

    const struct object *parent = directory_id || text ? &directory : NULL;
    bool mappable = spec->mappable && S_ISREG(spec->mode);
    int fd = mappable ? edit_create_file(edit) : -1;
    if (S_ISLNK(spec->mode))
        make_symbolic_link(edit, spec, parent, &object);
    else
        object_make(edit, spec, parent, NULL, &object);
    if (mappable) {
        object.entry.flags = OBJECT_MAPPABLE;
        object.entry.file = edit->new_file;
    }
    if (text) {
        link_add(edit, &directory, &name, &object);
    } else {
        nameless_add(edit, &object);
        object_store(edit, &object);
    }
    if (spec->pin)
        edit_pin(edit, &object);
    if (fd >= 0 && edit->pin)
        edit->pin->fd = fd;
    else if (fd >= 0)
        close(fd);
    if (!edit->error)
        object_describe(edit->table, &object, info);
    return 0;
}

int objtable_create(struct objtable *table, uint64_t directory, const char *name,
                    const struct object_spec *spec, struct object_info *info)
{
    bool retried = false;
    int err;
    do {
        struct edit edit;
        err = edit_begin(&edit, table);
        if (!err)
            err = edit_end(&edit, create(&edit, directory, name, spec, info));
    } while (objtable_retry(table, err, &retried));
    return err;
}

static int link_again(struct edit *edit, uint64_t id, uint64_t directory_id, const char *text,
                      struct object_info *info)
{
    struct object directory;
    struct object object;
    struct name name;
    int err = object_load(edit->table, id, &object);
    if (!err)
        err = find_vacancy(edit->table, directory_id, text, &directory, &name);
    if (err)
        return err;
    if (S_ISDIR(object.entry.mode))
        return fail(EPERM, "a directory cannot have a second name");

    link_add(edit, &directory, &name, &object);
    object_describe(edit->table, &object, info);
    return 0;
}

int objtable_link(struct objtable *table, uint64_t id, uint64_t directory, const char *name,
                  struct object_info *info)
{
    struct edit edit;
    int err = edit_begin(&edit, table);
    return err ? err : edit_end(&edit, link_again(&edit, id, directory, name, info));
}

static int check_type(const struct name *name, bool is_directory)
{
    if (is_directory == S_ISDIR(name->record.type))
        return 0;
    return is_directory ? fail(ENOTDIR, "\"%s\" is not a directory", name->text)
                        : fail(EISDIR, "\"%s\" is a directory", name->text);
}

static int check_removable(const struct name *name, const struct object *object)
{
    if (S_ISDIR(object->entry.mode) && object->entry.size)
        return fail(ENOTEMPTY, "the directory \"%s\" is not empty", name->text);
    if (!object->entry.links)
        return fail(EUCLEAN, "the link count of \"%s\" is wrong; run nvheap-fsck", name->text);
    return 0;
}

static void drop_link(struct edit *edit, struct object *directory, const struct name *name)
{
    name_drop(edit, KIND_NAME, name_item(name));
    directory->entry.size -= directory->entry.size != 0;
}

int link_remove(struct edit *edit, const struct name *name, struct object *object)
{
    struct object directory;
    int err = check_removable(name, object);
    if (!err)
        err = object_load_directory(edit->table, name->record.owner, &directory);
    if (err)
        return err;

    edit->durable |= (object->entry.flags & OBJECT_DIRECT) && synced_unseen(object);
    drop_link(edit, &directory, name);
    object_unlinked(edit, &directory, object);
    directory_store(edit, &directory);
    return edit->error;
}

static int unlink_name(struct edit *edit, uint64_t directory, const char *text, bool is_directory,
                       struct object_info *info)
{
    struct name name;
    struct object object;
    int err = link_load(edit->table, directory, text, &name, &object);
    if (!err)
        err = check_type(&name, is_directory);
    if (err)
        return err;
    object_describe(edit->table, &object, info);
    return link_remove(edit, &name, &object);
}

int objtable_unlink(struct objtable *table, uint64_t directory, const char *name, bool is_directory,
                    struct object_info *info)
{
    struct edit edit;
    int err = edit_begin(&edit, table);
    return err ? err : edit_end(&edit, unlink_name(&edit, directory, name, is_directory, info));
}

/* One end of a rename. Both ends may share a directory. */
struct end {
    struct object *directory;
    struct name name;
    struct object object;
};

/* Refuses to move a directory into itself. The mark, moved at doubling distances, is met again
 * only if damaged parents form a circle. */
static int check_not_below(struct objtable *table, const struct end *moved,
                           const struct object *destination)
{
    if (!S_ISDIR(moved->object.entry.mode) || moved->directory == destination)
        return 0;

    struct object at = *destination;
    for (uint64_t steps = 1, mark = 0; at.entry.id != OBJECT_ROOT; steps++) {
        if (at.entry.id == moved->object.entry.id)
            return fail(EINVAL, "\"%s\" cannot be moved into itself", moved->name.text);
        if (at.entry.id == mark || !at.offset)
            return fail(EUCLEAN,
                        "the parents of directory %" PRIu64 " are damaged; run nvheap-fsck",
                        destination->entry.id);
        if ((steps & (steps - 1)) == 0)
            mark = at.entry.id;
        int err = object_load_directory(table, at.entry.parent, &at);
        if (err)
            return err;
    }
    return 0;
}

static int check_rename(struct objtable *table, const struct end *from, const struct end *to,
                        unsigned flags)
{
    if ((flags & RENAME_EXCHANGE) && !to->name.offset)
        return fail(ENOENT, "there is no object \"%s\"", to->name.text);
    int err = check_not_below(table, from, to->directory);
    if (err || !to->name.offset)
        return err;
    if (flags & RENAME_EXCHANGE)
        return check_not_below(table, to, from->directory);
    err = check_type(&to->name, S_ISDIR(from->object.entry.mode));
    return err ? err : check_removable(&to->name, &to->object);
}

/* Gives the object of `from` the name of `to`. */
static void move(struct edit *edit, struct end *from, struct end *to)
{
    struct object *object = &from->object;
    if (S_ISDIR(object->entry.mode)) {
        from->directory->entry.links--;
        to->directory->entry.links++;
        object->entry.parent = to->directory->entry.id;
    }
    edit->durable |= S_ISDIR(object->entry.mode) || synced_unseen(object);
    to->directory->entry.size += !to->name.offset;
    name_retarget(edit, &to->name, object);
    object_touch(edit, object, TOUCH_CHANGED);
    object_store(edit, object);
}

static void apply_rename(struct edit *edit, struct end *from, struct end *to, unsigned flags)
{
    if (flags & RENAME_EXCHANGE) {
        move(edit, to, from);
    } else {
        drop_link(edit, from->directory, &from->name);
        if (to->name.offset)
            object_unlinked(edit, to->directory, &to->object);
    }
    move(edit, from, to);
    directory_store(edit, from->directory);
    if (to->directory != from->directory)
        directory_store(edit, to->directory);
}

/* `*synced` is an object whose data is known to be durable. If the rename needs another's to be,
 * it sets that and returns 1. */
static int rename_name(struct edit *edit, uint64_t directory, const char *text,
                       uint64_t new_directory, const char *new_text, unsigned flags,
                       uint64_t *synced)
{
    struct objtable *table = edit->table;
    struct object directories[2];
    struct end from = {.directory = directories};
    struct end to = {.directory = directories + (new_directory != directory)};

    int err = name_check(new_text);
    if (!err)
        err = link_load(table, directory, text, &from.name, &from.object);
    if (!err)
        err = directory_load_open(table, directory, from.directory);
    if (!err && to.directory != from.directory)
        err = directory_load_open(table, new_directory, to.directory);
    if (!err)
        err = name_find(table, KIND_NAME, new_directory, new_text, &to.name);
    if (!err && to.name.offset && (flags & RENAME_NOREPLACE))
        err = fail(EEXIST, "\"%s\" exists already", new_text);
    if (!err && to.name.offset)
        err = object_load_named(table, &to.name, &to.object);
    if (err || to.name.record.object == from.object.entry.id)
        return err;
    err = check_rename(table, &from, &to, flags);
    if (err)
        return err;

    /* Programs replace a file this way without syncing it, and expect the old or the new. */
    if (to.name.offset && (from.object.entry.flags & OBJECT_LIVE) &&
        *synced != from.object.entry.id) {
        *synced = from.object.entry.id;
        return 1;
    }
    apply_rename(edit, &from, &to, flags);
    return 0;
}

int objtable_rename(struct objtable *table, uint64_t directory, const char *name,
                    uint64_t new_directory, const char *new_name, unsigned flags)
{
    if (flags && flags != RENAME_NOREPLACE && flags != RENAME_EXCHANGE)
        return fail(EINVAL, "rename flags %#x are not supported", flags);

    for (uint64_t synced = 0;;) {
        struct edit edit;
        int err = edit_begin(&edit, table);
        if (err)
            return err;
        int result = rename_name(&edit, directory, name, new_directory, new_name, flags, &synced);
        err = edit_end(&edit, result);
        if (err || !result)
            return err;
        err = objtable_sync(table, synced);
        if (err && err != -ESTALE)
            return err;
    }
}
