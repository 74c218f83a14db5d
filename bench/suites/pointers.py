"""A linked list with safe pointers, and with raw offsets in the same transactions."""
from collections.abc import Iterator

from harness import Row, Setting
from trials import PMEM, Comparison, Trial

RAW, SAFE = "raw offsets", "safe pointers"


def measure(setting: Setting) -> Iterator[Row]:
    # A walk commits nothing, so the longer list says it better.
    for medium, trial, phases in (
            ("disk", Trial("pointers", setting.disk, setting.pick(300, 20)),
             ["push", "move", "pop"]),
            ("emulated pmem", Trial("pointers", setting.memory, setting.pick(50_000, 1000), PMEM),
             ["push", "walk", "move", "pop"])):
        comparison = Comparison(setting, {RAW: trial, SAFE: trial.given(POINTERS_SAFE=1)})
        for phase in phases:
            for name in RAW, SAFE:
                yield comparison.row(f"list node: {phase}, {medium}", name, phase, at_most_ratio=2)
