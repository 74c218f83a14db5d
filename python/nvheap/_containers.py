"""The hash map and the B+ tree, as mappings from bytes to bytes."""
from __future__ import annotations

import errno
from typing import (TYPE_CHECKING, Any, Callable, ItemsView, Iterator, MutableMapping, Union,
                    ValuesView)

from . import _items, _native

if TYPE_CHECKING:
    from ._heap import Heap

# As in the dbm modules, text is stored as UTF-8, and comes back as bytes.
Data = Union[bytes, bytearray, memoryview, str]
BATCH_PAIRS = 256
_NO_DEFAULT: Any = object()


def _to_bytes(data: Data) -> bytes:
    return data.encode() if isinstance(data, str) else _items.to_bytes(data)


class Map(MutableMapping[bytes, bytes]):
    """A hash map that threads and processes share. Each method is atomic and durable, or within a
    transaction's body is part of that. Iterating copies all the keys, or pairs, first."""

    _ordered = False

    def __init__(self, heap: Heap, name: bytes, create: bool) -> None:
        self._heap = heap
        self._name = name
        self._held: _native.Pin | None = heap._handle.open_container(self._ordered, name, create)
        heap._containers[id(self)] = self

    @property
    def _pin(self) -> _native.Pin:
        pin = self._held
        if pin is None:
            raise _native.ClosedError(errno.EBADF, "the heap is closed")
        return pin

    def __reduce__(self) -> tuple[Callable[..., Map], tuple[Heap, bytes, bool]]:
        return type(self), (self._heap, self._name, False)

    def __repr__(self) -> str:
        return f"<nvheap.{type(self).__name__} {self._name!r} of {self._heap.path!r}>"

    def __getitem__(self, key: Data) -> bytes:
        return self._pin.get(self._ordered, key, True)

    def __setitem__(self, key: Data, value: Data) -> None:
        self._pin.put(self._ordered, key, value)

    def __delitem__(self, key: Data) -> None:
        self._pin.delete(self._ordered, key)

    def __contains__(self, key: object) -> bool:
        try:
            self._pin.get(self._ordered, key, False)
        except KeyError:
            return False
        return True

    def __len__(self) -> int:
        """It reads every leaf."""
        return self._pin.count(self._ordered)

    def __bool__(self) -> bool:
        return self._first() is not None

    def __iter__(self) -> Iterator[bytes]:
        return (key for key, _ in self._scan(False))

    def _first(self) -> bytes | None:
        strings, _ = self._pin.scan(self._ordered, False, 1, None, None, False)
        return strings[0] if strings else None

    def _scan(self, with_values: bool, low: bytes | None = None, high: bytes | None = None,
              reverse: bool = False) -> Iterator[tuple[bytes, bytes]]:
        """Only a tree can go on from a key, so a map comes in one batch."""
        batch = BATCH_PAIRS if self._ordered else 0
        more = True
        while more:
            strings, more = self._pin.scan(self._ordered, with_values, batch, low, high, reverse)
            yield from zip(strings[::2], strings[1::2])
            if more and reverse:
                high = strings[-2]
            elif more:
                low = strings[-2] + b"\0"

    def items(self) -> ItemsView[bytes, bytes]:
        return _Items(self)

    def values(self) -> ValuesView[bytes]:
        return _Values(self)

    def get(self, key: Data, default: Any = None) -> Any:
        try:
            return self[key]
        except KeyError:
            return default

    def setdefault(self, key: Data, default: Data = b"") -> bytes:
        key, value = _to_bytes(key), _to_bytes(default)

        def find_or_put(_: object) -> bytes:
            try:
                return self[key]
            except KeyError:
                self[key] = value
                return value
        return self._heap.transact(find_or_put)

    def pop(self, key: Data, default: Any = _NO_DEFAULT) -> Any:
        key = _to_bytes(key)

        def take(_: object) -> bytes | None:
            value: bytes | None = self.get(key)
            if value is not None:
                del self[key]
            return value
        value = self._heap.transact(take)
        if value is None and default is _NO_DEFAULT:
            raise _native.NotFoundError(errno.ENOENT, f"there is no key {key!r}")
        return default if value is None else value

    def popitem(self) -> tuple[bytes, bytes]:
        """Takes any pair; from a tree, the one with the least key."""
        def take(_: object) -> tuple[bytes, bytes] | None:
            key = self._first()
            return None if key is None else (key, self.pop(key))
        pair = self._heap.transact(take)
        if pair is None:
            raise _native.NotFoundError(errno.ENOENT, "the container is empty")
        return pair

    def update(self, pairs: Any = (), /, **more: Data) -> None:
        """Puts all the pairs in one transaction."""
        given = pairs.items() if hasattr(pairs, "items") else pairs
        copies = [(_to_bytes(key), _to_bytes(value)) for key, value in (*given, *more.items())]

        def put_all(_: object) -> None:
            for key, value in copies:
                self[key] = value
        self._heap.transact(put_all)

    def clear(self) -> None:
        self._pin.clear(self._ordered)

    def protect(self) -> None:
        """Heap.protect for all of the container, and for whatever the heap adds to any container
        from now on. No other thread may use the heap during the call."""
        self._heap._protected.add(self._pin)
        self._pin.protect_container(self._ordered)


class Tree(Map):
    """A map in the order of its keys. Iterating reads a few pairs at a time."""

    _ordered = True

    def __reversed__(self) -> Iterator[bytes]:
        return (key for key, _ in self._scan(False, reverse=True))

    def range(self, low: Data | None = None, high: Data | None = None, *,
              reverse: bool = False) -> Iterator[tuple[bytes, bytes]]:
        """The pairs with keys from `low` up to but not including `high`."""
        return self._scan(True, None if low is None else _to_bytes(low),
                          None if high is None else _to_bytes(high), reverse)


# The inherited views look each key up again, which is slow, and fails if it has gone meanwhile.
class _Items(ItemsView[bytes, bytes]):
    _mapping: Map

    def __iter__(self) -> Iterator[tuple[bytes, bytes]]:
        return self._mapping._scan(True)


class _Values(ValuesView[bytes]):
    _mapping: Map

    def __iter__(self) -> Iterator[bytes]:
        return (value for _, value in self._mapping._scan(True))
