"""nvh_lookup, a read and nvh_release of a random name, in a small and in a large directory."""
import functools
from collections.abc import Iterator

from harness import Phases, Row, Setting, scratch, timed


def measure(setting: Setting) -> Iterator[Row]:
    with scratch(setting.disk) as directory:
        def once(count: int) -> Phases:
            # A lookup commits nothing, so the mode only speeds the making of the names.
            return timed(setting.program("lookup"), directory / f"{count}.heap", count,
                         env={"NVHEAP_DURABILITY": "process"})

        samples = setting.interleave({f"nvheap, {count:,} names": functools.partial(once, count)
                                      for count in (1000, setting.pick(1_000_000, 10_000))})
    for name, values in samples["lookup"].items():
        yield Row("look up a name", name, [value / 1e3 for value in values], "µs")
