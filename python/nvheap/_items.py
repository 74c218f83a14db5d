"""The items of a memoryview or a NumPy array: choosing some, and laying them over a copy."""
from __future__ import annotations

import sys
from typing import Any

# Whatever exports a buffer. Python has no type for that before 3.12.
Buffer = Any


def is_array(buffer: Buffer) -> bool:
    """Asks without importing NumPy."""
    numpy = sys.modules.get("numpy")
    return numpy is not None and isinstance(buffer, numpy.ndarray)


def view_of(buffer: Buffer) -> memoryview:
    return memoryview(buffer)


def flatten(buffer: Buffer) -> memoryview:
    """Its bytes in C order, which are copied only if they do not lie so."""
    if is_array(buffer):
        if buffer.dtype.hasobject:
            raise TypeError("an array of Python objects has no bytes to store")
        buffer = sys.modules["numpy"].ascontiguousarray(buffer).reshape(-1).view("u1")
    view = memoryview(buffer)
    return view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())


def to_bytes(buffer: Buffer) -> bytes:
    return buffer if type(buffer) is bytes else flatten(buffer).tobytes()


def select(items: Buffer, index: Any) -> tuple[Buffer, bool]:
    """items[index] as a buffer of the same memory, and whether it is a single item."""
    if not is_array(items):
        if isinstance(index, slice):
            return items[index], False
        position = range(len(items))[index]
        return items[position:position + 1], True
    if not isinstance(index, (str, list)):  # those name fields
        index = index if isinstance(index, tuple) else (index,)
        if not any(part is Ellipsis for part in index):
            index += (Ellipsis,)
    part = items[index]
    return part, part.ndim == 0


def lay_over(part: Buffer, memory: bytes | bytearray) -> Buffer:
    """Items of the same shape and type as those of `part`, in other memory."""
    if is_array(part):
        return sys.modules["numpy"].ndarray(part.shape, part.dtype, memory)
    return memoryview(memory).cast(part.format)


def encode(part: Buffer, single: bool, value: Any, memory: bytearray) -> bytes:
    """What `part` would hold after an assignment of `value`, if it held `memory` before."""
    lay_over(part, memory)[... if is_array(part) else 0 if single else slice(None)] = value
    return bytes(memory)
