/* Maps and trees, as methods of their pins. The first argument says whether it is a tree. */
#include "python/native/native.h"

/* A batch of pairs also ends once it has so many bytes. */
#define BATCH_BYTES (1U << 20)
#define BATCH_FULL (STRINGS_NO_MEMORY + 1)

#define EITHER(ordered, name, heap, ...)                                                           \
    ((ordered) ? nvh_tree_##name(heap, __VA_ARGS__) : nvh_map_##name(heap, __VA_ARGS__))

PyObject *handle_open_container(PyObject *self, PyObject *arguments)
{
    struct handle *handle = (struct handle *)self;
    const char *name;
    int ordered, create;
    if (!PyArg_ParseTuple(arguments, "pyp", &ordered, &name, &create) || !handle_enter(handle))
        return NULL;
    void *data;
    int err = WITHOUT_GIL(
        EITHER(ordered, open, handle->heap, name, create ? NVH_CREATE : 0, (void *)&data));
    PyObject *pin = err ? NULL : pin_adopt(handle, data);
    handle_leave(handle, err);
    return pin;
}

PyObject *handle_destroy_container(PyObject *self, PyObject *arguments)
{
    struct handle *handle = (struct handle *)self;
    const char *name;
    int ordered;
    return none_if(PyArg_ParseTuple(arguments, "py", &ordered, &name) &&
                   CALL(handle, EITHER(ordered, destroy, handle->heap, name)));
}

#define ON_PIN(pin, ordered, name, ...)                                                            \
    EITHER(ordered, name, (pin)->handle->heap, (void *)(pin)->data, ##__VA_ARGS__)

PyObject *pin_is_container(PyObject *self, PyObject *arguments)
{
    struct pin *pin = (struct pin *)self;
    int ordered, answer;
    if (!PyArg_ParseTuple(arguments, "p", &ordered) ||
        !CALL(pin->handle,
              answer = (ordered ? nvh_is_tree : nvh_is_map)(pin->handle->heap, pin->data)))
        return NULL;
    return PyBool_FromLong(answer);
}

/* Most values fit the first guess. Another process may change a value between two tries. */
static PyObject *get_value(struct pin *pin, bool ordered, const Py_buffer *key, int *err)
{
    for (size_t size = 400;;) {
        size_t capacity = size;
        PyObject *value = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)capacity);
        if (!value)
            return NULL;
        int result = WITHOUT_GIL(ON_PIN(pin, ordered, get, key->buf, (size_t)key->len,
                                        PyBytes_AS_STRING(value), capacity, &size));
        if (!result)
            return _PyBytes_Resize(&value, (Py_ssize_t)size) ? NULL : value;
        Py_DECREF(value);
        if (result != -ERANGE) {
            *err = result;
            return NULL;
        }
    }
}

/* Unless the value is wanted, it gives None for a key that is there. */
PyObject *pin_get(PyObject *self, PyObject *arguments)
{
    struct pin *pin = (struct pin *)self;
    int ordered, wanted;
    Py_buffer key;
    if (!PyArg_ParseTuple(arguments, "ps*p", &ordered, &key, &wanted))
        return NULL;
    PyObject *value = NULL;
    if (!wanted) {
        value = none_if(
            CALL(pin->handle, ON_PIN(pin, ordered, get, key.buf, (size_t)key.len, NULL, 0, NULL)));
    } else if (handle_enter(pin->handle)) {
        int err = 0;
        value = get_value(pin, ordered, &key, &err);
        handle_leave(pin->handle, err);
    }
    PyBuffer_Release(&key);
    return value;
}

PyObject *pin_put(PyObject *self, PyObject *arguments)
{
    struct pin *pin = (struct pin *)self;
    int ordered;
    Py_buffer key, value;
    if (!PyArg_ParseTuple(arguments, "ps*s*", &ordered, &key, &value))
        return NULL;
    bool done = pin_check_writable(pin) &&
                CALL(pin->handle, ON_PIN(pin, ordered, put, key.buf, (size_t)key.len, value.buf,
                                         (size_t)value.len, 0));
    PyBuffer_Release(&key);
    PyBuffer_Release(&value);
    return none_if(done);
}

PyObject *pin_delete(PyObject *self, PyObject *arguments)
{
    struct pin *pin = (struct pin *)self;
    int ordered;
    Py_buffer key;
    if (!PyArg_ParseTuple(arguments, "ps*", &ordered, &key))
        return NULL;
    bool done = pin_check_writable(pin) &&
                CALL(pin->handle, ON_PIN(pin, ordered, delete, key.buf, (size_t)key.len));
    PyBuffer_Release(&key);
    return none_if(done);
}

PyObject *pin_count(PyObject *self, PyObject *arguments)
{
    struct pin *pin = (struct pin *)self;
    int ordered;
    uint64_t count;
    if (!PyArg_ParseTuple(arguments, "p", &ordered) ||
        !CALL(pin->handle, ON_PIN(pin, ordered, count, &count)))
        return NULL;
    return PyLong_FromUnsignedLongLong(count);
}

PyObject *pin_clear(PyObject *self, PyObject *arguments)
{
    struct pin *pin = (struct pin *)self;
    int ordered;
    return none_if(PyArg_ParseTuple(arguments, "p", &ordered) && pin_check_writable(pin) &&
                   CALL(pin->handle, ON_PIN(pin, ordered, clear)));
}

PyObject *pin_protect_container(PyObject *self, PyObject *arguments)
{
    struct pin *pin = (struct pin *)self;
    int ordered;
    return none_if(PyArg_ParseTuple(arguments, "p", &ordered) &&
                   CALL(pin->handle, ON_PIN(pin, ordered, protect)));
}

struct scan {
    struct strings strings; /* keys and values in turn */
    int with_values;
    unsigned batch; /* the most pairs, or 0 for all */
};

static int add_pair(const struct nvh_pair *pair, void *argument)
{
    struct scan *scan = argument;
    struct strings *strings = &scan->strings;
    if (scan->batch && (strings->count / 2 >= scan->batch || strings->used >= BATCH_BYTES))
        return BATCH_FULL;
    int err = strings_add(strings, pair->key, pair->key_size);
    return err ? err : strings_add(strings, pair->value, scan->with_values ? pair->value_size : 0);
}

/* Gives the keys and values in turn, and whether more follow. */
PyObject *pin_scan(PyObject *self, PyObject *arguments)
{
    struct pin *pin = (struct pin *)self;
    struct scan scan = {0};
    struct nvh_key_range range;
    const char *low, *high;
    Py_ssize_t low_size, high_size;
    int ordered, reverse;
    if (!PyArg_ParseTuple(arguments, "ppIz#z#p", &ordered, &scan.with_values, &scan.batch, &low,
                          &low_size, &high, &high_size, &reverse) ||
        !handle_enter(pin->handle))
        return NULL;

    range = (struct nvh_key_range){low, (size_t)low_size, high, (size_t)high_size};
    nvh_heap *heap = pin->handle->heap;
    int result =
        WITHOUT_GIL(ordered ? nvh_tree_scan(heap, (void *)pin->data, &range,
                                            reverse ? NVH_SCAN_REVERSE : 0, add_pair, &scan)
                            : nvh_map_scan(heap, (void *)pin->data, add_pair, &scan));
    PyObject *list = strings_finish(&scan.strings, handle_leave(pin->handle, result), result);
    return list ? Py_BuildValue("NN", list, PyBool_FromLong(result == BATCH_FULL)) : NULL;
}
