/* The extended attributes of pinned objects. */
#include "lib/handle.h"

#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>

#include "heap/notice.h"
#include "objtable/atomic.h"
#include "objtable/format.h"

/* NOLINTBEGIN(misc-redundant-expression): being the same is what is asserted */
static_assert(NVH_ATTRIBUTE_MAX == ATTRIBUTE_VALUE_MAX, "the public limits are the table's");
static_assert(NVH_ATTRIBUTE_MAX == ATTRIBUTE_NAMES_MAX, "the public limits are the table's");
/* NOLINTEND(misc-redundant-expression) */

static bool is_users(const char *name)
{
    return strncmp(name, "user.", strlen("user.")) == 0;
}

static int find_owner(nvh_heap *heap, const void *data, const char *name, uint64_t *id)
{
    if (!is_users(name))
        return fail(EOPNOTSUPP, "an attribute's name must start with \"user.\", unlike \"%.64s\"",
                    name);
    if (strlen(name) > NVH_NAME_MAX)
        return fail(ENAMETOOLONG, "an attribute's name has at most %d bytes", NVH_NAME_MAX);
    return objtable_attachment(heap->table, data, id, NULL);
}

int nvh_attribute_get(nvh_heap *heap, const void *data, const char *name, void *value,
                      size_t capacity, size_t *size)
{
    if (!heap || !data || !name)
        return null_argument(__func__);
    uint64_t id;
    int err = find_owner(heap, data, name, &id);
    if (err)
        return err;

    /* The table does not tell the size of a value that does not fit, and that may shrink again. */
    for (;;) {
        ssize_t length = objtable_getxattr(heap->table, id, name, value, value ? capacity : 0);
        bool copied = length != -ERANGE;
        if (!copied)
            length = objtable_getxattr(heap->table, id, name, NULL, 0);
        if (length < 0)
            return (int)length;
        if (size)
            *size = (size_t)length;
        if (value && (size_t)length > capacity)
            return fail(ERANGE, "the attribute \"%s\" has %zd bytes", name, length);
        if (copied)
            return 0;
    }
}

static int begin_change(nvh_heap *heap, const void *data, const char *name, uint64_t *id)
{
    if (strcmp(name, ATOMIC_ATTRIBUTE) == 0)
        return fail(EPERM, "\"%s\" can be changed only through the mount", name);
    int err = handle_enter(heap);
    return err ? err : find_owner(heap, data, name, id);
}

/* The change stands whether or not the mount answers; it caches only the change time. */
static int finish_change(nvh_heap *heap, uint64_t id)
{
    int err = heap_flush(heap->heap);
    if (!err)
        heap_notify(heap->heap, &(struct notice){.type = NOTICE_OBJECT, .object = id});
    return err;
}

int nvh_attribute_set(nvh_heap *heap, const void *data, const char *name, const void *value,
                      size_t size, unsigned flags)
{
    if (!heap || !data || !name || (size && !value))
        return null_argument(__func__);
    if (flags & ~NVH_ATTRIBUTE_NEW)
        return fail(EINVAL, "unknown flags %#x for an attribute", flags);
    uint64_t id;
    int err = begin_change(heap, data, name, &id);
    if (err)
        return err;

    bool retried = false;
    do
        err = objtable_setxattr(heap->table, id, name, size ? value : "", size,
                                flags ? XATTR_CREATE : 0);
    while (objtable_retry(heap->table, err, &retried));
    return err ? err : finish_change(heap, id);
}

int nvh_attribute_remove(nvh_heap *heap, const void *data, const char *name)
{
    if (!heap || !data || !name)
        return null_argument(__func__);
    uint64_t id;
    int err = begin_change(heap, data, name, &id);
    if (!err)
        err = objtable_removexattr(heap->table, id, name);
    return err ? err : finish_change(heap, id);
}

int nvh_attribute_list(nvh_heap *heap, const void *data, int (*visit)(const char *name, void *arg),
                       void *arg)
{
    if (!heap || !data || !visit)
        return null_argument(__func__);
    uint64_t id;
    int result = objtable_attachment(heap->table, data, &id, NULL);
    if (result)
        return result;
    char *names = malloc(NVH_ATTRIBUTE_MAX);
    if (!names)
        return fail(ENOMEM, "no memory to list attributes");

    ssize_t length = objtable_listxattr(heap->table, id, names, NVH_ATTRIBUTE_MAX);
    result = length < 0 ? (int)length : 0;
    for (const char *name = names; !result && name < names + length; name += strlen(name) + 1)
        result = is_users(name) ? visit(name, arg) : 0;
    free(names);
    return result;
}
