/* Pins as Python objects that export an object's bytes. A pin cannot be released by hand, so no
 * buffer made from it can dangle. */
#include "python/native/native.h"

#include <search.h>

/* Ranges that overlap are equal. An empty object takes a byte. */
static int compare_ranges(const void *left, const void *right)
{
    const struct pin *first = left, *second = right;
    uintptr_t first_start = (uintptr_t)first->data, second_start = (uintptr_t)second->data;
    if (first_start < second_start)
        return second_start - first_start < first->size ? 0 : -1;
    return first_start == second_start || first_start - second_start < second->size ? 0 : 1;
}

static struct pin *find(struct handle *handle, char *address)
{
    struct pin **found = tfind(&(struct pin){.data = address}, &handle->pins, compare_ranges);
    return found ? *found : NULL;
}

/* It owns one of the library's pins. Nothing between the search and the entry lets go of the GIL,
 * so an object never has two. */
static struct pin *find_or_enter(struct handle *handle, void *data, const struct nvh_entry *entry,
                                 bool *entered)
{
    struct pin *pin = find(handle, data);
    if (pin) {
        Py_INCREF(pin);
        return pin;
    }
    pin = PyObject_New(struct pin, &pin_type);
    if (!pin)
        return NULL;
    pin->handle = handle;
    pin->data = data;
    pin->size = entry->size;
    pin->readonly = handle->readonly || entry->flags & NVH_SEALED;
    if (!tsearch(pin, &handle->pins, compare_ranges)) {
        PyObject_Free(pin);
        return (struct pin *)PyErr_NoMemory();
    }
    Py_INCREF(handle);
    handle->users++;
    *entered = true;
    return pin;
}

static int prepare_adoption(nvh_heap *heap, void *data, bool in_transaction,
                            struct nvh_entry *entry)
{
    int err = nvh_describe(heap, data, entry);
    return err || !in_transaction ? err : nvh_retain(heap, data);
}

PyObject *pin_adopt(struct handle *handle, void *data)
{
    bool in_transaction = running_transaction(handle), entered = false;
    struct nvh_entry entry;
    int err = WITHOUT_GIL(prepare_adoption(handle->heap, data, in_transaction, &entry));
    struct pin *pin = err ? (struct pin *)raise_error(-err, nvh_errmsg())
                          : find_or_enter(handle, data, &entry, &entered);
    if (!entered && !(err && in_transaction))
        report_unraisable(WITHOUT_GIL(nvh_release(handle->heap, data)));
    if (pin && in_transaction && !transaction_release_at_commit(pin))
        Py_CLEAR(pin);
    return (PyObject *)pin;
}

void pin_finish(struct pin *pin)
{
    struct handle *handle = pin->handle;
    report_unraisable(WITHOUT_GIL(nvh_release(handle->heap, pin->data)));
    PyObject_Free(pin);
    handle_leave(handle, 0);
    Py_DECREF(handle);
}

static void pin_deallocate(PyObject *self)
{
    struct pin *pin = (struct pin *)self;
    tdelete(pin, &pin->handle->pins, compare_ranges);
    if (!fork_defers(pin))
        pin_finish(pin);
}

static int pin_export(PyObject *self, Py_buffer *view, int flags)
{
    const struct pin *pin = (struct pin *)self;
    return PyBuffer_FillInfo(view, self, pin->data, (Py_ssize_t)pin->size, pin->readonly, flags);
}

/* ---- Ranges */

struct pin *pin_locate(struct handle *handle, const Py_buffer *view, size_t *offset, size_t *length)
{
    char *lowest = view->buf;
    *length = (size_t)(view->strides ? view->itemsize : view->len);
    for (int axis = 0; view->strides && axis < view->ndim; axis++) {
        Py_ssize_t reach = (view->shape[axis] - 1) * view->strides[axis];
        lowest += reach < 0 ? reach : 0;
        *length += (size_t)(reach < 0 ? -reach : reach);
    }
    struct pin *pin = find(handle, lowest);
    *offset = pin ? (size_t)(lowest - pin->data) : 0;
    if (pin && *length <= pin->size - *offset)
        return pin;
    raise_error(EINVAL, "the buffer does not lie in an object of this open heap; is it a copy?");
    return NULL;
}

