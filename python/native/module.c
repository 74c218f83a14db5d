/* The module, and its exceptions. */
#include "python/native/native.h"

static PyObject *not_found_error, *closed_error, *conflict_error;

/* OSError picks the subclass for the number. */
PyObject *raise_as(PyObject *type, int number, const char *message)
{
    PyObject *error = PyObject_CallFunction(type, "iN", number, PyUnicode_DecodeFSDefault(message));
    if (error) {
        PyErr_SetObject((PyObject *)Py_TYPE(error), error);
        Py_DECREF(error);
    }
    return NULL;
}

PyObject *raise_closed(const char *message)
{
    return raise_as(closed_error, EBADF, message);
}

PyObject *raise_error(int number, const char *message)
{
    PyObject *type = PyExc_OSError;
    if (number == ENOENT)
        type = not_found_error;
    else if (-number == NVH_CONFLICT && transaction_note_conflict())
        type = conflict_error;
    else if (number == ECANCELED)
        message = "the transaction is aborted, since one within it raised an exception";
    return raise_as(type, number, message);
}

PyObject *raise_name_error(int number, const char *message)
{
    if (number == EISDIR || number == ENOTDIR || number == EINVAL || number == ENAMETOOLONG)
        return raise_as(not_found_error, number, message);
    return raise_error(number, message);
}

/* `bases` is a new reference, or NULL after an error. */
static bool add_error(PyObject *module, PyObject **error, const char *name, PyObject *bases,
                      const char *text)
{
    *error = bases ? PyErr_NewExceptionWithDoc(name, text, bases, NULL) : NULL;
    Py_XDECREF(bases);
    return *error && PyModule_AddType(module, (PyTypeObject *)*error) == 0;
}

static bool add_errors(PyObject *module)
{
    return add_error(module, &not_found_error, "nvheap.NotFoundError",
                     PyTuple_Pack(2, PyExc_FileNotFoundError, PyExc_KeyError),
                     "There is no such object, or no such key.") &&
           add_error(module, &closed_error, "nvheap.ClosedError",
                     PyTuple_Pack(2, PyExc_OSError, PyExc_ValueError),
                     "The heap has been closed, or the transaction or group has ended.") &&
           add_error(module, &conflict_error, "nvheap.ConflictError",
                     PyTuple_Pack(1, PyExc_BlockingIOError),
                     "Another transaction got in the way. Let it pass, and the body runs again.");
}

static bool add_constants(PyObject *module)
{
    return !(PyModule_AddStringConstant(module, "VERSION", nvh_version()) ||
             PyModule_AddIntConstant(module, "MAPPABLE", NVH_MAPPABLE) ||
             PyModule_AddIntConstant(module, "PACKED", NVH_PACKED) ||
             PyModule_AddIntConstant(module, "CONTAINER_SIZE", NVH_CONTAINER_SIZE));
}

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "nvheap._native",
                                        .m_size = -1, .m_methods = process_hooks};

PyMODINIT_FUNC PyInit__native(void);
PyMODINIT_FUNC PyInit__native(void)
{
    PyObject *module = PyModule_Create(&definition);
    if (module && (PyModule_AddType(module, &handle_type) || PyModule_AddType(module, &pin_type) ||
                   !add_errors(module) || !add_constants(module)))
        Py_CLEAR(module);
    return module;
}
