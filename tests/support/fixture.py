"""Makes the heap that every later version must open, and says what a heap holds.

    cd tests && python3 -m support.fixture fixtures/format-N.tar.xz

Make one for each new format, as root, and never replace one that has been released. It is what a
power cut leaves: the last changes are in the log alone.
"""
import contextlib
import ctypes
import hashlib
import json
import os
import shutil
import stat
import sys
import tempfile
from pathlib import Path

from .clients import MAPPABLE, PACKED
from .mount import Mount
from .tools import BUILD, fsck, nvheap, run, run_case

LINKS = "library/links"
BLOCK_SIZES = [64, 200, 8192, 20000, 3 << 20, 100]


def pattern(text, size):
    return (text.encode() * size)[:size]


class Library:
    def __init__(self, heap):
        self.library, self.heap = ctypes.CDLL(BUILD / "lib/libnvheap.so"), ctypes.c_void_p()
        self.library.nvh_errmsg.restype = ctypes.c_char_p
        self.check(self.library.nvh_open(bytes(heap), 0, ctypes.byref(self.heap)))

    def check(self, status):
        assert status == 0, self.library.nvh_errmsg()

    def call(self, name, *arguments):
        self.check(getattr(self.library, f"nvh_{name}")(self.heap, *arguments))

    def pointer(self, name, *arguments, last=()):
        """For the calls that give one."""
        result = ctypes.c_void_p()
        self.call(name, *arguments, ctypes.byref(result), *last)
        return result

    def close(self):
        self.call("close")

    def link(self, number):
        links = self.pointer("lookup", LINKS.encode(), last=[None])
        return ctypes.c_void_p(links.value + 8 * number)

    def add_block(self, number):
        size = BLOCK_SIZES[number]
        block = self.pointer("reserve", ctypes.c_size_t(size))
        ctypes.memmove(block, pattern(f"block {number} ", size), size)
        self.call("activate", block, self.link(number), block, None, None)

    def block(self, number):
        return self.pointer("pointer", ctypes.c_uint64.from_address(self.link(number).value))


def describe_blocks(heap):
    with contextlib.closing(Library(heap)) as library:
        return [hashlib.sha256(ctypes.string_at(library.block(number), size)).hexdigest()
                for number, size in enumerate(BLOCK_SIZES)]


def describe_files(top):
    files = {}
    for path in Path(top).rglob("*"):
        status = path.lstat()
        data = (os.fsencode(os.readlink(path)) if stat.S_ISLNK(status.st_mode)
                else path.read_bytes() if stat.S_ISREG(status.st_mode) else b"")
        files[str(path.relative_to(top))] = {
            "mode": status.st_mode, "inode": status.st_ino, "links": status.st_nlink,
            "owner": [status.st_uid, status.st_gid], "device": status.st_rdev,
            "modified": status.st_mtime_ns, "data": hashlib.sha256(data).hexdigest(),
            "attributes": {name: os.getxattr(path, name).hex()
                           for name in os.listxattr(path, follow_symlinks=False)}}
    return files


def add_files(mount):
    (mount / "docs/deep").mkdir(parents=True)
    for number in range(60):
        (mount / f"docs/{number}").write_bytes(pattern(f"{number} ", number * number))
    for name, size in [("large", 40000), ("mappable", 200000), ("sealed", 70000), ("n" * 255, 1),
                       (os.fsdecode(b"odd \n\xff"), 2), ("removed", 70000)]:
        (mount / name).write_bytes(pattern("file ", size))
    os.link(mount / "large", mount / "docs/deep/alias")
    os.symlink("docs/deep", mount / "link")
    os.mknod(mount / "device", stat.S_IFCHR | 0o600, os.makedev(1, 3))
    os.setxattr(mount / "large", "user.short", b"value")
    os.setxattr(mount / "large", "user.long", pattern("attribute ", 10000))
    os.chown(mount / "large", 1234, 5678)
    os.chmod(mount / "large", 0o2750)
    nvheap("seal", mount / "sealed")
    (mount / "protected").write_bytes(pattern("protected ", 20000))
    nvheap("protect", mount / "protected", "4096:8192")
    nvheap("create", "--atomic", mount / "atomic", "12K")
    with open(mount / "atomic", "r+b") as atomic:
        atomic.write(b"committed")


def make(archive, work):
    heap, cut = work / "heap", work / "fixture/heap"
    with Mount(heap, work / "mnt", direct=False) as mount:
        add_files(mount)
    with contextlib.closing(Library(heap)) as library:
        library.pointer("create", LINKS.encode(), ctypes.c_size_t(4096), MAPPABLE)
        library.pointer("create", b"library/packed", ctypes.c_size_t(100), PACKED)
        for number in range(len(BLOCK_SIZES) - 1):
            library.add_block(number)
    run_case("released", "write_all", heap)

    shutil.copytree(heap, cut, ignore=shutil.ignore_patterns("shared", "pins"))
    with contextlib.closing(Library(heap)) as library:
        anchor = (heap / "log").read_bytes()[:8]
        library.add_block(len(BLOCK_SIZES) - 1)
        library.pointer("create", b"only in the log", ctypes.c_size_t(10), PACKED)
        library.call("remove", b"removed")
        shutil.copy(heap / "log", cut)
        assert (cut / "log").read_bytes()[:8] == anchor, "a checkpoint retired some of the records"

    with Mount(heap, work / "mnt", direct=False, options=["ro"]) as mount:
        files = describe_files(mount)
    report = json.loads(fsck("--json", heap).stdout)
    manifest = {"files": files, "blocks": describe_blocks(heap),
                "anonymous_blocks": report["anonymous_blocks"]}
    (cut.parent / "manifest.json").write_text(json.dumps(manifest, indent=1, sort_keys=True))
    run("tar", "-C", cut.parent, "--numeric-owner", "--sort=name", "-caf", archive.resolve(), ".")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        make(Path(sys.argv[1]), Path(directory))
