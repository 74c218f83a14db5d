"""Committing one page of an atomic object, beside an msync of an ordinary file on the same disk."""
import functools
import os
from collections.abc import Iterator
from pathlib import Path

from harness import Row, Setting, mounted, run, scratch, timed


def fill(path: Path, mebibytes: int) -> None:
    """Page by page: after larger writes the kernel would cache, and so sync, in larger units."""
    with open(path, "wb", buffering=0) as file:
        for _ in range(mebibytes << 8):
            file.write(b"\1" * 4096)
        os.fsync(file.fileno())


def measure(setting: Setting) -> Iterator[Row]:
    mebibytes = setting.pick(1024, 16)
    commits = setting.pick(1200, 20)  # enough to take in a checkpoint

    with scratch(setting.disk) as native, mounted(setting, native / "data.heap") as mount:
        fill(native / "file", mebibytes)
        run("cp", native / "file", mount.path / "file")
        os.setxattr(mount.path / "file", "user.nvheap.atomic", b"1")
        places = {"native msync, not atomic": native, "nvheap, atomic": mount.path}
        samples = setting.interleave({
            name: functools.partial(timed, setting.program("commit"), place / "file", commits)
            for name, place in places.items()})
    for name, values in samples["commit"].items():
        yield Row(f"commit one page of {mebibytes} MiB, all resident", name,
                  [value / 1e3 for value in values], "µs", at_most_ratio=3)
