"""The map and the tree beside LMDB and Berkeley DB, with random 16 B keys and 64 B values."""
import functools
import statistics
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import syncs
from harness import Phases, Row, Setting, Word, scratch, timed

HASHED = {"PAIRS_HASHED": "1"}
CONTENDERS: dict[str, tuple[str, dict[str, str]]] = {
    "LMDB": ("pairs_lmdb", {}),
    "Berkeley DB tree": ("pairs_bdb", {}),
    "Berkeley DB hash": ("pairs_bdb", HASHED),
    "nvheap tree": ("pairs_nvheap", {}),
    "nvheap tree, protected": ("pairs_nvheap", {"PAIRS_PROTECTED": "1"}),
    "nvheap map": ("pairs_nvheap", HASHED),
}
READS = {"lookup": "lookup, a transaction each", "lookups": "lookup, 100 in a transaction",
         "scan": "scan, for each pair"}


def once(setting: Setting, name: str, parent: Path, count: int, env: Mapping[str, str],
         under: Sequence[Word] = ()) -> Phases:
    program, choice = CONTENDERS[name]
    with scratch(parent) as directory:
        return timed(*under, setting.program(program), directory, count, env={**env, **choice})


def compare(setting: Setting, parent: Path, count: int, env: Mapping[str, str]
            ) -> dict[str, dict[str, list[float]]]:
    samples = setting.interleave({name: functools.partial(once, setting, name, parent, count, env)
                                  for name in CONTENDERS})
    return {phase: {name: [value / 1e3 for value in values] for name, values in by_name.items()}
            for phase, by_name in samples.items()}


def inserts(work: str, samples: Mapping[str, list[float]], counted: Mapping[str, float]
            ) -> Iterator[Row]:
    berkeley = min(statistics.median(values) for name, values in samples.items()
                   if name.startswith("Berkeley"))
    for name, values in samples.items():
        ours = name.startswith("nvheap")
        yield Row(work, name, values, "µs", syncs=counted.get(name),
                  at_most=berkeley if ours else None, at_most_ratio=1 / 1.5 if ours else None)


def syncs_each(setting: Setting, name: str) -> float:
    trace, count = setting.memory / "trace", setting.pick(500, 100)
    once(setting, name, setting.disk, count, {}, syncs.tracer(trace))
    return syncs.count(trace)["insert"] / count


def measure(setting: Setting) -> Iterator[Row]:
    samples = compare(setting, setting.disk, setting.pick(1000, 50),
                      {"PAIRS_LOADED": setting.pick("10000", "1000")})
    yield from inserts("durable insert, disk", samples["insert"],
                       {name: syncs_each(setting, name) for name in CONTENDERS})

    # On tmpfs the peers' syncs do nothing and they flush no cache lines, which favours them.
    loaded = setting.pick(100_000, 2000)
    samples = compare(setting, setting.memory, loaded // 5,
                      {"PAIRS_LOADED": str(loaded), "NVHEAP_DURABILITY": "pmem"})
    yield from inserts("durable insert, emulated pmem", samples["insert"], {})
    for phase, work in READS.items():
        for name, values in samples[phase].items():
            yield Row(work, name, values, "µs",
                      at_most_ratio=1.3 if name == "nvheap tree" and phase != "scan" else None)
