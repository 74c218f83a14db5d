/* Opening a heap, and closing it once no call and no buffer uses it. */
#include "python/native/native.h"

struct handle *open_handles;

static int close_now(struct handle *handle)
{
    nvh_heap *heap = handle->heap;
    if (!heap)
        return 0;
    handle->heap = NULL;
    *handle->link = handle->next;
    if (handle->next)
        handle->next->link = handle->link;
    return WITHOUT_GIL(nvh_close(heap));
}

void report_unraisable(int result)
{
    if (result >= 0)
        return;
    PyObject *type, *value, *traceback;
    PyErr_Fetch(&type, &value, &traceback);
    raise_error(-result, nvh_errmsg());
    PyErr_WriteUnraisable((PyObject *)&handle_type);
    PyErr_Restore(type, value, traceback);
}

bool handle_enter(struct handle *handle)
{
    if (handle->closed) {
        raise_closed("the heap is closed");
        return false;
    }
    if (!transaction_check_own())
        return false;
    handle->users++;
    return true;
}

bool handle_leave(struct handle *handle, int result)
{
    if (result < 0)
        raise_error(-result, nvh_errmsg());
    if (!--handle->users && handle->closed)
        report_unraisable(close_now(handle));
    return result >= 0;
}

static PyObject *handle_new(PyTypeObject *type, PyObject *arguments, PyObject *keywords)
{
    (void)keywords;
    const char *path;
    int create, readonly;
    if (!PyArg_ParseTuple(arguments, "ypp", &path, &create, &readonly))
        return NULL;
    struct handle *handle = (struct handle *)type->tp_alloc(type, 0);
    if (!handle)
        return NULL;

    unsigned flags = NVH_KEEP_PINS | (readonly ? NVH_RDONLY : create ? NVH_CREATE : 0);
    int err = WITHOUT_GIL(nvh_open(path, flags, &handle->heap));
    if (err) {
        raise_as(PyExc_OSError, -err, nvh_errmsg());
        Py_DECREF(handle);
        return NULL;
    }
    handle->readonly = readonly;
    handle->link = &open_handles;
    handle->next = open_handles;
    if (handle->next)
        handle->next->link = &handle->next;
    open_handles = handle;
    return (PyObject *)handle;
}

static void handle_deallocate(PyObject *self)
{
    report_unraisable(close_now((struct handle *)self));
    Py_TYPE(self)->tp_free(self);
}

/* If the heap has to stay open, what closing would have waited for is waited for now. */
static PyObject *handle_close(PyObject *self, PyObject *unused)
{
    (void)unused;
    struct handle *handle = (struct handle *)self;
    if (handle->closed)
        Py_RETURN_NONE;
    handle->closed = true;
    if (!handle->users) {
        int err = close_now(handle);
        return err ? raise_error(-err, nvh_errmsg()) : none_if(true);
    }
    handle->users++;
    return none_if(handle_leave(handle, handle_finish(handle)));
}

int handle_finish(struct handle *handle)
{
    return handle->defers ? WITHOUT_GIL(counters_finish(handle->heap)) : 0;
}

static PyObject *handle_sync(PyObject *self, PyObject *unused)
{
    (void)unused;
    struct handle *handle = (struct handle *)self;
    bool defers = handle->defers;
    return none_if(CALL(handle, defers ? counters_finish(handle->heap) : nvh_sync(handle->heap)));
}

static PyObject *handle_locate(PyObject *self, PyObject *buffer)
{
    struct handle *handle = (struct handle *)self;
    Py_buffer view;
    if (PyObject_GetBuffer(buffer, &view, PyBUF_STRIDES))
        return NULL;
    PyObject *result = NULL;
    if (handle_enter(handle)) {
        size_t offset, length;
        struct pin *pin = view.len ? pin_locate(handle, &view, &offset, &length) : NULL;
        result = pin ? Py_BuildValue("Onn", pin, offset, length) : none_if(!view.len);
        handle_leave(handle, 0);
    }
    PyBuffer_Release(&view);
    return result;
}

static PyObject *handle_protect_wait(PyObject *self, PyObject *unused)
{
    (void)unused;
    struct handle *handle = (struct handle *)self;
    return none_if(CALL(handle, nvh_protect_wait(handle->heap)));
}

static PyObject *handle_protect_metadata(PyObject *self, PyObject *unused)
{
    (void)unused;
    struct handle *handle = (struct handle *)self;
    return none_if(CALL(handle, nvh_protect_metadata(handle->heap)));
}

static PyObject *handle_protect_delay(PyObject *self, PyObject *arguments)
{
    struct handle *handle = (struct handle *)self;
    int microseconds;
    return none_if(PyArg_ParseTuple(arguments, "i", &microseconds) &&
                   CALL(handle, nvh_protect_delay(handle->heap, (unsigned)microseconds)));
}

static PyObject *handle_is_closed(PyObject *self, PyObject *unused)
{
    (void)unused;
    return PyBool_FromLong(((struct handle *)self)->closed);
}

static PyObject *handle_in_transaction(PyObject *self, PyObject *unused)
{
    (void)unused;
    return PyBool_FromLong(running_transaction((struct handle *)self) != NULL);
}

static PyMethodDef methods[] = {
    {"close", handle_close, METH_NOARGS, NULL},
    {"is_closed", handle_is_closed, METH_NOARGS, NULL},
    {"sync", handle_sync, METH_NOARGS, NULL},
    {"locate", handle_locate, METH_O, NULL},
    {"create", handle_make, METH_VARARGS, NULL},
    {"lookup", handle_lookup, METH_VARARGS, NULL},
    {"remove", handle_remove, METH_VARARGS, NULL},
    {"stat", handle_stat, METH_VARARGS, NULL},
    {"list", handle_list, METH_VARARGS, NULL},
    {"in_transaction", handle_in_transaction, METH_NOARGS, NULL},
    {"transact", handle_transact, METH_VARARGS, NULL},
    {"read", handle_read, METH_VARARGS, NULL},
    {"write", handle_write, METH_VARARGS, NULL},
    {"open_container", handle_open_container, METH_VARARGS, NULL},
    {"destroy_container", handle_destroy_container, METH_VARARGS, NULL},
    {"protect_wait", handle_protect_wait, METH_NOARGS, NULL},
    {"protect_metadata", handle_protect_metadata, METH_NOARGS, NULL},
    {"protect_delay", handle_protect_delay, METH_VARARGS, NULL},
    {"submit", handle_submit, METH_VARARGS, NULL},
    {"check", handle_check, METH_VARARGS, NULL},
    {"wait", handle_wait, METH_VARARGS, NULL},
    {0},
};

PyTypeObject handle_type = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "nvheap._native.Handle",
    .tp_basicsize = sizeof(struct handle),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = handle_new,
    .tp_dealloc = handle_deallocate,
    .tp_methods = methods,
};
