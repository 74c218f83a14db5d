"""Opening after the writer was killed, with few objects and with many."""
import functools
from collections.abc import Iterator
from pathlib import Path

from harness import Phases, Row, Setting, run, scratch, timed
from trials import PMEM, PROCESS, Options, environment

STORES = {"nvheap": "reopen_nvheap", "libpmemobj": "reopen_pmemobj"}
WORKS = {"open": "open after a kill, to the first lookup",
         "allocate": "the same, to the first allocation"}


def on_medium(setting: Setting, medium: str, directory: Path, options: Options) -> Iterator[Row]:
    def once(store: str, count: int, given: Options) -> Phases:
        return timed(setting.program(STORES[store]), directory / f"{store}-{count}", count,
                     env=environment({**given, "KILLS": setting.pick(3, 1),
                                      "COMMITS": setting.pick(200, 10)}))

    few, many = 1000, setting.pick(1_000_000, 3000)
    cases = {f"{store}, {count:,} objects": (store, count)
             for store in STORES for count in (few, many)}
    for case in cases.values():
        once(*case, {**PMEM, **PROCESS})  # makes the store, in the mode that does it soonest
    run("sync", "-f", directory)
    samples = setting.interleave({name: functools.partial(once, *case, options)
                                  for name, case in cases.items()})
    for phase, work in WORKS.items():
        for name, (store, count) in cases.items():
            aimed = (store, phase) == ("nvheap", "open")
            yield Row(f"{work}, {medium}", name, [time / 1e6 for time in samples[phase][name]],
                      "ms", at_most_ratio=1.5 if aimed else None,
                      versus={f"libpmemobj, {count:,} objects": 1} if aimed else {})


def measure(setting: Setting) -> Iterator[Row]:
    with scratch(setting.disk) as directory:
        yield from on_medium(setting, "disk", directory, {})
    with scratch(setting.memory) as directory:
        yield from on_medium(setting, "emulated pmem", directory, PMEM)
