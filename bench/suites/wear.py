"""NVMalloc's experiments: writes to each line, the wear delay, and fragmentation. These are counts,
and some take long, so each is taken once."""
import itertools
import math
from collections.abc import Iterator

from harness import Phases, Row, Setting
from plots import Plot, curves
from trials import PMEM, PROCESS, Trial

STORES = {"glibc": "glibc", "libpmemobj": "pmemobj", "nvheap": "nvheap"}
PARTS = {"data": "blocks", "links": "the program's links", "headers": "run headers and bitmaps",
         "maps": "chunk headers and maps", "log": "log records", "anchors": "log anchors"}
# By allocations to a free: our target, and the paper's figures for malloc and NVMalloc.
FRAGMENTATION = {3: (5, "1.10%", "2.14%"), 2: (5, "1.30%", "2.29%"), 1: (15, "14.34%", "12.76%")}
DELAY_MS = 100


def histogram(figures: Phases) -> dict[int, float]:
    """How many lines took each number of writes."""
    return {int(name.partition(".")[2]): lines for name, lines in figures.items()
            if name.startswith("lines.")}


def tail(lines: dict[int, float]) -> list[tuple[float, float]]:
    """How many lines took each number of writes, or more, at a hundred or so of the numbers."""
    writes = sorted(lines, reverse=True)
    points: dict[int, tuple[float, float]] = {}
    for each, total in zip(writes, itertools.accumulate(lines[each] for each in writes)):
        points.setdefault(round(math.log(each, 1.08)), (each, total))
    return list(points.values())


def writes_per_line(setting: Setting) -> Iterator[Row | Plot]:
    figures = {name: Trial(f"wear_{store}", setting.memory, setting.pick(100_000, 3000),
                           PMEM).run(setting) for name, store in STORES.items()}
    lines = {name: histogram(each) for name, each in figures.items()}
    papers = {"glibc": "2.39 million", "nvheap": "1.83 million"}
    for name, counts in lines.items():
        total = sum(writes * count for writes, count in counts.items())
        yield Row("writes in all", name, [total], "", paper=papers.get(name, ""))
    for name, counts in lines.items():
        yield Row("writes to the hottest line", name, [max(counts)], "")
    for part, label in PARTS.items():
        yield Row("nvheap's hottest line among", label,
                  [figures["nvheap"].get(f"hottest.{part}", 0)], "")
    yield curves("wear", "Wear under random allocations and frees",
                 ("writes to a 64 B line", "lines with so many writes or more"),
                 {name: tail(lines[name]) for name in reversed(lines)}, "steps")


def space(setting: Setting, name: str, ratio: int) -> Trial:
    return Trial(f"space_{STORES[name]}", setting.memory, setting.pick(1_000_000, 3000),
                 {**PMEM, **PROCESS, "RATIO": ratio, "LINKS_APART": 1})


def reuse(setting: Setting) -> Iterator[Row]:
    for name in STORES:
        figures = space(setting, name, 1).given(PAUSE_MS=3 * DELAY_MS).run(setting)
        ours = name == "nvheap"
        yield Row("soonest reuse of a freed line", name, [figures["soonest"] / 1e6], "ms",
                  at_least=DELAY_MS if ours else None, paper=f"{DELAY_MS} ms" if ours else "")


def fragmentation(setting: Setting) -> Iterator[Row]:
    for ratio, (target, malloc, nvmalloc) in FRAGMENTATION.items():
        def row(name: str, trial: Trial, most: float | None = None, paper: str = "") -> Row:
            return Row(f"fragmentation, {ratio} allocation{'s' * (ratio > 1)} to a free", name,
                       [trial.run(setting)["fragmentation"]], "%", at_most=most, paper=paper)

        ours = space(setting, "nvheap", ratio)
        yield row("glibc", space(setting, "glibc", ratio), paper=malloc)
        if ratio == 1:  # at the others it must write a gigabyte, which takes long
            yield row("libpmemobj", space(setting, "libpmemobj", ratio))
        yield row("nvheap, no wear delay", ours.given(NVHEAP_WEAR_DELAY_MS=0), target, nvmalloc)
        yield row("nvheap, with resting space", ours)


def measure(setting: Setting) -> Iterator[Row | Plot]:
    yield from writes_per_line(setting)
    yield from reuse(setting)
    yield from fragmentation(setting)
