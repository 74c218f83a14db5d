"""Allocate-and-link and free-and-unlink of 64 B, each durable, by one thread."""
import functools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import syncs
from harness import Phases, Row, Setting, Word, scratch, timed

WORK = {"allocate": "allocate and link", "free": "free and unlink"}
ON_DISK = {"pwrite + fdatasync": "link_floor", "nvheap": "link_nvheap",
           "libpmemobj": "link_pmemobj", "LMDB": "link_lmdb"}
# LMDB has no such mode. On tmpfs its syncs do nothing, and it flushes no cache lines.
ON_PMEM = {"libpmemobj": "link_pmemobj", "nvheap": "link_nvheap", "LMDB, no flushes": "link_lmdb"}
FORCED = {"NVHEAP_DURABILITY": "pmem", "PMEM_IS_PMEM_FORCE": "1"}


def compare(setting: Setting, medium: str, parent: Path, programs: Mapping[str, str], count: int,
            env: Mapping[str, str], works: Mapping[str, str] = WORK) -> Iterator[Row]:
    def once(program: str, operations: int = count, under: Sequence[Word] = ()) -> Phases:
        with scratch(parent) as directory:
            return timed(*under, setting.program(program), directory / "store", operations, env=env)

    def syncs_each(program: str) -> Phases:
        trace, operations = setting.memory / "trace", min(count, 1000)
        once(program, operations, syncs.tracer(trace))
        counts = syncs.count(trace)
        return {phase: counts[phase] / operations for phase in works}

    samples = setting.interleave({name: functools.partial(once, program)
                                  for name, program in programs.items()})
    counted = {name: syncs_each(program) for name, program in programs.items()}
    for phase, work in works.items():
        for name, values in samples[phase].items():
            yield Row(f"{work}, {medium}", name, [value / 1e3 for value in values], "µs",
                      syncs=counted[name][phase])


def measure(setting: Setting) -> Iterator[Row]:
    yield from compare(setting, "disk", setting.disk, ON_DISK, setting.pick(1000, 100), {})
    yield from compare(setting, "emulated pmem", setting.memory, ON_PMEM,
                       setting.pick(100_000, 1000), FORCED)
