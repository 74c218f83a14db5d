"""The map and the tree beside LMDB and Berkeley DB, with random 16 B keys and 64 B values."""
from collections.abc import Iterator
from pathlib import Path

from harness import Row, Setting
from trials import PMEM, Comparison, Options, Trial

HASHED = {"PAIRS_HASHED": 1}
CONTENDERS: dict[str, tuple[str, Options]] = {
    "LMDB": ("pairs_lmdb", {}),
    "Berkeley DB tree": ("pairs_bdb", {}),
    "Berkeley DB hash": ("pairs_bdb", HASHED),
    "nvheap tree": ("pairs_nvheap", {}),
    "nvheap tree, protected": ("pairs_nvheap", {"PAIRS_PROTECTED": 1}),
    "nvheap map": ("pairs_nvheap", HASHED),
}
READS = {"lookup": "lookup, a transaction each", "lookups": "lookup, 100 in a transaction",
         "scan": "scan, for each pair"}


def trials(parent: Path, count: int, options: Options) -> dict[str, Trial]:
    return {name: Trial(program, parent, count, {**options, **choice}, store=".")
            for name, (program, choice) in CONTENDERS.items()}


def inserts(work: str, comparison: Comparison) -> Iterator[Row]:
    berkeley = min((name for name in CONTENDERS if name.startswith("Berkeley")),
                   key=lambda name: comparison.row(work, name, "insert").median)
    targets = {"at_most_ratio": 1 / 1.5, "versus": {berkeley: 1}}
    for name in CONTENDERS:
        yield comparison.row(work, name, "insert", **(targets if name.startswith("nvheap") else {}))


def measure(setting: Setting) -> Iterator[Row]:
    on_disk = trials(setting.disk, setting.pick(1000, 50),
                     {"PAIRS_LOADED": setting.pick(10_000, 1000)})
    yield from inserts("durable insert, disk",
                       Comparison(setting, on_disk, setting.pick(["latency", "syncs"], ["syncs"])))

    # On tmpfs the peers' syncs do nothing and they flush no cache lines, which favours them.
    loaded = setting.pick(100_000, 2000)
    comparison = Comparison(setting, trials(setting.memory, loaded // 5,
                                            {**PMEM, "PAIRS_LOADED": loaded}))
    yield from inserts("durable insert, emulated pmem", comparison)
    for phase, work in READS.items():
        for name in CONTENDERS:
            aimed = name == "nvheap tree" and phase != "scan"
            yield comparison.row(work, name, phase, at_most_ratio=1.3 if aimed else None)
