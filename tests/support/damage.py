"""For tests that damage heaps."""
import os
import stat
import zlib

from .tools import program, run

QUICK = {"NVHEAP_DURABILITY": "process"}


def spoil(code, heap):
    """Makes the sample heap, with one of fsck's problems or with "none"."""
    run(program("spoil"), code, heap, env=QUICK)


def verify(heap):
    """Uses a sample heap, and lists what of it is not whole."""
    return run(program("spoil"), "--verify", heap, env=QUICK).stdout.splitlines()


def overwrite(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


def contents(heap, volatile=True):
    """The type, size and checksum of everything in a heap directory."""
    found = {}
    for path in heap.rglob("*"):
        if volatile or path.name not in ("shared", "pins"):
            mode = os.lstat(path).st_mode
            data = path.read_bytes() if stat.S_ISREG(mode) else b""
            found[str(path.relative_to(heap))] = (stat.S_IFMT(mode), len(data), zlib.crc32(data))
    return found
