/* Making objects, following and setting their pointers, and keeping plain writes off those. */
#include "tx/safe/internal.h"
#include "tx/safe/safe.h"

static int make(struct access *access, const struct nvh_type *type, size_t count, void **object)
{
    const struct known_type *known;
    int err = type_registered(access, type, &known);
    if (err)
        return err;
    if (!count)
        return fail(EINVAL, "an object needs at least one element");
    if (count > TYPED_SIZE_MAX / type->size)
        return fail(EFBIG, "%zu elements of type \"%s\" are above the limit of 1 TiB", count,
                    type->name);

    struct typed typed = {.state = TYPED_LIVE,
                          .type = known->hash,
                          .serial = access->safe->serial++,
                          .size = count * type->size};
    if ((err = typed_allocate(access, &typed)) || (err = typed_write(access, &typed)))
        return err;
    *object = access->handle->base + typed_data(&typed);
    return destroy_if_unused(access, typed.offset);
}

int nvh_safe_new(nvh_tx *tx, const struct nvh_type *type, size_t count, void **object)
{
    struct access access;
    int err = access_call(tx, __func__, !type || !object, &access);
    return access_end(tx, err ? err : make(&access, type, count, object));
}

int nvh_safe_describe(nvh_tx *tx, const void *object, struct nvh_safe_info *info)
{
    struct access access;
    struct typed typed;
    const struct known_type *type;
    int err = access_call(tx, __func__, !object || !info, &access);
    if (err || (err = typed_at_address(&access, object, &typed)) ||
        (err = type_of(&access, &typed, &type)))
        return access_end(tx, err);
    *info = (struct nvh_safe_info){.type = type_name(type->record),
                                   .count = typed.size / type->record->size,
                                   .references = typed.references};
    return 0;
}

/* ---- Fields */

/* Finds the object whose data holds a range of a typed block, and where in an element it starts. */
static int locate(struct access *access, const struct block *block, uint64_t offset, size_t length,
                  const struct type_record **type, uint64_t *within)
{
    struct typed owner;
    const struct known_type *known;
    int result = typed_read(access, block->offset, &owner);
    if (result)
        return result < 0 ? result : damage_at(access, block->offset);
    if (!typed_is_alive(&owner))
        return fail(EINVAL, "offset %#zx is in no object, or in one that has been destroyed",
                    (size_t)offset);
    uint64_t distance = offset - typed_data(&owner);
    if (distance >= owner.size || length > owner.size - distance)
        return fail(EINVAL, "the range at offset %#zx is not within its typed object",
                    (size_t)offset);
    result = type_of(access, &owner, &known);
    if (result)
        return result;
    *type = known->record;
    *within = distance < (*type)->size ? distance : distance % (*type)->size;
    return 0;
}

int typed_check_write(nvh_tx *tx, const struct block *block, uint64_t offset, size_t length)
{
    struct access access;
    const struct type_record *type;
    uint64_t within;
    int err = access_begin(tx, &access);
    if (err || (err = locate(&access, block, offset, length, &type, &within)) || !type->count)
        return err;

    const struct type_pointer *pointer = type_pointer_from(type, within);
    uint64_t start = pointer ? pointer->offset : (uint64_t)type->size + type->pointers[0].offset;
    if (within + length <= start)
        return 0;
    return fail(EINVAL, "the range to write covers the pointer at offset %u of a \"%s\"",
                (pointer ? pointer : type->pointers)->offset, type_name(type));
}

/* Checks both ends of a pointer of that strength. For a NULL target, `typed` is all zeros. */
static int check_pointer(struct access *access, const void *field, bool weak, const void *target,
                         struct typed *typed)
{
    uint64_t offset = handle_offset(access->handle, field), within;
    const struct type_record *type;
    struct block block;
    *typed = (struct typed){0};
    int err = tx_find(access->tx, offset, &block);
    if (err == -EINVAL || (!err && block.kind != KIND_TYPED))
        return fail(EINVAL, "the field at %p is not in a typed object of the heap %s", field,
                    heap_path(access->handle->heap));
    if (err || (err = locate(access, &block, offset, 1, &type, &within)))
        return err;

    const struct type_pointer *pointer = type_pointer_from(type, within);
    if (!pointer || pointer->offset != within || pointer->weak != weak)
        return fail(EINVAL, "type \"%s\" has no %s pointer at offset %zu", type_name(type),
                    weak ? "weak" : "strong", (size_t)within);
    if (!target || (err = typed_at_address(access, target, typed)))
        return err;
    return type_require(access, typed, pointer->target);
}

/* ---- Pointers. Getting one proves its target sound, and looks into the field only on failure. */

static int get_strong(struct access *access, const nvh_strong *field, void **target)
{
    nvh_strong value;
    struct typed typed;
    int err = nvh_tx_read(access->tx, &value, field, sizeof value);
    if (!err && value.offset && (err = typed_follow(access, value.offset, &typed)) == -EUCLEAN) {
        int misuse = check_pointer(access, field, false, NULL, &typed);
        return misuse ? misuse : err;
    }
    if (!err)
        *target = value.offset ? access->handle->base + value.offset : NULL;
    return err;
}

int nvh_safe_get(nvh_tx *tx, const nvh_strong *field, void **target)
{
    struct access access;
    int err = access_call(tx, __func__, !field || !target, &access);
    return access_end(tx, err ? err : get_strong(&access, field, target));
}

static int set_strong(struct access *access, nvh_strong *field, const void *target)
{
    uint64_t offset = handle_offset(access->handle, field), old;
    struct typed typed;
    int err = check_pointer(access, field, false, target, &typed);
    if (err || (err = tx_read(access->tx, offset, &old, sizeof old)))
        return err;
    uint64_t value = target ? typed_data(&typed) : 0;
    err = tx_write(access->tx, offset, &value, sizeof value);
    return err ? err : reference_move(access, old, target ? &typed : NULL);
}

int nvh_safe_set(nvh_tx *tx, nvh_strong *field, const void *target)
{
    struct access access;
    int err = access_call(tx, __func__, !field, &access);
    return access_end(tx, err ? err : set_strong(&access, field, target));
}

static int get_weak(struct access *access, const nvh_weak *field, void **target)
{
    nvh_weak value;
    struct typed typed;
    int result = nvh_tx_read(access->tx, &value, field, sizeof value);
    if (!result)
        result =
            value.offset ? typed_probe(access, value.offset - PREFIX_SIZE, &typed) : TYPED_ABSENT;
    if (result < 0)
        return result;
    bool alive = !result && typed_is_alive(&typed) && typed.serial == value.serial;
    *target = alive ? access->handle->base + value.offset : NULL;
    return 0;
}

int nvh_safe_get_weak(nvh_tx *tx, const nvh_weak *field, void **target)
{
    struct access access;
    int err = access_call(tx, __func__, !field || !target, &access);
    return access_end(tx, err ? err : get_weak(&access, field, target));
}

int nvh_safe_set_weak(nvh_tx *tx, nvh_weak *field, const void *target)
{
    struct access access;
    struct typed typed;
    int err = access_call(tx, __func__, !field, &access);
    if (err || (err = check_pointer(&access, field, true, target, &typed)))
        return access_end(tx, err);
    nvh_weak value = {target ? typed_data(&typed) : 0, typed.serial};
    return tx_write(tx, handle_offset(access.handle, field), &value, sizeof value);
}
