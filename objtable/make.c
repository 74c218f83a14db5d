/* Makes fixed objects at a path. All that takes long is done first, on space that a crash gives
 * back: a reservation, or a nameless object. One change then gives the object its name. */
#include "objtable/internal.h"

#include <string.h>
#include <unistd.h>

#define FILE_PERMISSIONS 0666U
#define DIRECTORY_PERMISSIONS 0777U

static struct object_spec spec_for(uint32_t mode, mode_t mask)
{
    return (struct object_spec){
        .mode = mode & ~(mask & PERMISSION_BITS), .uid = geteuid(), .gid = getegid()};
}

static int find_vacancy(struct objtable *table, const char *path, struct name *name,
                        const char **rest)
{
    int err = path_find(table, path, name, rest);
    if (err || name->offset)
        return err ? err : fail(EEXIST, "\"%s\" exists already", path);

    unsigned missing = **rest != '\0';
    for (const char *at = *rest; *at; at++)
        missing += *at == '/';
    if (missing > OBJECT_NEW_PARENTS_MAX)
        return fail(ENAMETOOLONG, "\"%.64s\" lacks %u parents; one call makes at most %d", path,
                    missing, OBJECT_NEW_PARENTS_MAX);
    return 0;
}

int objtable_check_vacant(struct objtable *table, const char *path)
{
    int err = heap_check_writable(table->heap);
    if (!err)
        err = table_lock(table);
    if (err)
        return err;

    struct name name;
    const char *rest;
    err = find_vacancy(table, path, &name, &rest);
    table_unlock(table);
    return err;
}

int make_parents(struct edit *edit, const char *path, mode_t mask, struct object *directory,
                 struct name *name)
{
    const char *rest;
    int err = find_vacancy(edit->table, path, name, &rest);
    if (!err)
        err = directory_load_open(edit->table, name->record.owner, directory);
    if (err)
        return err;

    while (*rest) {
        struct object_spec spec = spec_for(S_IFDIR | DIRECTORY_PERMISSIONS, mask);
        char component[OBJECT_NAME_MAX + 2];
        struct object made;
        object_make(edit, &spec, directory, NULL, &made);
        link_add(edit, directory, name, &made);
        *directory = made;
        rest = path_next(rest, component);
        name_prepare(edit->table, KIND_NAME, made.entry.id, component, name);
    }
    return edit->error;
}

/* With no directory, the object stays nameless and the change deferred. */
static void name_and_attach(struct edit *edit, struct object *directory, struct name *name,
                            struct object *object, uint64_t size)
{
    object->entry.size = size;
    object_fix(edit, object);
    if (directory) {
        link_add(edit, directory, name, object);
        edit->durable = true;
    } else {
        if (object->new_entry)
            nameless_add(edit, object);
        object_store(edit, object);
    }
    edit_pin(edit, object);
    if (!edit->error)
        edit->attached = edit_check(edit, pin_attach(edit->table, edit->pin, object, size));
}

static int check_size(uint64_t size)
{
    if (!size)
        return fail(EINVAL, "an object cannot be made with a size of 0");
    if (size > OBJECT_MAX_SIZE)
        return fail(EFBIG, "%" PRIu64 " bytes is above the limit for an object, which is 1 TiB",
                    size);
    return 0;
}

int objtable_reserve_packed(struct objtable *table, uint64_t size, void **data)
{
    bool retried = false;
    uint64_t offset;
    int err = check_size(size);
    if (err)
        return err;
    do
        err = heap_reserve(table->heap, KIND_OBJECT, LINE_SIZE + size, &offset);
    while (objtable_retry(table, err, &retried));
    if (!err)
        *data = heap_base(table->heap) + offset + LINE_SIZE;
    return err;
}

static uint64_t header_of(const struct objtable *table, const void *data)
{
    return (uint64_t)((const char *)data - heap_base(table->heap)) - LINE_SIZE;
}

int objtable_cancel_packed(struct objtable *table, void *data)
{
    return heap_cancel(table->heap, header_of(table, data));
}

static int name_packed(struct edit *edit, const char *path, uint64_t size, mode_t mask,
                       uint64_t header)
{
    struct object_spec spec = spec_for(S_IFREG | FILE_PERMISSIONS, mask);
    struct object directory;
    struct object object;
    struct name name;
    struct block block;
    int err = path ? make_parents(edit, path, mask, &directory, &name) : 0;
    if (!err)
        err = change_activate(&edit->change, KIND_OBJECT, header, &block);
    if (err)
        return err;
    object_make(edit, &spec, path ? &directory : NULL, &block, &object);
    name_and_attach(edit, path ? &directory : NULL, &name, &object, size);
    return 0;
}

int objtable_make_packed(struct objtable *table, const char *path, uint64_t size, mode_t mask,
                         bool zero, void *data)
{
    uint64_t header = header_of(table, data);
    struct edit edit;
    edit_prepare(&edit, table);
    edit_check(&edit,
               (zero ? change_zero : change_publish)(&edit.change, header + LINE_SIZE, size));
    int err = edit_lock(&edit);
    return err ? err : edit_end(&edit, name_packed(&edit, path, size, mask, header));
}

static int size_file(struct objtable *table, uint64_t file, uint64_t size)
{
    int fd = backing_guard(table, file);
    if (fd < 0)
        return fd;

    bool retried = false;
    int err;
    do
        err = heap_file_resize(table->heap, file, fd, size, true);
    while (objtable_retry(table, err, &retried));
    if (!err)
        err = heap_file_sync(table->heap, file, fd);
    backing_unguard(fd);
    return err;
}

static int name_mappable(struct edit *edit, const char *path, uint64_t size, mode_t mask,
                         uint64_t id, void **data)
{
    struct object directory;
    struct object object;
    struct name name;
    int err = object_load(edit->table, id, &object);
    if (!err && path)
        err = make_parents(edit, path, mask, &directory, &name);
    if (err)
        return err;
    if (path)
        object_inherit_group(&object, &directory);
    name_and_attach(edit, path ? &directory : NULL, &name, &object, size);
    if (edit->attached)
        *data = edit->pin->pointer;
    return 0;
}

int objtable_make_mappable(struct objtable *table, const char *path, uint64_t size, mode_t mask,
                           void **data)
{
    struct object_spec spec = spec_for(S_IFREG | FILE_PERMISSIONS, mask);
    struct object_info info;
    spec.mappable = spec.pin = true;
    int err = check_size(size);
    if (!err && path)
        err = objtable_check_vacant(table, path);
    if (!err)
        err = objtable_create(table, 0, NULL, &spec, &info);
    if (err)
        return err;

    struct edit edit;
    void *pointer = NULL;
    err = size_file(table, info.file, size);
    if (!err)
        err = edit_begin(&edit, table);
    if (!err)
        err = edit_end(&edit, name_mappable(&edit, path, size, mask, info.id, &pointer));
    err = unpin_after(table, info.id, err);
    if (err)
        heap_flush(table->heap); /* gives the space back now */
    else
        *data = pointer;
    return err;
}
