"""The Python package, from the build directory, and what its tests share.

An interpreter can load a sanitized build only with the sanitizer's runtime in LD_PRELOAD, so
without that, those tests are left to the plain build.
"""
import importlib
import os
import sys

import pytest

from .tools import BUILD, SANITIZER, assert_clean, nvheap_json, run

LOADABLE = not SANITIZER or "LD_PRELOAD" in os.environ
MARKS = [] if LOADABLE else [pytest.mark.unsanitized]

sys.path.insert(0, str(BUILD / "python"))
nvheap = importlib.import_module("nvheap") if LOADABLE else None


@pytest.fixture(name="heap")
def heap_fixture(in_memory):
    """An open heap, which must be sound at the end."""
    with nvheap.open(in_memory / "data.heap") as heap:
        yield heap
    assert_clean(heap.path)


def run_python(source, *arguments, **options):
    """Runs a program in a new interpreter that has imported sys and nvheap."""
    # With no nvheap at all, LeakSanitizer reports what only pymalloc's arenas point to, what NumPy
    # keeps from its import, and what a daemon thread holds when the exit stops it.
    return run(sys.executable, "-c", "import sys, nvheap\n" + source, *arguments,
               env={"PYTHONPATH": str(BUILD / "python"), "LSAN_OPTIONS": "detect_leaks=0"},
               **options)


def in_child(function):
    """Calls a function in a forked child, and gives its exit code: 0 if the function returned."""
    child = os.fork()
    if not child:
        try:
            function()
            os._exit(0)
        except BaseException as error:
            print(repr(error), flush=True)
        finally:
            os._exit(1)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def add(transaction, words, amount):
    view = transaction.view(words)
    view[0] += amount
    return view[0]


def objects_in(heap):
    """All that take space, the root and those with no name too."""
    return nvheap_json("info", heap.path)["objects"]


def is_mapped(heap):
    with open("/proc/self/maps") as maps:
        return heap.path in maps.read()
