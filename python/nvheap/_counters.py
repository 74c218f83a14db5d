"""Durable updates that nobody waits for: update groups, and the counters that follow them."""
from __future__ import annotations

import errno
import math
import time
from typing import Any

from . import _items, _native
from ._items import Buffer

WORD_BYTES = 8
WAIT_SLICE = 0.05  # seconds between looks for a signal


class Counter:
    """Follows a group or a relaxed commit. If that failed, asking raises its error."""

    def __init__(self, handle: _native.Handle, number: int | None) -> None:
        self._handle = handle
        self._number = number

    def _submitted(self) -> int:
        if self._number is None:
            raise OSError(errno.EBUSY, "the group has not been submitted")
        return self._number

    def pending(self) -> int:
        """The 64-byte lines and stores that are not durable yet."""
        return self._handle.check(self._submitted())

    def done(self) -> bool:
        return not self.pending()

    def wait(self, timeout: float | None = None) -> None:
        """Returns once all is durable, or raises TimeoutError after so many seconds."""
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        while True:
            left = max(deadline - time.monotonic(), 0)
            try:
                return self._handle.wait(self._submitted(), math.ceil(min(left, WAIT_SLICE) * 1000))
            except TimeoutError:
                if left <= WAIT_SLICE:
                    raise


class Group(Counter):
    """A `with` block's writes and deferred stores. It is submitted when the block ends, unless by
    an exception, and is then its own counter."""

    def __init__(self, handle: _native.Handle) -> None:
        super().__init__(handle, None)
        self._items: list[tuple[_native.Pin, int, int, bytes | None]] | None = None

    def __enter__(self) -> Group:
        if self._items is not None or self._number is not None:
            raise OSError(errno.EINVAL, "a group serves one with block")
        self._items = []
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        items, self._items = self._items, None
        if kind is None:
            self._number = self._handle.submit(tuple(items or ()))

    def _add(self, buffer: Buffer, value: bytes | None) -> None:
        if self._items is None:
            raise _native.ClosedError(errno.EBADF, "a group takes items only in its with block")
        if span := self._handle.locate(buffer):
            self._items.append((*span, value))

    def wrote(self, buffer: Buffer) -> None:
        """Declares a buffer, slice or array that has been written."""
        self._add(buffer, None)

    def store(self, word: Buffer, value: Any) -> None:
        """Has `value` stored once all that was declared is durable.

        `word` is an aligned slice of one 8-byte item, or of 8 bytes that hold an unsigned integer.
        """
        part = word if _items.is_array(word) else memoryview(word)
        if part.nbytes != WORD_BYTES or part.itemsize not in (1, WORD_BYTES):
            raise OSError(errno.EINVAL, "a deferred store is to one item of 8 bytes")
        if part.itemsize == 1:
            part = memoryview(part).cast("B").cast("Q")
        self._add(part, _items.encode(part, True, value, bytearray(WORD_BYTES)))
