"""Mnemosyne's hash table beside Berkeley DB's, and its torn-bit log beside one with commit records.
As there, each of nvheap's fences is made 150 ns slower."""
import dataclasses
from collections.abc import Iterator

from harness import Row, Setting
from plots import Plot, curves
from trials import PMEM, Comparison, Options, Trial

SLOWED: Options = {**PMEM, "NVHEAP_WRITE_LATENCY_NS": 150}
STORES = {"Berkeley DB": "values_bdb", "nvheap": "values_nvheap"}
# By size, the paper's MB/s with commit records and with torn bits.
LOG_RATES = {8: (17, 34), 64: (128, 227), 256: (416, 591), 1024: (881, 929), 2048: (1088, 1045),
             4096: (1244, 1093)}
INSERTS = {8: "about 0.17×", 64: "4.3 µs; about 0.17×", 256: "about 0.17×", 1024: "about 0.17×",
           4096: "above 1×"}

Series = dict[str, list[tuple[float, float]]]


def table_trials(setting: Setting, size: int, workers: int) -> dict[str, Trial]:
    return {name: Trial(program, setting.memory, setting.pick(4000, 100),
                        {**SLOWED, "SIZE": size, "WORKERS": workers}, store=".")
            for name, program in STORES.items()}


def hash_table(setting: Setting) -> Iterator[Row | Plot]:
    series: Series = {}
    for size in setting.pick(list(LOG_RATES), [8, 4096]):
        comparison = Comparison(setting, table_trials(setting, size, 1))
        for name in reversed(STORES):
            for phase in "insert", "update":
                row = comparison.row("", name, phase)
                series.setdefault(f"{name}, {phase}", []).append((size, row.median))
        for name in STORES:
            yield comparison.row(f"hash table insert, {size:,} B", name, "insert",
                                 paper=INSERTS.get(size, "") if name == "nvheap" else "")
    comparison = Comparison(setting, table_trials(setting, 64, 2))
    for name in STORES:
        yield comparison.row("hash table update, 64 B, 2 threads", name, "update",
                             paper="0.07× to 0.1×, on several threads" if name == "nvheap" else "")
    yield curves("hash-table", "A hash table with a commit for each change",
                 ("value, in bytes", "µs for one change"), series)


def logs(setting: Setting) -> Iterator[Row | Plot]:
    def compare(trial: Trial) -> Comparison:
        return Comparison(setting, {"commit record": trial.given(COMMIT_RECORD=1),
                                    "torn bits": trial})

    series: Series = {}
    for size, papers in LOG_RATES.items():
        comparison = compare(Trial("appends", setting.memory, setting.pick(50_000, 300),
                                   {**SLOWED, "SIZE": size}))
        if size == 64:
            comparison.probe("fences", comparison.trials)
        for name, paper in zip(comparison.trials, papers):
            row = comparison.row(f"log append, {size:,} B", name, "append", paper=f"{paper:,} MB/s")
            row = dataclasses.replace(row, samples=[size / time for time in row.samples],
                                      unit="MB/s")
            series.setdefault(name, []).append((size, row.median))
            series.setdefault(f"{name}, in the paper", []).append((size, paper))
            yield row
    yield curves("log", "Durable appends to a log", ("record, in bytes", "MB/s"), series)

    comparison = compare(Trial("appends", setting.disk, setting.pick(500, 20)))
    comparison.probe("syncs", comparison.trials)
    for name in comparison.trials:
        yield comparison.row("log append, 64 B, disk", name, "append")


def measure(setting: Setting) -> Iterator[Row | Plot]:
    yield from hash_table(setting)
    yield from logs(setting)
