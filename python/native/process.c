/* What must happen at a fork and at exit.
 *
 * A forked child holds the pins that it inherited only from its first call on, and it may use an
 * inherited array without making any. So it makes one at once. Until it has, the parent's fork does
 * not return, and none of the parent's threads gives up a pin. */
#include "python/native/native.h"

#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

/* The child may be stopped, or stuck in another module's hook. */
#define CHILD_TIMEOUT_MS 10000

static unsigned forks; /* under way */
static struct pin *deferred;
static _Thread_local int gate[2] = {-1, -1};

bool fork_defers(struct pin *pin)
{
    if (!forks)
        return false;
    pin->next = deferred;
    deferred = pin;
    return true;
}

static void finish_deferred(void)
{
    while (deferred && !forks) {
        struct pin *pin = deferred;
        deferred = pin->next;
        pin_finish(pin);
    }
}

/* `visit` lets go of the GIL, so each handle is held until the next one is. */
static void visit_handles(int (*visit)(struct handle *handle))
{
    struct handle *held = NULL;
    for (struct handle *handle = open_handles; handle || held; handle = held ? held->next : NULL) {
        if (handle) {
            Py_INCREF(handle);
            handle->users++;
        }
        if (held) {
            handle_leave(held, 0);
            Py_DECREF(held);
        }
        if ((held = handle))
            report_unraisable(visit(handle));
    }
}

static PyObject *before_fork(PyObject *module, PyObject *unused)
{
    (void)module, (void)unused;
    forks++;
    if (open_handles && pipe2(gate, O_CLOEXEC))
        return PyErr_SetFromErrno(PyExc_OSError);
    Py_RETURN_NONE;
}

static void close_gate(int end)
{
    if (gate[end] >= 0)
        close(gate[end]);
    gate[end] = -1;
}

static int wait_for_child(void)
{
    struct pollfd end = {.fd = gate[0], .events = POLLIN};
    for (int left = CHILD_TIMEOUT_MS; left > 0; left -= 100) /* a signal costs one slice */
        if (poll(&end, 1, 100) > 0)
            break;
    return 0;
}

static PyObject *after_fork_in_parent(PyObject *module, PyObject *unused)
{
    (void)module, (void)unused;
    close_gate(1);
    if (gate[0] >= 0)
        WITHOUT_GIL(wait_for_child());
    close_gate(0);
    forks -= forks > 0; /* the module may have been imported during the fork */
    finish_deferred();
    Py_RETURN_NONE;
}

/* The parent's groups are the parent's to wait for. Any call takes the pins, and this one waits for
 * no sync. */
static int take_pins(struct handle *handle)
{
    struct nvh_entry entry;
    handle->defers = false;
    return handle->pins ? WITHOUT_GIL(nvh_stat(handle->heap, "", &entry)) : 0;
}

/* A byte is sent, since another thread's child may have this end open too. */
static PyObject *after_fork_in_child(PyObject *module, PyObject *unused)
{
    (void)module, (void)unused;
    forks = 0;
    transaction_note_fork();
    visit_handles(take_pins);
    while (gate[1] >= 0 && write(gate[1], "", 1) < 0 && errno == EINTR)
        continue;
    close_gate(0);
    close_gate(1);
    finish_deferred();
    Py_RETURN_NONE;
}

/* Nothing is unmapped, since daemon threads and later exit handlers may still use it. */
static PyObject *at_exit(PyObject *module, PyObject *unused)
{
    (void)module, (void)unused;
    visit_handles(handle_finish);
    Py_RETURN_NONE;
}

PyMethodDef process_hooks[] = {
    {"before_fork", before_fork, METH_NOARGS, NULL},
    {"after_fork_in_parent", after_fork_in_parent, METH_NOARGS, NULL},
    {"after_fork_in_child", after_fork_in_child, METH_NOARGS, NULL},
    {"at_exit", at_exit, METH_NOARGS, NULL},
    {0},
};
