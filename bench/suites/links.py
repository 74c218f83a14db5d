"""Allocate-and-link and free-and-unlink of 64 B, each durable, by one thread."""
from collections.abc import Iterator, Mapping

from harness import Row, Setting
from plots import Plot, dots
from trials import PMEM, Comparison, Trial

WORKS = {"allocate": "allocate and link", "free": "free and unlink"}
OURS, PMEMOBJ, LMDB, FLOOR = "nvheap", "libpmemobj", "LMDB", "pwrite + fdatasync"


def on_disk(setting: Setting, program: str, works: Mapping[str, str]) -> Iterator[Row]:
    count = setting.pick(1000, 50)
    comparison = Comparison(setting, {
        FLOOR: Trial("link_floor", setting.disk, count),
        OURS: Trial(f"{program}_nvheap", setting.disk, count),
        PMEMOBJ: Trial(f"{program}_pmemobj", setting.disk, count // 3),
        LMDB: Trial(f"{program}_lmdb", setting.disk, count)}, ["latency", "syncs"])
    for phase, work in works.items():
        for name in comparison.trials:
            targets = {"at_most_ratio": 1.3, "versus": {PMEMOBJ: 1 / 4, LMDB: 1 / 1.5}}
            yield comparison.row(f"{work}, disk", name, phase, **(targets if name == OURS else {}))


def on_pmem(setting: Setting, program: str, works: Mapping[str, str]) -> Iterator[Row]:
    count = setting.pick(200_000, 1000)
    comparison = Comparison(setting, {
        PMEMOBJ: Trial(f"{program}_pmemobj", setting.memory, count, PMEM),
        OURS: Trial(f"{program}_nvheap", setting.memory, count, PMEM),
        "libpmemobj, not prefaulted": Trial(f"{program}_pmemobj", setting.memory, count,
                                            {**PMEM, "PREFAULT": 0}),
        # It has no such mode. On tmpfs its syncs do nothing, and it flushes no cache lines.
        "LMDB, no flushes": Trial(f"{program}_lmdb", setting.memory, count // 20)}, ["latency"])
    comparison.probe("syncs", [PMEMOBJ, OURS])
    comparison.probe("fences", [PMEMOBJ, OURS])
    for phase, work in works.items():
        for name in comparison.trials:
            yield comparison.row(f"{work}, emulated pmem", name, phase,
                                 at_most_ratio=1 / 1.5 if name == OURS else None)


def compare(setting: Setting, program: str, works: Mapping[str, str]) -> Iterator[Row | Plot]:
    rows = [*on_disk(setting, program, works), *on_pmem(setting, program, works)]
    yield from rows
    yield dots(program, "Time for one durable operation: median and range", rows)


def measure(setting: Setting) -> Iterator[Row | Plot]:
    return compare(setting, "link", WORKS)
