/* Update groups. One is handed over whole, since the library has no way to give up an open one. */
#include "python/native/native.h"

/* A range that was written, or a word and what to store there. */
struct item {
    char *place;
    size_t length;
    bool is_store;
    uint64_t value;
};

static bool parse_item(struct handle *handle, PyObject *tuple, struct item *item)
{
    struct pin *pin;
    Py_ssize_t offset, length, size;
    const char *value;
    if (!PyArg_Parse(tuple, "(O!nnz#)", &pin_type, &pin, &offset, &length, &value, &size) ||
        !pin_check_range(pin, offset, length) || !pin_check_writable(pin))
        return false;
    *item = (struct item){pin->data + offset, (size_t)length, value != NULL, 0};
    if (pin->handle != handle || (value && (length != sizeof item->value || size != length ||
                                            (uintptr_t)item->place % sizeof item->value))) {
        raise_error(EINVAL, "a deferred store is of 8 bytes, to an aligned word of this heap");
        return false;
    }
    if (value)
        memcpy(&item->value, value, sizeof item->value);
    return true;
}

/* The ranges come first, so if an item is refused, no store lacks its data. */
static int submit(nvh_heap *heap, const struct item *items, size_t count, uint64_t *counter)
{
    int err = nvh_sgroup(heap, counter);
    if (err)
        return err;
    for (const struct item *item = items; !err && item < items + count; item++)
        if (!item->is_store)
            err = nvh_group_wrote(heap, *counter, item->place, item->length);
    for (const struct item *item = items; !err && item < items + count; item++)
        if (item->is_store)
            err = nvh_group_store(heap, *counter, (void *)item->place, item->value);
    int end_err = nvh_group_end(heap, *counter);
    return err ? err : end_err;
}

/* The tuple keeps the pins until the group has ended, and from then on a release waits for it. */
PyObject *handle_submit(PyObject *self, PyObject *arguments)
{
    struct handle *handle = (struct handle *)self;
    PyObject *tuple;
    if (!PyArg_ParseTuple(arguments, "O!", &PyTuple_Type, &tuple))
        return NULL;
    Py_ssize_t count = PyTuple_GET_SIZE(tuple);
    struct item *items = calloc((size_t)count + 1, sizeof *items);
    if (!items)
        return PyErr_NoMemory();

    bool success = true;
    for (Py_ssize_t i = 0; success && i < count; i++)
        success = parse_item(handle, PyTuple_GET_ITEM(tuple, i), &items[i]);
    uint64_t counter = 0;
    handle->defers |= success && !handle->readonly;
    success = success && CALL(handle, submit(handle->heap, items, (size_t)count, &counter));
    free(items);
    return success ? PyLong_FromUnsignedLongLong(counter) : NULL;
}

PyObject *handle_check(PyObject *self, PyObject *arguments)
{
    struct handle *handle = (struct handle *)self;
    unsigned long long counter;
    int left;
    if (!PyArg_ParseTuple(arguments, "K", &counter) ||
        !CALL(handle, left = nvh_scheck(handle->heap, counter)))
        return NULL;
    return PyLong_FromLong(left);
}

PyObject *handle_wait(PyObject *self, PyObject *arguments)
{
    struct handle *handle = (struct handle *)self;
    unsigned long long counter;
    int milliseconds;
    return none_if(PyArg_ParseTuple(arguments, "Ki", &counter, &milliseconds) &&
                   CALL(handle, nvh_swait(handle->heap, counter, milliseconds)));
}

/* Groups finish in order, so an empty one finishes after all the rest. */
int counters_finish(nvh_heap *heap)
{
    uint64_t counter;
    int err = submit(heap, &(struct item){0}, 0, &counter);
    if (!err)
        err = nvh_swait(heap, counter, -1);
    return err ? err : nvh_sync(heap);
}
