"""Ways to use a mount that Python lacks: its ioctls, a few system calls, and the library."""
import collections
import contextlib
import ctypes
import errno
import fcntl
import mmap
import os
import struct
import subprocess

import pytest

from .tools import PATIENCE, program, wait_until

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
PAGE = mmap.PAGESIZE
NOBODY = 65534

# The numbers and layouts of nvheap_ioctl.h, spelled out so that a change to them fails a test.
IOC_STATUS, IOC_SYNC, IOC_SEAL, IOC_UNSEAL = 0xC0404EC0, 0x4EC1, 0x41084EC2, 0x41084EC3
STATUS_LAYOUT, NAME_LAYOUT = "<IIQIIQIi24x", "<II256s"
Status = collections.namedtuple("Status", "version flags object service direct namespace pid pipe")
CLOSED, CACHED, DIRECT = range(3)
DIRECT_ON, DIRECT_DISABLED, _, DIRECT_NO_PRIVILEGE, DIRECT_STACKED, DIRECT_UNRECOVERED = range(6)

RENAME_NOREPLACE, RENAME_EXCHANGE, RENAME_WHITEOUT = 1, 2, 4
KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE = 1, 2, 8, 16
MAPPABLE, PACKED = 4, 8

libc = ctypes.CDLL(None, use_errno=True)
libc.mmap.restype = ctypes.c_long


def checked(result):
    if result == -1:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def rename2(old, new, flags):
    here = -100
    checked(libc.renameat2(here, bytes(old), here, bytes(new), flags))


def fallocate(fd, mode, offset, length):
    checked(libc.fallocate(fd, mode, ctypes.c_long(offset), ctypes.c_long(length)))


@contextlib.contextmanager
def fails_with(*numbers):
    with pytest.raises(OSError) as caught:
        yield
    assert errno.errorcode[caught.value.errno] in map(errno.errorcode.get, numbers)


@contextlib.contextmanager
def opened(path, flags=os.O_RDWR | os.O_CREAT, mode=0o644):
    fd = os.open(path, flags, mode)
    try:
        yield fd
    finally:
        os.close(fd)


@contextlib.contextmanager
def mapped(path, size=None):
    """A shared, writable mapping of the file, which is first made and sized if `size` is given."""
    with opened(path) as fd:
        if size:
            os.ftruncate(fd, size)
        with mmap.mmap(fd, 0) as mapping:
            yield mapping


@contextlib.contextmanager
def mapped_and_closed(path):
    """Yields a mapping's bytes and its msync. Python's own mappings keep a descriptor open."""
    with opened(path, os.O_RDWR) as fd:
        size = ctypes.c_size_t(os.fstat(fd).st_size)
        address = ctypes.c_void_p(checked(libc.mmap(
            None, size, mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED, fd, ctypes.c_long(0))))
    synchronously = 4
    try:
        yield ((ctypes.c_char * size.value).from_address(address.value),
               lambda: checked(libc.msync(address, size, synchronously)))
    finally:
        libc.munmap(address, size)


@contextlib.contextmanager
def as_user(number, groups=()):
    own_groups = os.getgroups()
    os.setgroups(groups)
    os.setegid(number)
    os.seteuid(number)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)
        os.setgroups(own_groups)


def ioctl(path, command, argument=b""):
    with opened(path, os.O_RDONLY) as fd:
        return fcntl.ioctl(fd, command, argument)


def status(directory, inode=0, version=1, flags=0):
    request = struct.pack(STATUS_LAYOUT, version, flags, inode, 0, 0, 0, 0, 0)
    return Status(*struct.unpack(STATUS_LAYOUT, ioctl(directory, IOC_STATUS, request)))


def service(path):
    """How the file is being served, found without opening it."""
    return status(path.parent, path.stat().st_ino).service


def await_closed(*paths):
    """The daemon hears of a file's last close only after close has returned."""
    wait_until(lambda: all(service(path) == CLOSED for path in paths), "the files to be closed")


def seal(path, command=IOC_SEAL):
    ioctl(path.parent, command, struct.pack(NAME_LAYOUT, 1, 0, os.fsencode(path.name)))


class Library:
    """Another process, which has the heap open through the library. See tests/c/mount_peer.c."""

    def __init__(self, heap):
        self.process = subprocess.Popen([program("mount_peer"), heap], text=True, bufsize=1,
                                        stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        if kind:
            self.process.kill()
        if self.process.returncode is None:
            self.process.communicate(timeout=PATIENCE)
            assert kind or self.process.returncode == 0

    def kill(self):
        self.process.kill()
        self.process.communicate()

    def send(self, *words):
        print(*words, file=self.process.stdin)

    def receive(self):
        return self.process.stdout.readline().strip()

    def do(self, *words):
        self.send(*words)
        assert self.receive() == "0", words

    def store(self, offset, data):
        self.do("store", offset, data.hex())

    def load(self, offset, length):
        self.send("load", offset, length)
        return bytes.fromhex(self.receive())
