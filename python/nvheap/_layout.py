"""An array's shape and dtype, which are kept as JSON in an extended attribute of its object."""
from __future__ import annotations

import errno
import json
import math
import operator
from typing import TYPE_CHECKING, Any, Iterable, NamedTuple, SupportsIndex, Union

from . import _items, _native

if TYPE_CHECKING:
    import numpy
    from numpy.typing import DTypeLike, NDArray

ATTRIBUTE = "user.nvheap.array"
Shape = Union[SupportsIndex, Iterable[SupportsIndex]]


class MismatchError(OSError, ValueError):
    """The object is not the array that was asked for."""

    __module__ = "nvheap"


def _encode(dtype: numpy.dtype[Any]) -> Any:
    if dtype.subdtype:
        return {"base": _encode(dtype.subdtype[0]), "shape": dtype.subdtype[1]}
    if dtype.names is None or dtype.fields is None:
        return dtype.str
    fields: list[Any] = [dtype.fields[name] for name in dtype.names]
    record = {"names": dtype.names, "formats": [_encode(field[0]) for field in fields],
              "offsets": [field[1] for field in fields], "itemsize": dtype.itemsize,
              "aligned": dtype.isalignedstruct}
    if any(field[2:] for field in fields):
        record["titles"] = [field[2] if field[2:] else None for field in fields]
    return record


def _decode(value: Any) -> numpy.dtype[Any]:
    import numpy
    specification: Any
    if isinstance(value, str):
        specification = value
    elif "base" in value:
        specification = _decode(value["base"]), tuple(value["shape"])
    else:
        specification = {**value, "formats": [_decode(field) for field in value["formats"]]}
    dtype: numpy.dtype[Any] = numpy.dtype(specification)
    return dtype


class Layout(NamedTuple):
    shape: tuple[int, ...]
    dtype: numpy.dtype[Any]

    @classmethod
    def of(cls, shape: Shape, dtype: DTypeLike) -> Layout:
        """Refuses what NumPy would, and items that mean nothing to another process."""
        import numpy
        item = numpy.dtype(dtype)
        if item.hasobject or not item.itemsize:
            raise TypeError(f"a heap cannot hold items of {item!r}: they must be plain bytes")
        sizes: Any = shape
        sizes = sizes if numpy.iterable(sizes) else [sizes]
        dimensions = tuple(operator.index(size) for size in sizes)
        while item.subdtype:
            item, inner = item.subdtype
            dimensions += inner
        numpy.broadcast_to(numpy.empty((), "u1"), dimensions)
        return cls(dimensions, item)

    @classmethod
    def parse(cls, text: bytes) -> Layout:
        value = json.loads(text)
        if set(value) != {"shape", "dtype"}:  # another member could change what the bytes mean
            raise ValueError(f"the members are {list(value)}")
        return cls.of(value["shape"], _decode(value["dtype"]))

    def text(self) -> bytes:
        text = json.dumps({"shape": self.shape, "dtype": _encode(self.dtype)}).encode()
        if Layout.parse(text) != self:
            raise TypeError(f"{self.dtype!r} cannot be described to another process")
        return text

    def __str__(self) -> str:
        return f"shape {self.shape} and dtype {self.dtype}"

    def size(self) -> int:
        """The bytes of its object, which cannot be empty."""
        return max(math.prod(self.shape) * self.dtype.itemsize, 1)


def _stored(pin: _native.Pin, name: str) -> Layout | None:
    try:
        text = pin.get_attribute(ATTRIBUTE)
    except OSError as error:
        if error.errno == errno.ENODATA:
            return None
        raise
    try:
        return Layout.parse(text)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError, SyntaxError) as error:
        raise MismatchError(errno.EINVAL, f'{ATTRIBUTE} of "{name}" describes no array') from error


def array_of(pin: _native.Pin, name: str, shape: Shape | None, dtype: DTypeLike) -> NDArray[Any]:
    """The object as the array that it is, which must agree with what is given.

    One that has no description gets it from `shape` and `dtype`, if both are given and fit.
    """
    import numpy
    memory = _items.view_of(pin)
    stored = _stored(pin, name)
    if stored is None:
        if shape is None or dtype is None:
            raise MismatchError(errno.EINVAL, f'"{name}" is no array yet; give its shape and dtype')
        layout = Layout.of(shape, dtype)
    else:
        layout = stored
        item = stored.dtype if dtype is None else dtype
        wanted = Layout.of(() if shape is None else shape, item)
        if wanted.dtype != stored.dtype or shape is not None and wanted.shape != stored.shape:
            asked = f"dtype {wanted.dtype}" if shape is None else wanted
            raise MismatchError(errno.EINVAL, f'"{name}" has {stored}, not {asked}')
    if max(memory.nbytes, 1) != layout.size() or not memory.nbytes and 0 not in layout.shape:
        raise MismatchError(errno.EINVAL, f'"{name}" has {memory.nbytes} bytes, and an array of '
                                          f'{layout} has {layout.size()}')
    if stored is None and not memory.readonly:
        try:
            pin.add_attribute(ATTRIBUTE, layout.text())
        except FileExistsError:  # another process was quicker
            return array_of(pin, name, layout.shape, layout.dtype)
    owner: _items.Buffer = pin  # not the memoryview, which could be released under the array
    return numpy.ndarray(layout.shape, layout.dtype, owner)
