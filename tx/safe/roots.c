/* Named roots: a record each, on the list for the hash of its name. */
#include <string.h>

#include "tx/safe/internal.h"

union root {
    struct root_record record;
    char bytes[ROOT_SIZE_MAX];
};

static int root_read(struct access *access, const struct typed *typed, union root *root)
{
    return typed->size > sizeof *root ? damage_at(access, typed->offset)
                                      : record_read(access, typed, root);
}

/* TYPED_ABSENT if there is none. */
static int root_find(struct access *access, const char *name, struct typed *typed, union root *root)
{
    int result = check_name(name, "a root");
    if (result)
        return result;
    uint32_t hash = name_hash(name);
    *typed = list_start(TYPED_ROOT, hash);
    while (!(result = list_advance(access, typed)))
        if (typed->type == hash &&
            ((result = root_read(access, typed, root)) || strcmp(root->record.name, name) == 0))
            break;
    return result;
}

static int get_root(struct access *access, const char *name, const struct nvh_type *type,
                    void **target)
{
    const struct known_type *wanted = NULL;
    struct typed typed;
    union root root;
    int err = type ? type_registered(access, type, &wanted) : 0;
    *target = NULL;
    if (err || (err = root_find(access, name, &typed, &root)))
        return err == TYPED_ABSENT ? 0 : err;
    if ((err = typed_follow(access, root.record.target, &typed)) ||
        (err = type_require(access, &typed, wanted ? wanted->hash : 0)))
        return err;
    *target = access->handle->base + root.record.target;
    return 0;
}

int nvh_safe_get_root(nvh_tx *tx, const char *name, const struct nvh_type *type, void **target)
{
    struct access access;
    int err = access_call(tx, __func__, !target, &access);
    return access_end(tx, err ? err : get_root(&access, name, type, target));
}

static int root_add(struct access *access, const char *name, struct typed *typed, union root *root)
{
    size_t name_size = strlen(name) + 1;
    *typed = (struct typed){
        .state = TYPED_ROOT, .type = name_hash(name), .size = sizeof root->record + name_size};
    root->record.target = 0;
    memcpy(root->bytes + sizeof root->record, name, name_size);
    int err = typed_allocate(access, typed);
    return err ? err : list_push(access, typed, typed->type);
}

static int set_root(struct access *access, const char *name, const void *target)
{
    struct typed typed, object;
    union root root;
    int err = target ? typed_at_address(access, target, &object) : 0;
    if (!err && (err = root_find(access, name, &typed, &root)) == TYPED_ABSENT) {
        if (!target)
            return 0;
        err = root_add(access, name, &typed, &root);
    }
    if (err || (err = reference_move(access, root.record.target, target ? &object : NULL)))
        return err;
    if (target) {
        root.record.target = typed_data(&object);
        return record_write(access, &typed, &root);
    }
    err = list_remove(access, &typed);
    return err ? err : typed_free(access, &typed);
}

int nvh_safe_set_root(nvh_tx *tx, const char *name, const void *target)
{
    struct access access;
    int err = access_begin(tx, &access);
    return access_end(tx, err ? err : set_root(&access, name, target));
}

/* The walk steps past a root before the visit, which may remove it. */
int nvh_safe_list_roots(nvh_tx *tx, int (*visit)(const char *name, void *target, void *arg),
                        void *arg)
{
    struct access access;
    int err = access_call(tx, __func__, !visit, &access);
    for (uint32_t list = 0; !err && list < ROOT_LISTS; list++) {
        struct typed typed = list_start(TYPED_ROOT, list), object;
        union root root;
        for (int end = list_advance(&access, &typed); !err && end != TYPED_ABSENT;) {
            if ((err = end) || (err = root_read(&access, &typed, &root)) ||
                (err = typed_follow(&access, root.record.target, &object)))
                break;
            end = list_advance(&access, &typed);
            int result = visit(root.record.name, access.handle->base + root.record.target, arg);
            if (result)
                return result;
        }
    }
    return access_end(tx, err);
}
