/* Named objects. Within a transaction's body, these calls are part of it. */
#include "python/native/native.h"

#include <sys/stat.h>

/* ---- Lists of strings: each is its size and then its bytes. */

int strings_add(struct strings *strings, const void *bytes, size_t size)
{
    size_t end = strings->used + sizeof size + size;
    if (!strings->bytes || end > strings->capacity) {
        char *grown = realloc(strings->bytes, end + end / 2);
        if (!grown)
            return STRINGS_NO_MEMORY;
        strings->bytes = grown;
        strings->capacity = end + end / 2;
    }
    memcpy(strings->bytes + strings->used, &size, sizeof size);
    if (size)
        memcpy(strings->bytes + end - size, bytes, size);
    strings->used = end;
    strings->count++;
    return 0;
}

PyObject *strings_finish(struct strings *strings, bool success, int result)
{
    PyObject *list = NULL;
    if (success)
        list =
            result == STRINGS_NO_MEMORY ? PyErr_NoMemory() : PyList_New((Py_ssize_t)strings->count);
    const char *next = strings->bytes;
    for (size_t i = 0, size; list && i < strings->count; i++, next += sizeof size + size) {
        memcpy(&size, next, sizeof size);
        PyObject *string = PyBytes_FromStringAndSize(next + sizeof size, (Py_ssize_t)size);
        if (string)
            PyList_SET_ITEM(list, (Py_ssize_t)i, string);
        else
            Py_CLEAR(list);
    }
    free(strings->bytes);
    return list;
}

/* ---- Calls */

PyObject *handle_make(PyObject *self, PyObject *arguments)
{
    struct handle *handle = (struct handle *)self;
    const char *name;
    Py_ssize_t size;
    unsigned flags;
    if (!PyArg_ParseTuple(arguments, "ynI", &name, &size, &flags))
        return NULL;
    if (size < 0)
        return raise_error(EINVAL, "an object cannot have a negative size");
    if (!handle_enter(handle))
        return NULL;

    void *data;
    nvh_tx *tx = running_transaction(handle);
    int err = WITHOUT_GIL(tx ? nvh_tx_create(tx, name, (size_t)size, flags, &data)
                             : nvh_create(handle->heap, name, (size_t)size, flags, &data));
    PyObject *pin = err ? NULL : pin_adopt(handle, data);
    handle_leave(handle, err);
    return pin;
}

static bool leave_by_name(struct handle *handle, int err)
{
    if (err)
        raise_name_error(-err, nvh_errmsg());
    handle_leave(handle, 0);
    return !err;
}

/* In a transaction, a name that cannot be an object's would abort it, where a KeyError must not. */
static int look_up_in(nvh_tx *tx, const char *name, void **data)
{
    struct nvh_entry entry;
    int err = nvh_stat(nvh_tx_heap(tx), name, &entry);
    if (err == -EINVAL || err == -ENAMETOOLONG || err == -ENOTDIR)
        return err;
    if (!err && !S_ISREG(entry.mode) && (err = nvh_lookup(nvh_tx_heap(tx), name, data, NULL)))
        return err;
    return nvh_tx_lookup(tx, name, data, NULL);
}

PyObject *handle_lookup(PyObject *self, PyObject *arguments)
{
    struct handle *handle = (struct handle *)self;
    const char *name;
    if (!PyArg_ParseTuple(arguments, "y", &name) || !handle_enter(handle))
        return NULL;

    void *data;
    nvh_tx *tx = running_transaction(handle);
    int err =
        WITHOUT_GIL(tx ? look_up_in(tx, name, &data) : nvh_lookup(handle->heap, name, &data, NULL));
    PyObject *pin = err ? NULL : pin_adopt(handle, data);
    leave_by_name(handle, err);
    return pin;
}

PyObject *handle_remove(PyObject *self, PyObject *arguments)
{
    struct handle *handle = (struct handle *)self;
    const char *name;
    if (!PyArg_ParseTuple(arguments, "y", &name) || !handle_enter(handle))
        return NULL;
    nvh_tx *tx = running_transaction(handle);
    return none_if(leave_by_name(
        handle, WITHOUT_GIL(tx ? nvh_tx_remove(tx, name) : nvh_remove(handle->heap, name))));
}

PyObject *handle_stat(PyObject *self, PyObject *arguments)
{
    struct handle *handle = (struct handle *)self;
    const char *name;
    struct nvh_entry entry;
    if (!PyArg_ParseTuple(arguments, "y", &name) || !handle_enter(handle) ||
        !leave_by_name(handle, WITHOUT_GIL(nvh_stat(handle->heap, name, &entry))))
        return NULL;
    return Py_BuildValue("IKI", entry.mode, (unsigned long long)entry.size, entry.flags);
}

/* A directory's name gets a slash. */
static int add_entry(const struct nvh_entry *entry, void *strings)
{
    char name[NVH_NAME_MAX + 1];
    size_t size = strnlen(entry->name, NVH_NAME_MAX);
    memcpy(name, entry->name, size);
    if (S_ISDIR(entry->mode))
        name[size++] = '/';
    else if (!S_ISREG(entry->mode))
        return 0;
    return strings_add(strings, name, size);
}

PyObject *handle_list(PyObject *self, PyObject *arguments)
{
    struct handle *handle = (struct handle *)self;
    const char *directory;
    if (!PyArg_ParseTuple(arguments, "y", &directory) || !handle_enter(handle))
        return NULL;
    struct strings names = {0};
    int result = WITHOUT_GIL(nvh_list(handle->heap, directory, add_entry, &names));
    return strings_finish(&names, leave_by_name(handle, result < 0 ? result : 0), result);
}
