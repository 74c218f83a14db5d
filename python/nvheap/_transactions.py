"""What a transaction's body reads and writes the heap through."""
from __future__ import annotations

from typing import Any

from . import _items, _native
from ._items import Buffer


class Transaction:
    """One run of a body. It is good on the body's thread, until the body returns."""

    __slots__ = ("_handle", "_run")

    def __init__(self, handle: _native.Handle, run: int) -> None:
        self._handle = handle
        self._run = run

    def read(self, source: Buffer) -> bytes:
        """The bytes of a buffer, slice or array of the heap, as this transaction sees them."""
        return self._handle.read(self._run, source)

    def write(self, target: Buffer, value: Buffer) -> None:
        """Has the commit store the bytes of `value` to `target`, which has as many."""
        self._handle.write(self._run, target, _items.to_bytes(value))

    def view(self, buffer: Buffer) -> View:
        """The items of an array or a flat memoryview, read and written by this transaction."""
        return View(self, buffer)


class View:
    """Indexed like its array or memoryview, but not by a mask or by lists of positions.

    What it gives is a read-only copy, so that `view[i][j] = x` fails rather than be lost.
    """

    __slots__ = ("_transaction", "_items")

    def __init__(self, transaction: Transaction, buffer: Buffer) -> None:
        self._transaction = transaction
        self._items = buffer if _items.is_array(buffer) else memoryview(buffer)
        if not _items.is_array(buffer) and self._items.ndim != 1:
            raise TypeError("a memoryview must have one dimension to be viewed in a transaction")

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: Any) -> Any:
        part, single = _items.select(self._items, index)
        copy = _items.lay_over(part, self._transaction.read(part))
        return copy[() if _items.is_array(part) else 0] if single else copy

    def __setitem__(self, index: Any, value: Any) -> None:
        part, single = _items.select(self._items, index)
        # The gaps between a record's fields may be other fields, which must keep their bytes.
        has_gaps = _items.is_array(part) and part.dtype.names
        memory = bytearray(self._transaction.read(part) if has_gaps else part.nbytes)
        self._transaction.write(part, _items.encode(part, single, value, memory))
