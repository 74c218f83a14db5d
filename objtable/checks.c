/* What an object's type, flags and users allow to be done to its data. */
#include "objtable/internal.h"

int object_check_regular(const struct object *object)
{
    if (S_ISREG(object->entry.mode))
        return 0;
    if (S_ISDIR(object->entry.mode))
        return fail(EISDIR, "object %" PRIu64 " is a directory", object->entry.id);
    return fail(EINVAL, "object %" PRIu64 " is not a regular file", object->entry.id);
}

int object_check_not_sealing(struct objtable *table, const struct object *object)
{
    int pinners = heap_pinners(table->heap, object->entry.id | PIN_SEALING);
    return pinners <= 0 ? pinners
                        : fail(EBUSY, "object %" PRIu64 " is being sealed", object->entry.id);
}

int object_check_unsealed(struct objtable *table, const struct object *object)
{
    int err = object_check_regular(object);
    if (!err && (object->entry.flags & OBJECT_SEALED))
        return fail(EPERM, "object %" PRIu64 " is sealed", object->entry.id);
    return err ? err : object_check_not_sealing(table, object);
}

int object_check_changeable(struct objtable *table, const struct object *object)
{
    int err = object_check_unsealed(table, object);
    if (!err && takes_only_commits(&object->entry))
        return fail(EBUSY, "only its writer can change atomic object %" PRIu64, object->entry.id);
    return err;
}

int object_check_movable(struct objtable *table, const struct object *object)
{
    int pointed_to = object->entry.flags & OBJECT_FIXED;
    if (!pointed_to)
        pointed_to = heap_pinners(table->heap, object->entry.id | PIN_HELD);
    if (pointed_to <= 0)
        return pointed_to;
    return fail(EBUSY, "object %" PRIu64 " cannot be resized or moved: programs may point to it",
                object->entry.id);
}

int object_check_range(uint64_t offset, uint64_t length)
{
    if (offset > OBJECT_MAX_SIZE || length > OBJECT_MAX_SIZE - offset)
        return fail(EFBIG, "an object holds at most %" PRIu64 " bytes", OBJECT_MAX_SIZE);
    return 0;
}
