"""A persistent heap that processes share, as a mapping from names to writable buffers.

    with nvheap.open("data.heap") as heap:
        matrix = heap.array("matrix", (1000, 1000), "float32")
        matrix[0] += 1
        heap.persist(matrix[0])
"""
import atexit
import os

from . import _native
from ._containers import Map, Tree
from ._counters import Counter, Group
from ._heap import Heap, open
from ._layout import MismatchError
from ._native import ClosedError, ConflictError, NotFoundError
from ._transactions import Transaction, View

__all__ = ["ClosedError", "ConflictError", "Counter", "Group", "Heap", "Map", "MismatchError",
           "NotFoundError", "Transaction", "Tree", "View", "open"]
__version__ = _native.VERSION

atexit.register(_native.at_exit)
os.register_at_fork(before=_native.before_fork, after_in_parent=_native.after_fork_in_parent,
                    after_in_child=_native.after_fork_in_child)
