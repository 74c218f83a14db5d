"""The work of `links` and `transactions` by several workers, each on objects of its own. The time
is the wall clock's over all their operations, so a ratio of 0.2 is five times the rate."""
from collections.abc import Iterator, Mapping

from harness import Row, Setting
from suites import links, transactions
from trials import PMEM, Comparison, Trial

PROGRAMS = {"link": links.WORKS, "transact": transactions.WORKS}


def on_disk(setting: Setting, program: str, works: Mapping[str, str]) -> Iterator[Row]:
    def many(store: str, count: int) -> Trial:
        return Trial(f"{program}_{store}", setting.disk, setting.pick(count, 10),
                     {"WORKERS": 16, "ACCOUNTS": 1024})

    ours = {"nvheap, 16 threads": many("nvheap", 500),
            "nvheap, 16 processes": many("nvheap", 500).given(PROCESSES=1)}
    comparison = Comparison(setting, {
        "nvheap, 1 thread": many("nvheap", 1000).given(WORKERS=1), **ours,
        "libpmemobj, 16 threads": many("pmemobj", 50),
        "LMDB, 16 threads": many("lmdb", 50)}, setting.pick(["latency"], []))
    comparison.probe("syncs", ours)
    for phase, work in works.items():
        for name in comparison.trials:
            yield comparison.row(f"{work}, disk, together", name, phase,
                                 at_most_ratio=1 / 5 if name in ours else None)


def on_pmem(setting: Setting, program: str, works: Mapping[str, str]) -> Iterator[Row]:
    ours, theirs = (Trial(f"{program}_{store}", setting.memory, setting.pick(200_000, 1000), PMEM)
                    for store in ("nvheap", "pmemobj"))
    comparison = Comparison(setting, {
        "nvheap, 1 thread": ours, "nvheap, 2 threads": ours.given(WORKERS=2),
        "nvheap, 2 separate heaps": ours.given(COPIES=2),
        "libpmemobj, 1 thread": theirs, "libpmemobj, 2 threads": theirs.given(WORKERS=2)})
    for phase, work in works.items():
        for name in comparison.trials:
            yield comparison.row(f"{work}, emulated pmem, together", name, phase,
                                 at_most_ratio=1 / 1.7 if name == "nvheap, 2 threads" else None)


def measure(setting: Setting) -> Iterator[Row]:
    for medium in on_disk, on_pmem:
        for program, works in PROGRAMS.items():
            yield from medium(setting, program, works)
