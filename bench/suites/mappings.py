"""Mappings through the mount, beside a mapping of an ordinary file on the same disk."""
import functools
from collections.abc import Iterator
from pathlib import Path

from harness import Phases, Row, Setting, mounted, run, scratch, timed

WORK = {"read": ("map and read", 1.15), "write": ("map and first write", 1.5)}


def measure(setting: Setting) -> Iterator[Row]:
    mebibytes = setting.pick(512, 16)

    def once(directory: Path) -> Phases:
        phases = timed(setting.program("mapping"), directory / "file", mebibytes << 20)
        (directory / "file").unlink()
        run("sync", directory)
        run("sync", "-f", setting.disk)
        return phases

    with (scratch(setting.disk) as native,
          mounted(setting, native / "first.heap") as first,
          mounted(setting, native / "second.heap", "-o", "nodirect") as second):
        # Without the privilege for direct mappings both are cached, and one row remains.
        places = {"native file": native, **{f"nvheap, {mount.mapping}": mount.path
                                            for mount in (first, second)}}
        samples = setting.interleave({name: functools.partial(once, place)
                                      for name, place in places.items()})
    for phase, (work, target) in WORK.items():
        for name, values in samples[phase].items():
            yield Row(f"{work}, {mebibytes} MiB", name, [value / 1e6 for value in values], "ms",
                      at_most_ratio=target if name.endswith("direct") else None)
