"""Allocating and freeing in `process` mode, beside allocators that survive no crash at all."""
from collections.abc import Iterator

from harness import Row, Setting
from plots import Plot, dots
from trials import PROCESS, Comparison, Trial

BOOST = "Boost.Interprocess"
SIZES = {"64 B": 64, "10 B to 4 KiB": 0}


def of_size(setting: Setting, label: str, size: int) -> Iterator[Row]:
    def trial(store: str) -> Trial:
        return Trial(f"churn_{store}", setting.memory, setting.pick(300_000, 2000),
                     {**PROCESS, "SIZE": size, "LIVE": setting.pick(10_000, 500)})

    boosts = {BOOST: trial("boost")}
    if size:
        boosts["Boost's node allocator"] = trial("boost").given(NODE_POOL=1)
    ours = trial("nvheap").given(RAW_LINKS=1)
    comparison = Comparison(setting, {
        "glibc": trial("glibc"), **boosts, "nvheap": ours,
        "nvheap, no wear delay": ours.given(NVHEAP_WEAR_DELAY_MS=0),
        "nvheap, atomic link": trial("nvheap")}, ["latency"])
    targets = {"at_most_ratio": 2, "versus": dict.fromkeys(boosts, 1)}
    for work, phases in (("replace a block", ["replace"]),
                         ("fill a new heap, and empty it", ["allocate", "free"])):
        for name in comparison.trials:
            yield comparison.row(f"{work}, {label}", name, *phases,
                                 **(targets if name == "nvheap" else {}))


def measure(setting: Setting) -> Iterator[Row | Plot]:
    rows = [row for label, size in SIZES.items() for row in of_size(setting, label, size)]
    yield from rows
    yield dots("process", "Time for one allocation and one free: median and range", rows)
