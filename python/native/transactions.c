/* Running a Python function as a transaction's body, and its reads and writes. */
#include "python/native/native.h"

#define ABORT (-ECANCELED)

/* The outermost transaction of a thread. */
struct transaction {
    struct handle *handle;
    nvh_tx *tx;
    unsigned long long run; /* no other run has this number */
    PyObject *looked_up;    /* a pin for each that the library drops if the run aborts */
    PyObject *used;         /* the pins that must outlast the commit */
    bool conflict_raised, inherited;
};

static _Thread_local struct transaction *current;
static unsigned long long runs;

nvh_tx *running_transaction(const struct handle *handle)
{
    return current && current->handle == handle ? current->tx : NULL;
}

bool transaction_release_at_commit(struct pin *pin)
{
    return PyList_Append(current->looked_up, (PyObject *)pin) == 0;
}

bool transaction_note_conflict(void)
{
    if (current)
        current->conflict_raised = true;
    return current;
}

void transaction_note_fork(void)
{
    if (current)
        current->inherited = true;
}

bool transaction_check_own(void)
{
    if (!current || !current->inherited)
        return true;
    raise_error(EBADF, "this process was forked within a transaction, which is its parent's");
    return false;
}

/* ---- Running */

struct call {
    struct transaction *outermost; /* NULL if the call joins a transaction */
    PyThreadState *thread;
    PyObject *body, *result;
    PyObject *type, *error, *traceback;
};

/* The library runs a body again after any conflict, even one that the body did not see. An
 * exception stands unless the conflict may have caused it, and KeyboardInterrupt always does. */
static bool exception_stands(const struct call *call)
{
    return call->type && (call->outermost->inherited || !call->outermost->conflict_raised ||
                          !PyErr_GivenExceptionMatches(call->type, PyExc_Exception));
}

/* Dropping what the last run left can run any code, which then is part of this run. */
static bool begin_run(struct call *call, nvh_tx *tx)
{
    current = call->outermost;
    current->tx = tx;
    current->run = ++runs;
    current->conflict_raised = false;
    bool emptied = PyList_SetSlice(current->looked_up, 0, PY_SSIZE_T_MAX, NULL) == 0 &&
                   PySet_Clear(current->used) == 0;
    Py_CLEAR(call->result);
    Py_CLEAR(call->type);
    Py_CLEAR(call->error);
    Py_CLEAR(call->traceback);
    return emptied;
}

static bool run_body(struct call *call, nvh_tx *tx)
{
    if (call->outermost && exception_stands(call))
        return false;
    if (!call->outermost || begin_run(call, tx))
        call->result = PyObject_CallFunction(call->body, "K", current->run);
    if (call->result && !transaction_check_own())
        Py_CLEAR(call->result);
    if (!call->result)
        PyErr_Fetch(&call->type, &call->error, &call->traceback);
    if (call->outermost)
        current = NULL;
    return call->result;
}

static int enter_body(nvh_tx *tx, void *argument)
{
    struct call *call = argument;
    PyEval_RestoreThread(call->thread);
    bool returned = run_body(call, tx);
    PyEval_SaveThread();
    return returned ? 0 : ABORT;
}

static int transact(struct handle *handle, struct call *call, bool relaxed, uint64_t *counter)
{
    handle->defers |= relaxed && !handle->readonly;
    call->thread = PyThreadState_Get();
    return WITHOUT_GIL(relaxed ? nvh_transact_relaxed(handle->heap, enter_body, call, counter)
                               : nvh_transact(handle->heap, enter_body, call));
}

static void release_looked_up(const struct transaction *transaction)
{
    for (Py_ssize_t i = 0; i < PyList_GET_SIZE(transaction->looked_up); i++) {
        struct pin *pin = (struct pin *)PyList_GET_ITEM(transaction->looked_up, i);
        report_unraisable(WITHOUT_GIL(nvh_release(pin->handle->heap, pin->data)));
    }
}

