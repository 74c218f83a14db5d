/* nvheap._native: the part of the Python package that must not be interrupted. Python code can be,
 * between any two steps, which would lose a pin or commit half a transaction. _native.pyi lists
 * what it offers. Every function here needs the GIL, and lets go of it around the library. */
#ifndef PYTHON_NATIVE_H
#define PYTHON_NATIVE_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <nvheap.h>
#include <stdbool.h>

/* An open heap. Once closed it takes no calls, but `heap` stays open until the last user ends. */
struct handle {
    PyObject ob_base;
    nvh_heap *heap;
    size_t users; /* pins, and calls under way */
    bool closed, readonly;
    bool defers; /* it has been given a group or a relaxed commit */
    void *pins;  /* a search tree, by address */
    struct handle *next, **link;
};

/* The one owner of an object's memory. Every buffer, slice and array keeps it alive. */
struct pin {
    PyObject ob_base;
    struct handle *handle;
    char *data;
    size_t size;
    bool readonly;
    struct pin *next; /* among those whose release waits for a fork */
};

#define WITHOUT_GIL(call)                                                                          \
    ({                                                                                             \
        PyThreadState *waiting = PyEval_SaveThread();                                              \
        int outcome = (call);                                                                      \
        PyEval_RestoreThread(waiting);                                                             \
        outcome;                                                                                   \
    })

/* Makes a call on a handle. False, with an exception set, if it is closed or the call fails. */
#define CALL(handle, call) (handle_enter(handle) && handle_leave(handle, WITHOUT_GIL(call)))

/* ---- module.c. These set an exception and return NULL. */

PyObject *raise_as(PyObject *type, int number, const char *message);
PyObject *raise_closed(const char *message);
PyObject *raise_error(int number, const char *message);

/* The same for a name that leads to no object, which is a KeyError whatever the cause. */
PyObject *raise_name_error(int number, const char *message);

static inline PyObject *none_if(bool success)
{
    return success ? Py_BuildValue("") : NULL;
}

/* ---- handle.c */

extern PyTypeObject handle_type;
extern struct handle *open_handles;

bool handle_enter(struct handle *handle);

/* Raises the library's error if `result` is one, and returns whether it is not. */
bool handle_leave(struct handle *handle, int result);

/* Waits for what the handle has deferred. The caller is one of its users. */
int handle_finish(struct handle *handle);

/* For where nobody can be told of an error. */
void report_unraisable(int result);

/* ---- pins.c */

extern PyTypeObject pin_type;

/* Takes over the library's pin of `data`, or within a transaction has the commit drop it. */
PyObject *pin_adopt(struct handle *handle, void *data);

/* The pin that holds all of a buffer that is not empty, and the span from its lowest byte to its
 * highest. The reference is borrowed from the buffer. */
struct pin *pin_locate(struct handle *handle, const Py_buffer *view, size_t *offset,
                       size_t *length);

bool pin_check_range(const struct pin *pin, Py_ssize_t offset, Py_ssize_t length);
bool pin_check_writable(const struct pin *pin);

/* Drops the library's pin and frees a pin that nothing refers to. */
void pin_finish(struct pin *pin);

/* ---- process.c */

extern PyMethodDef process_hooks[];

/* Whether a fork is under way, after which the pin will be finished. */
bool fork_defers(struct pin *pin);

/* ---- transactions.c */

/* This thread's running transaction on the handle, or NULL. */
nvh_tx *running_transaction(const struct handle *handle);
bool transaction_release_at_commit(struct pin *pin);

/* Notes that a conflict is being raised. False outside a transaction. */
bool transaction_note_conflict(void);

void transaction_note_fork(void);

/* False, with an exception set, in a child that was forked within a body. */
bool transaction_check_own(void);

PyObject *handle_transact(PyObject *self, PyObject *arguments);
PyObject *handle_read(PyObject *self, PyObject *arguments);
PyObject *handle_write(PyObject *self, PyObject *arguments);

/* ---- names.c */

PyObject *handle_make(PyObject *self, PyObject *arguments);
PyObject *handle_lookup(PyObject *self, PyObject *arguments);
PyObject *handle_remove(PyObject *self, PyObject *arguments);
PyObject *handle_stat(PyObject *self, PyObject *arguments);
PyObject *handle_list(PyObject *self, PyObject *arguments);

/* Byte strings, collected without the GIL. */
struct strings {
    char *bytes;
    size_t used, capacity, count;
};

/* Returns 0, or STRINGS_NO_MEMORY, for a visitor to pass on. */
#define STRINGS_NO_MEMORY 1
int strings_add(struct strings *strings, const void *bytes, size_t size);

/* Frees the strings, and gives them as a list if the call that collected them succeeded. */
PyObject *strings_finish(struct strings *strings, bool success, int result);

/* ---- containers.c */

PyObject *handle_open_container(PyObject *self, PyObject *arguments);
PyObject *handle_destroy_container(PyObject *self, PyObject *arguments);
PyObject *pin_is_container(PyObject *self, PyObject *arguments);
PyObject *pin_get(PyObject *self, PyObject *arguments);
PyObject *pin_put(PyObject *self, PyObject *arguments);
PyObject *pin_delete(PyObject *self, PyObject *arguments);
PyObject *pin_count(PyObject *self, PyObject *arguments);
PyObject *pin_clear(PyObject *self, PyObject *arguments);
PyObject *pin_protect_container(PyObject *self, PyObject *arguments);
PyObject *pin_scan(PyObject *self, PyObject *arguments);

/* ---- counters.c */

PyObject *handle_submit(PyObject *self, PyObject *arguments);
PyObject *handle_check(PyObject *self, PyObject *arguments);
PyObject *handle_wait(PyObject *self, PyObject *arguments);

/* Without the GIL: waits for the groups that have ended, and for the log. */
int counters_finish(nvh_heap *heap);

#endif
