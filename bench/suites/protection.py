"""A B+ tree under each kind of write protection, and what protected metadata costs."""
import functools
from collections.abc import Iterator

from harness import Phases, Row, Setting, scratch, timed

UNPROTECTED, ASYNC, MPROTECT = "unprotected", "nvheap, asynchronous", "mprotect around each update"
WAYS = {UNPROTECTED: "none", ASYNC: "async", "nvheap, low latency": "quick", MPROTECT: "mprotect"}


def measure(setting: Setting) -> Iterator[Row]:
    def once(program: str, count: int, way: str) -> Phases:
        with scratch(setting.memory) as directory:
            return timed(setting.program(program), directory / "data.heap", count,
                         env={"NVHEAP_DURABILITY": "pmem", "PROTECTION": way})

    def row(work: str, name: str, values: list[float], most: float | None = None) -> Row:
        return Row(work, name, [value / 1e3 for value in values], "µs", at_most_ratio=most)

    count = setting.pick(300_000, 20_000)
    tree = setting.interleave({name: functools.partial(once, "protect", count, way)
                               for name, way in WAYS.items()})
    for name, values in tree["insert"].items():
        yield row("B+ tree insert in place", name, values, 1.7 if name == ASYNC else None)
    for name, most in (MPROTECT, None), (ASYNC, 0.2):
        yield row("the same, against mprotect", name, tree["insert"][name], most)
    for name, values in tree["overwrite"].items():
        yield row("overwrite a value on a page that is protected", name, values)

    count = setting.pick(200_000, 2000)
    links = setting.interleave({
        name: functools.partial(once, "link_nvheap", count, way)
        for name, way in {UNPROTECTED: "none", "metadata protected": "metadata"}.items()})
    for name, values in links["allocate"].items():
        yield row("allocate and link, with protected metadata", name, values)