PyObject *handle_transact(PyObject *self, PyObject *arguments)
{
    struct handle *handle = (struct handle *)self;
    struct transaction own = {.handle = handle};
    struct call call = {.outermost = current ? NULL : &own};
    int relaxed;
    if (!PyArg_ParseTuple(arguments, "Op", &call.body, &relaxed))
        return NULL;

    PyObject *result = NULL;
    if ((own.looked_up = PyList_New(0)) && (own.used = PySet_New(NULL)) && handle_enter(handle)) {
        uint64_t counter = 0;
        int err = transact(handle, &call, relaxed, &counter);
        if (call.type) {
            PyErr_Restore(call.type, call.error, call.traceback);
        } else if (!err) {
            release_looked_up(&own);
            result = Py_BuildValue("OK", call.result, (unsigned long long)counter);
        }
        handle_leave(handle, call.type ? 0 : err);
    }
    Py_XDECREF(call.result);
    Py_XDECREF(own.looked_up);
    Py_XDECREF(own.used);
    return result;
}

/* ---- Reads and writes of a buffer's items, which `*bytes` has in C order */

static int copy_piece(nvh_tx *tx, bool writing, char *place, size_t length, char **bytes)
{
    char *piece = *bytes;
    *bytes += length;
    return writing ? nvh_tx_write(tx, place, piece, length) : nvh_tx_read(tx, piece, place, length);
}

/* From the axis `dense` on, the items lie side by side and take `length` bytes. */
struct walk {
    nvh_tx *tx;
    const Py_buffer *view;
    bool writing;
    int dense;
    size_t length;
    char *bytes;
};

static int copy_axis(struct walk *walk, int axis, char *place)
{
    if (axis == walk->dense)
        return copy_piece(walk->tx, walk->writing, place, walk->length, &walk->bytes);
    int err = 0;
    for (Py_ssize_t i = 0; !err && i < walk->view->shape[axis]; i++)
        err = copy_axis(walk, axis + 1, place + i * walk->view->strides[axis]);
    return err;
}

static bool copy(struct handle *handle, unsigned long long run, const Py_buffer *view, bool writing,
                 char *bytes)
{
    if (!current || current->run != run) {
        raise_closed("this run of the transaction has ended, or belongs to another thread");
        return false;
    }
    if (!view->len)
        return true;
    size_t offset, length;
    struct pin *pin = pin_locate(handle, view, &offset, &length);
    if (!pin || (writing && !pin_check_writable(pin)) || PySet_Add(current->used, (PyObject *)pin))
        return false;

    struct walk walk = {current->tx, view, writing, 0, (size_t)view->len, bytes};
    if (view->strides) {
        walk.length = (size_t)view->itemsize;
        for (walk.dense = view->ndim;
             walk.dense && view->strides[walk.dense - 1] == (Py_ssize_t)walk.length; walk.dense--)
            walk.length *= (size_t)view->shape[walk.dense - 1];
    }
    return CALL(handle, copy_axis(&walk, 0, view->buf));
}

PyObject *handle_read(PyObject *self, PyObject *arguments)
{
    unsigned long long run;
    PyObject *source;
    Py_buffer view;
    if (!PyArg_ParseTuple(arguments, "KO", &run, &source) ||
        PyObject_GetBuffer(source, &view, PyBUF_STRIDES))
        return NULL;
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, view.len);
    if (bytes && !copy((struct handle *)self, run, &view, false, PyBytes_AS_STRING(bytes)))
        Py_CLEAR(bytes);
    PyBuffer_Release(&view);
    return bytes;
}

PyObject *handle_write(PyObject *self, PyObject *arguments)
{
    unsigned long long run;
    PyObject *target, *bytes;
    Py_buffer view;
    if (!PyArg_ParseTuple(arguments, "KOS", &run, &target, &bytes) ||
        PyObject_GetBuffer(target, &view, PyBUF_STRIDES))
        return NULL;
    bool written = false;
    if (PyBytes_GET_SIZE(bytes) == view.len)
        written = copy((struct handle *)self, run, &view, true, PyBytes_AS_STRING(bytes));
    else
        raise_error(EINVAL, "the value and its target differ in size");
    PyBuffer_Release(&view);
    return none_if(written);
}
