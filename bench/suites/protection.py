"""A B+ tree under each kind of write protection, and what protected metadata costs."""
from collections.abc import Iterator

from harness import Row, Setting
from trials import PMEM, Comparison, Trial

UNPROTECTED, ASYNC, MPROTECT = "unprotected", "nvheap, asynchronous", "mprotect around each update"
QUICK = "nvheap, low latency"
WAYS = {UNPROTECTED: "none", ASYNC: "async", QUICK: "quick", MPROTECT: "mprotect"}
PAPER = {ASYNC: "1.72×", QUICK: "7.9×", MPROTECT: "9×"}


def measure(setting: Setting) -> Iterator[Row]:
    trial = Trial("protect", setting.memory, setting.pick(1_000_000, 10_000), PMEM)
    tree = Comparison(setting, {name: trial.given(PROTECTION=way) for name, way in WAYS.items()})
    for name in WAYS:
        targets = {"at_most_ratio": 1.7, "versus": {MPROTECT: 0.2}} if name == ASYNC else {}
        yield tree.row("B+ tree insert in place", name, "insert", paper=PAPER.get(name, ""),
                       **targets)
    for name in WAYS:
        yield tree.row("overwrite a value on a page that is protected", name, "overwrite")

    trial = Trial("link_nvheap", setting.memory, setting.pick(200_000, 2000), PMEM)
    links = Comparison(setting, {UNPROTECTED: trial,
                                 "metadata protected": trial.given(PROTECTION="metadata")})
    for name in links.trials:
        yield links.row("allocate and link, with protected metadata", name, "allocate")
