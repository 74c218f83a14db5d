/* Changing several names in one change, together with a transaction's writes. */
#include "objtable/internal.h"

#include <string.h>

#include "heap/notice.h"

int objtable_peek(struct objtable *table, const char *path, uint64_t *id)
{
    int err = table_lock(table);
    if (err)
        return err;
    struct name name;
    const char *rest;
    err = path_find(table, path, &name, &rest);
    table_unlock(table);
    *id = !err && name.offset ? name.record.object : 0;
    return *id ? path_check_regular(path, &name) : err;
}

static int check_step(struct objtable *table, const struct name_step *step)
{
    struct name name;
    const char *rest;
    int err = path_find(table, step->path, &name, &rest);
    if (err == -ENOTDIR || (!err && (name.offset ? name.record.object : 0) != step->before))
        return fail(EAGAIN, "\"%s\" changed meanwhile", step->path);
    return err;
}

static int remove_name(struct edit *edit, struct name_step *step)
{
    struct name name;
    struct object object;
    int err = path_load(edit->table, step->path, &name, &object);
    if (err)
        return err;
    step->directory = name.record.owner;
    return link_remove(edit, &name, &object);
}

static int add_name(struct edit *edit, const struct name_step *step, mode_t mask)
{
    struct object directory;
    struct object object;
    struct name name;
    int err = object_load(edit->table, step->after, &object);
    if (!err)
        err = make_parents(edit, step->path, mask, &directory, &name);
    if (err)
        return err;
    object_inherit_group(&object, &directory);
    link_add(edit, &directory, &name, &object);
    return edit->error;
}

static bool removes(const struct name_step *step)
{
    return step->before && step->before != step->after;
}

static int take_steps(struct edit *edit, struct name_step *steps, size_t count, mode_t mask)
{
    int err = 0;
    for (size_t i = 0; !err && i < count; i++)
        err = check_step(edit->table, &steps[i]);
    for (size_t i = 0; !err && i < count; i++)
        err = removes(&steps[i]) ? remove_name(edit, &steps[i]) : 0;
    for (size_t i = 0; !err && i < count; i++)
        if (steps[i].after && steps[i].after != steps[i].before)
            err = add_name(edit, &steps[i], mask);
    edit->durable = true;
    return err;
}

int objtable_commit_steps(struct objtable *table, struct name_step *steps, size_t count,
                          mode_t mask, int (*fill)(struct change *change, void *argument),
                          void *argument)
{
    struct edit edit;
    edit_prepare(&edit, table);
    edit_check(&edit, fill(&edit.change, argument));
    int err = edit_lock(&edit);
    return err ? err : edit_end(&edit, take_steps(&edit, steps, count, mask));
}

/* An object that cannot be freed now waits for a sweep. */
void objtable_detach_id(struct objtable *table, uint64_t id)
{
    if (table_lock(table))
        return;
    if (!table->keeps_attachments)
        pin_detach_all(table, id);
    table_unlock(table);
    if (!object_collect(table, id))
        heap_flush(table->heap);
}

/* The names are gone whether or not the mount answers. */
void objtable_announce_steps(struct objtable *table, const struct name_step *steps, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        const struct name_step *step = &steps[i];
        if (!removes(step))
            continue;
        struct notice notice = {NOTICE_NAME, step->directory, step->before, ""};
        const char *slash = strrchr(step->path, '/');
        strncat(notice.name, slash ? slash + 1 : step->path, OBJECT_NAME_MAX);
        heap_notify(table->heap, &notice);
    }
}
