"""A linked list with safe pointers, and with raw offsets in the same transactions."""
import functools
from collections.abc import Iterator, Mapping
from pathlib import Path

from harness import Phases, Row, Setting, scratch, timed

CONTENDERS: dict[str, dict[str, str]] = {"raw offsets": {},
                                         "safe pointers": {"POINTERS_SAFE": "1"}}


def once(setting: Setting, parent: Path, count: int, env: Mapping[str, str]) -> Phases:
    with scratch(parent) as directory:
        return timed(setting.program("pointers"), directory / "list.heap", count, env=env)


def measure(setting: Setting) -> Iterator[Row]:
    for mode, parent, count in (("disk", setting.disk, setting.pick(300, 20)),
                                ("pmem", setting.memory, setting.pick(50_000, 1000))):
        samples = setting.interleave({
            name: functools.partial(once, setting, parent, count,
                                    {**env, "NVHEAP_DURABILITY": mode})
            for name, env in CONTENDERS.items()})
        medium = "disk" if mode == "disk" else "emulated pmem"
        for phase, by_name in samples.items():
            if (mode, phase) == ("disk", "walk"):
                continue  # it commits nothing, so the longer list says it better
            for name, values in by_name.items():
                yield Row(f"list node: {phase}, {medium}", name, [value / 1e3 for value in values],
                          "µs", at_most_ratio=2 if CONTENDERS[name] else None)
