"""What the suites share: their setting, rows of results, timed rounds, and mounts."""
import contextlib
import json
import os
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

Word = str | int | Path
Phases = dict[str, float]
Value = TypeVar("Value")


@dataclass(frozen=True)
class Row:
    """One contender's figure for one piece of work. The first row of a work is its baseline."""
    work: str
    contender: str
    samples: Sequence[float]
    unit: str
    syncs: float | None = None  # for each operation
    at_most: float | None = None  # a target for the figure
    at_most_ratio: float | None = None  # a target for its ratio to the baseline
    versus: Mapping[str, float] = field(default_factory=dict)  # and to other contenders
    at_least: float | None = None  # a target for a figure that should be high
    p99: float | None = None
    fences: float | None = None  # for each operation
    paper: str = ""  # what the paper that the work is from reports

    @property
    def median(self) -> float:
        return statistics.median(self.samples)


@dataclass(frozen=True)
class Setting:
    build: Path
    disk: Path  # an empty directory on the file system under test
    memory: Path  # and one on tmpfs
    quick: bool
    rounds: int

    @property
    def nvheap(self) -> Path:
        return self.build / "bin" / "nvheap"

    def program(self, name: str) -> Path:
        return self.build / "bench" / name

    def pick(self, full: Value, quick: Value) -> Value:
        return quick if self.quick else full

    def interleave(self, contenders: Mapping[str, Callable[[], Phases]]
                   ) -> dict[str, dict[str, list[float]]]:
        """Runs all in turn, round after round, so that drift hits each alike. Returns the samples
        by phase and contender."""
        samples: dict[str, dict[str, list[float]]] = {}
        names = list(contenders)
        for turn in range(self.rounds):
            shift = turn % len(names)
            for name in names[shift:] + names[:shift]:
                for phase, value in contenders[name]().items():
                    samples.setdefault(phase, {each: [] for each in names})[name].append(value)
        return samples


def run(*command: Word, env: Mapping[str, str] | None = None) -> str:
    return subprocess.run([str(word) for word in command], env={**os.environ, **(env or {})},
                          stdout=subprocess.PIPE, text=True, check=True, timeout=900).stdout


def timed(*command: Word, env: Mapping[str, str] | None = None) -> Phases:
    """Runs a program of bench/c, and returns the nanoseconds that it reports for each phase."""
    lines = map(str.split, run(*command, env=env).splitlines())
    return {phase: float(nanoseconds) for phase, nanoseconds in lines}


def disk_mebibytes(path: Path) -> float:
    return int(run("du", "-sB1", path).split()[0]) / 2 ** 20


@contextlib.contextmanager
def scratch(parent: Path) -> Iterator[Path]:
    """A directory that is gone afterwards, with nothing left for the next run to write back."""
    path = parent / "scratch"
    path.mkdir()
    try:
        yield path
    finally:
        shutil.rmtree(path)
        run("sync", "-f", parent)


@dataclass(frozen=True)
class Mounted:
    path: Path
    pid: int
    mapping: str  # "direct" or "cached"


def await_mount(daemon: subprocess.Popen[bytes], path: Path, complaint: str) -> None:
    deadline = time.monotonic() + 60
    while not path.is_mount():
        if daemon.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError(complaint)
        time.sleep(0.01)


@contextlib.contextmanager
def mounted(setting: Setting, heap: Path, *options: str, under: Sequence[Word] = ()
            ) -> Iterator[Mounted]:
    """Mounts a heap beside itself. The daemon runs under the command `under`, if there is one."""
    path = heap.with_suffix(".mnt")
    command = [*under, setting.nvheap, "mount", "-f", *options, heap, path]
    with subprocess.Popen([str(word) for word in command]) as daemon:
        try:
            await_mount(daemon, path, f"cannot mount {heap}")
            os.statvfs(path)
            mapping = json.loads(run(setting.nvheap, "info", "--json", path))["mapping"]
            yield Mounted(path, daemon.pid, mapping)
            run(setting.nvheap, "umount", path)
        except BaseException:
            subprocess.run(["fusermount3", "-uzq", path], check=False)
            daemon.kill()
            raise
