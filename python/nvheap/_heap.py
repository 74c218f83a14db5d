"""An open heap: a mapping from names to buffers, and the way to everything else."""
from __future__ import annotations

import contextlib
import errno
import functools
import os
import stat
import weakref
from typing import TYPE_CHECKING, Any, Callable, Iterator, MutableMapping, TypeVar, Union

from . import _items, _layout, _native
from ._containers import Map, Tree
from ._counters import Counter, Group
from ._items import Buffer
from ._transactions import Transaction

if TYPE_CHECKING:
    from numpy.typing import DTypeLike, NDArray

Name = Union[str, bytes, "os.PathLike[str]", "os.PathLike[bytes]"]
Result = TypeVar("Result")

# A value of up to this size travels in the commit's record, which saves syncs.
LOGGED_BYTES_MAX = 64 << 10


def open(path: Name, *, create: bool = True, readonly: bool = False) -> Heap:
    """Opens the heap in a directory. Unless it is to be read-only, it is made if there is none."""
    return Heap(path, create=create, readonly=readonly)


def _home(mappable: bool | None) -> int:
    return 0 if mappable is None else _native.MAPPABLE if mappable else _native.PACKED


class Heap(MutableMapping[str, memoryview]):
    """Maps the paths of the heap's regular files to their bytes, with no copy.

    A buffer, slice or array keeps its object valid for as long as it lives, also once the name has
    gone or the heap is closed. A store to one outlives the process; `persist` makes it durable.
    """

    def __init__(self, path: Name, *, create: bool = True, readonly: bool = False) -> None:
        self._path = os.path.realpath(os.fsdecode(path))
        self._readonly = readonly
        self._handle = _native.Handle(os.fsencode(path), create, readonly)
        self._containers: weakref.WeakValueDictionary[int, Map] = weakref.WeakValueDictionary()
        self._protected: set[_native.Pin] = set()  # protection ends with an object's last pin

    @property
    def path(self) -> str:
        return self._path

    @property
    def readonly(self) -> bool:
        return self._readonly

    @property
    def closed(self) -> bool:
        return self._handle.is_closed()

    def close(self) -> None:
        """Waits for what was deferred, and refuses further calls. The heap's files stay open until
        the last of its buffers has gone."""
        for reference in self._containers.valuerefs():
            if (container := reference()) is not None:
                container._held = None
        self._protected.clear()
        self._handle.close()

    def __enter__(self) -> Heap:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Callable[..., Heap], tuple[str]]:
        """Another process opens the heap anew."""
        return functools.partial(type(self), create=False, readonly=self._readonly), (self._path,)

    def __repr__(self) -> str:
        state = " closed" if self.closed else " read-only" if self._readonly else ""
        return f"<nvheap.Heap {self._path!r}{state}>"

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)

    # ---- Objects

    def create(self, name: Name, size: int, *, mappable: bool | None = None) -> memoryview:
        """Makes an object of zeros, durably, or raises FileExistsError. Unless `mappable` says
        otherwise, it has a backing file of its own from 64 KiB up."""
        return _items.view_of(self._handle.create(os.fsencode(name), size, _home(mappable)))

    def __getitem__(self, name: Name) -> memoryview:
        return _items.view_of(self._handle.lookup(os.fsencode(name)))

    def __setitem__(self, name: Name, value: Buffer) -> None:
        """Gives the name to a new object that is a copy of `value`, atomically and durably.
        Buffers of the object that had the name go on showing that one."""
        path = os.fsencode(name)
        source = _items.flatten(value)

        def replace(transaction: Transaction) -> None:
            with contextlib.suppress(KeyError):
                self._remove(path)
            self._create_from(transaction, path, source)
        self.transact(replace)
        self._forget_removed()

    def setdefault(self, name: Name, default: Buffer = None) -> memoryview:
        """The object of that name, which is made as a copy of `default` if there is none."""
        path = os.fsencode(name)
        source = _items.flatten(default)
        return _items.view_of(self._find_or_make(
            path, lambda transaction: self._create_from(transaction, path, source)))

    def _create_from(self, transaction: Transaction, path: bytes,
                     source: memoryview) -> _native.Pin:
        pin = self._handle.create(path, len(source), 0)
        _items.view_of(pin)[:] = source  # nobody else can see it before the commit
        if len(source) <= LOGGED_BYTES_MAX:
            transaction.write(pin, source)
        else:
            pin.persist(0, len(source))
        return pin

    def _find_or_make(self, path: bytes,
                      make: Callable[[Transaction], _native.Pin]) -> _native.Pin:
        def body(transaction: Transaction) -> _native.Pin:
            with contextlib.suppress(KeyError):
                return self._handle.lookup(path)
            return make(transaction)
        return self.transact(body)

    def __delitem__(self, name: Name) -> None:
        """Removes an object, a container with its pairs, or an empty directory, durably."""
        self._remove(os.fsencode(name))
        self._forget_removed()

    def _remove(self, path: bytes) -> None:
        if self._handle.in_transaction() or self._may_be_container(path):
            pin = self._handle.lookup(path)
            for ordered in False, True:
                if pin.is_container(ordered):
                    return self._handle.destroy_container(ordered, path)
        self._handle.remove(path)

    def _may_be_container(self, path: bytes) -> bool:
        _, size, flags = self._handle.stat(path)
        return size == _native.CONTAINER_SIZE and bool(flags & _native.PACKED)

    def __contains__(self, name: Any) -> bool:
        try:
            if not self._handle.in_transaction():
                return stat.S_ISREG(self._handle.stat(os.fsencode(name))[0])
            self._handle.lookup(os.fsencode(name))
        except KeyError:
            return False
        return True

    def __iter__(self) -> Iterator[str]:
        directories = [b""]
        while directories:
            directory = directories.pop()
            try:
                names = sorted(self._handle.list(directory.rstrip(b"/")))
            except OSError as error:
                if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ESTALE):
                    continue  # it has been removed since its parent was read
                raise
            directories += (directory + name for name in reversed(names) if name.endswith(b"/"))
            yield from (os.fsdecode(directory + name) for name in names if not name.endswith(b"/"))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def clear(self) -> None:
        """Removes the objects one by one. Directories stay."""
        for name in self:
            with contextlib.suppress(KeyError):
                del self[name]

    def array(self, name: Name, shape: _layout.Shape | None = None, dtype: DTypeLike = None, *,
              mappable: bool | None = None) -> NDArray[Any]:
        """An object as a NumPy array, with no copy.

        If there is none, and a shape is given, it is made with zeros, in one atomic step with the
        record of its shape and dtype (by default float64). Otherwise those that are given must be
        the recorded ones, or MismatchError is raised.
        """
        path = os.fsencode(name)
        try:
            pin = self._handle.lookup(path)
        except KeyError:
            if shape is None:
                raise
        else:
            return _layout.array_of(pin, os.fsdecode(path), shape, dtype)

        layout = _layout.Layout.of(shape, dtype)
        text = layout.text()

        def make(_: Transaction) -> _native.Pin:
            pin = self._handle.create(path, layout.size(), _home(mappable))
            pin.add_attribute(_layout.ATTRIBUTE, text)
            return pin
        return _layout.array_of(self._find_or_make(path, make), os.fsdecode(path), layout.shape,
                                None if dtype is None else layout.dtype)

    def map(self, name: Name, *, create: bool = True) -> Map:
        """The hash map of that name, which is made if there is none."""
        return Map(self, os.fsencode(name), create and not self._readonly)

    def tree(self, name: Name, *, create: bool = True) -> Tree:
        """The ordered map of that name, which is made if there is none."""
        return Tree(self, os.fsencode(name), create and not self._readonly)

    # ---- Durability

    def persist(self, buffer: Buffer) -> None:
        """Makes the stores to a buffer, slice or array durable. It is not atomic."""
        if span := self._handle.locate(buffer):
            span[0].persist(*span[1:])

    def sync(self) -> None:
        """Waits for the groups and relaxed commits so far. It does not cover plain stores."""
        self._handle.sync()

    def transact(self, body: Callable[..., Result], /, *arguments: Any) -> Result:
        """Calls body(transaction, *arguments), commits durably, and returns the body's result.

        An exception aborts the transaction, and is passed on. After a conflict the body runs again,
        so it must have no other effects. Called within a body, it joins that transaction.
        """
        return self._transact(body, arguments, False)[0]

    def transact_relaxed(self, body: Callable[..., Result], /,
                         *arguments: Any) -> tuple[Result, Counter]:
        """The same without waiting for the medium. The counter tells when the commit is durable."""
        result, number = self._transact(body, arguments, True)
        return result, Counter(self._handle, number)

    def _transact(self, body: Callable[..., Result], arguments: tuple[Any, ...],
                  relaxed: bool) -> tuple[Result, int]:
        handle = self._handle
        return handle.transact(lambda run: body(Transaction(handle, run), *arguments), relaxed)

    def group(self) -> Group:
        """An update group, for a `with` block."""
        return Group(self._handle)

    # ---- Protection

    def protect(self, buffer: Buffer) -> None:
        """Soon makes this process's stores to the buffer's pages end it with SIGSEGV."""
        if span := self._handle.locate(buffer):
            self._protected.add(span[0])
            span[0].protect(*span[1:])

    def unprotect(self, buffer: Buffer) -> None:
        if span := self._handle.locate(buffer):
            span[0].unprotect(*span[1:])
            if span[2] == len(_items.view_of(span[0])):
                self._protected.discard(span[0])

    def _forget_removed(self) -> None:
        if self._protected and not self._handle.in_transaction():
            self._protected -= {pin for pin in list(self._protected) if pin.is_nameless()}

    @contextlib.contextmanager
    def writing(self, buffer: Buffer) -> Iterator[None]:
        """Lets a `with` block store to a protected buffer."""
        span = self._handle.locate(buffer)
        if span:
            span[0].write_begin(*span[1:])
        try:
            yield
        finally:
            if span and not self.closed:
                span[0].write_end(*span[1:])

    def protect_wait(self) -> None:
        """Returns once all earlier requests to protect and unprotect are in force."""
        self._handle.protect_wait()

    def protect_delay(self, seconds: float) -> None:
        """Sets the longest that a page stays writable after its last request, up to 0.15."""
        self._handle.protect_delay(round(seconds * 1e6))

    def protect_metadata(self) -> None:
        """Keeps the pages protected that hold only the heap's own records."""
        self._handle.protect_metadata()
