"""Runs the programs of bench/c side by side, each on a new store, and turns their times into rows.
A probe disturbs the time, so each gets a run of its own."""
import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import syncs
from harness import Phases, Row, Setting, Word, scratch, timed

Probe = Literal["latency", "syncs", "fences"]
Options = Mapping[str, str | int]

PMEM: Options = {"NVHEAP_DURABILITY": "pmem", "PMEM_IS_PMEM_FORCE": 1}
PROCESS: Options = {"NVHEAP_DURABILITY": "process"}
TRACED_OPERATIONS = 300


def environment(options: Options) -> dict[str, str]:
    return {name: str(value) for name, value in options.items()}


@dataclass(frozen=True)
class Trial:
    program: str
    parent: Path
    count: int  # for each worker
    options: Options = field(default_factory=dict)
    store: str = "store"  # or "." for a program that wants an empty directory

    def given(self, **options: str | int) -> "Trial":
        return dataclasses.replace(self, options={**self.options, **options})

    def run(self, setting: Setting, under: Sequence[Word] = ()) -> Phases:
        with scratch(self.parent) as directory:
            return timed(*under, setting.program(self.program), directory / self.store, self.count,
                         env=environment(self.options))

    def probe(self, setting: Setting, probe: Probe) -> Phases:
        """Gives "PHASE.p99", "PHASE.syncs" or "PHASE.fences", among others."""
        if probe != "syncs":
            return self.given(PROBE=probe, STEPPED=setting.pick(12, 1)).run(setting)
        trace, count = setting.memory / "trace", min(self.count, TRACED_OPERATIONS)
        phases = dataclasses.replace(self, count=count).run(setting, syncs.tracer(trace))
        counts, operations = syncs.count(trace), count * int(self.options.get("WORKERS", 1))
        return {f"{phase}.syncs": counts[phase] / operations for phase in phases}


class Comparison:
    def __init__(self, setting: Setting, trials: Mapping[str, Trial],
                 probes: Collection[Probe] = ()) -> None:
        self.setting, self.trials = setting, trials
        self.samples = setting.interleave({name: functools.partial(trial.run, setting)
                                           for name, trial in trials.items()})
        self.probed: dict[str, Phases] = {name: {} for name in trials}
        for probe in probes:
            self.probe(probe, trials)

    def probe(self, probe: Probe, names: Collection[str]) -> None:
        for name in names:
            self.probed[name].update(self.trials[name].probe(self.setting, probe))

    def row(self, work: str, name: str, *phases: str, **more: Any) -> Row:
        """The time of a phase, or the sum of several phases' times."""
        rounds = zip(*(self.samples[phase][name] for phase in phases))
        probed = self.probed[name] if len(phases) == 1 else {}
        p99 = probed.get(f"{phases[0]}.p99")
        return Row(work, name, [sum(times) / 1e3 for times in rounds], "µs",
                   p99=None if p99 is None else p99 / 1e3, syncs=probed.get(f"{phases[0]}.syncs"),
                   fences=probed.get(f"{phases[0]}.fences"), **more)