bool pin_check_range(const struct pin *pin, Py_ssize_t offset, Py_ssize_t length)
{
    bool within = (size_t)offset <= pin->size && (size_t)length <= pin->size - (size_t)offset;
    if (!within)
        raise_error(EINVAL, "the range is not within its object");
    return within;
}

bool pin_check_writable(const struct pin *pin)
{
    if (pin->handle->readonly)
        raise_error(EROFS, "the heap is open read-only");
    else if (pin->readonly)
        raise_error(EPERM, "the object is sealed");
    return !pin->readonly;
}

static PyObject *call_on_range(PyObject *self, PyObject *arguments,
                               int (*call)(nvh_heap *heap, const void *addr, size_t len))
{
    struct pin *pin = (struct pin *)self;
    Py_ssize_t offset, length;
    return none_if(PyArg_ParseTuple(arguments, "nn", &offset, &length) &&
                   pin_check_range(pin, offset, length) &&
                   CALL(pin->handle, call(pin->handle->heap, pin->data + offset, (size_t)length)));
}

#define RANGE_METHOD(name)                                                                         \
    static PyObject *pin_##name(PyObject *self, PyObject *arguments)                               \
    {                                                                                              \
        return call_on_range(self, arguments, nvh_##name);                                         \
    }

RANGE_METHOD(persist)
RANGE_METHOD(protect)
RANGE_METHOD(unprotect)
RANGE_METHOD(write_begin)
RANGE_METHOD(write_end)

/* ---- Descriptions */

static PyObject *pin_is_nameless(PyObject *self, PyObject *unused)
{
    (void)unused;
    struct pin *pin = (struct pin *)self;
    struct nvh_entry entry;
    if (!CALL(pin->handle, nvh_describe(pin->handle->heap, pin->data, &entry)))
        return NULL;
    return PyBool_FromLong(entry.flags & NVH_NAMELESS);
}

static PyObject *pin_get_attribute(PyObject *self, PyObject *arguments)
{
    struct pin *pin = (struct pin *)self;
    const char *name;
    if (!PyArg_ParseTuple(arguments, "s", &name))
        return NULL;
    char *value = malloc(NVH_ATTRIBUTE_MAX);
    if (!value)
        return PyErr_NoMemory();

    size_t size;
    PyObject *result = NULL;
    if (CALL(pin->handle, nvh_attribute_get(pin->handle->heap, pin->data, name, value,
                                            NVH_ATTRIBUTE_MAX, &size)))
        result = PyBytes_FromStringAndSize(value, (Py_ssize_t)size);
    free(value);
    return result;
}

static PyObject *pin_add_attribute(PyObject *self, PyObject *arguments)
{
    struct pin *pin = (struct pin *)self;
    const char *name, *value;
    Py_ssize_t size;
    return none_if(PyArg_ParseTuple(arguments, "sy#", &name, &value, &size) &&
                   CALL(pin->handle, nvh_attribute_set(pin->handle->heap, pin->data, name, value,
                                                       (size_t)size, NVH_ATTRIBUTE_NEW)));
}

static PyMethodDef methods[] = {
    {"persist", pin_persist, METH_VARARGS, NULL},
    {"protect", pin_protect, METH_VARARGS, NULL},
    {"unprotect", pin_unprotect, METH_VARARGS, NULL},
    {"write_begin", pin_write_begin, METH_VARARGS, NULL},
    {"write_end", pin_write_end, METH_VARARGS, NULL},
    {"is_nameless", pin_is_nameless, METH_NOARGS, NULL},
    {"get_attribute", pin_get_attribute, METH_VARARGS, NULL},
    {"add_attribute", pin_add_attribute, METH_VARARGS, NULL},
    {"is_container", pin_is_container, METH_VARARGS, NULL},
    {"get", pin_get, METH_VARARGS, NULL},
    {"put", pin_put, METH_VARARGS, NULL},
    {"delete", pin_delete, METH_VARARGS, NULL},
    {"count", pin_count, METH_VARARGS, NULL},
    {"clear", pin_clear, METH_VARARGS, NULL},
    {"protect_container", pin_protect_container, METH_VARARGS, NULL},
    {"scan", pin_scan, METH_VARARGS, NULL},
    {0},
};

PyTypeObject pin_type = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "nvheap._native.Pin",
    .tp_basicsize = sizeof(struct pin),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_dealloc = pin_deallocate,
    .tp_as_buffer = &(PyBufferProcs){.bf_getbuffer = pin_export},
    .tp_methods = methods,
};
