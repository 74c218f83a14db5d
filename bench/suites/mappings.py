"""Large files in the mount: direct ones beside native files, and cached ones beside bindfs."""
import functools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from bindfs import mirrored
from harness import Phases, Row, Setting, mounted, run, scratch, timed

NATIVE, DIRECT, CACHED = "native file", "nvheap, direct", "nvheap, cached"
FIRST_WRITES, OTHERS = 1.3, 1.15

# fio's jobs, in their order. The first of a list makes the file, and leaves it in the page cache.
Jobs = Mapping[str, str]
DIRECT_JOBS = {
    "first write": "rw=write bs=1m",
    "sequential write": "rw=write bs=1m loops=4",
    "sequential read": "rw=read bs=1m loops=8",
    "random write": "rw=randwrite bs=4k io_size=20%",
    "random read": "rw=randread bs=4k",
    "mapped sequential write": "ioengine=mmap rw=write bs=1m",
    "mapped sequential read": "ioengine=mmap rw=read bs=1m loops=2",
    "mapped random write": "ioengine=mmap rw=randwrite bs=4k io_size=50%",
    "mapped random read": "ioengine=mmap rw=randread bs=4k",
}
# The mount's pages are dropped before each pass, so that the daemon serves every byte.
CACHED_JOBS = {
    "first write": "rw=write bs=1m",
    "sequential write": "rw=write bs=1m invalidate=1",
    "sequential read": "rw=read bs=1m invalidate=1 loops=3",
}
SCALE_JOBS = {
    "first write": "rw=write bs=1m",
    "random write": "rw=randwrite bs=4k io_size={few}m invalidate=1",
    "random read": "rw=randread bs=4k io_size={few}m invalidate=1",
}


def remove(setting: Setting, path: Path) -> None:
    path.unlink()
    run("sync", path.parent)
    run("sync", "-f", setting.disk)


def fio(setting: Setting, directory: Path, mebibytes: int, jobs: Jobs) -> Phases:
    """Returns each job's microseconds for a MiB, less those of opening and closing."""
    path = directory / "file"
    words = ["--thread", "--output-format=json", f"--filename={path}", f"--size={mebibytes}m",
             "--ioengine=psync", "--fallocate=native", "--invalidate=0", "--buffer_pattern=0x5a"]
    for name, options in jobs.items():
        words += [f"--name={name}", "--stonewall", *(f"--{word}" for word in options.split())]
    phases = {}
    for job in json.loads(run("fio", *words))["jobs"]:
        done = job["read"] if job["read"]["io_bytes"] else job["write"]
        phases[job["jobname"]] = (done["lat_ns"]["mean"] * done["total_ios"] / 1e3
                                  / (done["io_bytes"] / 2 ** 20))
    with path.open("rb") as file:
        if any(file.read(1 << 20) != b"\x5a" * (1 << 20) for _ in range(mebibytes)):
            raise RuntimeError(f"{path} does not hold what fio wrote")
    remove(setting, path)
    return phases


def touch(setting: Setting, directory: Path, mebibytes: int, cold: bool) -> Phases:
    phases = timed(setting.program("mapping"), directory / "file", mebibytes << 20,
                   env={"COLD": str(int(cold))})
    remove(setting, directory / "file")
    return {phase: time / 1e3 / mebibytes for phase, time in phases.items()}


def compare(setting: Setting, contenders: Mapping[str, Callable[[], Phases]], work: str,
            targets: Mapping[str, float | None]) -> Iterator[Row]:
    """The first contender is the baseline. `work` has a place for each phase in `targets`."""
    samples = setting.interleave(contenders)
    for phase, target in targets.items():
        for number, (name, values) in enumerate(samples[phase].items()):
            yield Row(work.format(phase), name, values, "µs/MiB",
                      at_most_ratio=target if number else None)


def at_each(places: Mapping[str, Path], trial: Callable[[Path], Phases]
            ) -> Mapping[str, Callable[[], Phases]]:
    return {name: functools.partial(trial, place) for name, place in places.items()}


def direct(setting: Setting, places: Mapping[str, Path], size: int) -> Iterator[Row]:
    yield from compare(setting, at_each(places, lambda place: touch(setting, place, size, False)),
                       "direct: map and {}", {"write": FIRST_WRITES, "read": OTHERS})
    yield from compare(setting,
                       at_each(places, lambda place: fio(setting, place, size, DIRECT_JOBS)),
                       "direct: fio, {}",
                       {**dict.fromkeys(DIRECT_JOBS, OTHERS), "first write": FIRST_WRITES})


def cached(setting: Setting, places: Mapping[str, Path], size: int) -> Iterator[Row]:
    yield from compare(setting, at_each(places, lambda place: touch(setting, place, size, True)),
                       "cached: map and {}", {"write": None, "read": 1})
    yield from compare(setting,
                       at_each(places, lambda place: fio(setting, place, size, CACHED_JOBS)),
                       "cached: fio, {}", dict.fromkeys(CACHED_JOBS, 1))


def by_bytes(setting: Setting, place: Path, sizes: Sequence[int]) -> Iterator[Row]:
    jobs = {name: job.format(few=max(sizes[0] // 4, 1)) for name, job in SCALE_JOBS.items()}
    yield from compare(setting, {f"{size} MiB": functools.partial(fio, setting, place, size, jobs)
                                 for size in sizes},
                       "cached: fio, {}, by bytes", dict.fromkeys(jobs, 1.5))


def measure(setting: Setting) -> Iterator[Row]:
    size = setting.pick(128, 2)
    with (scratch(setting.disk) as native,
          mirrored(native / "mirror") as mirror,
          mounted(setting, native / "first.heap") as first,
          mounted(setting, native / "second.heap", "-o", "nodirect") as second):
        if first.mapping == "direct":  # it takes a privilege
            yield from direct(setting, {NATIVE: native, DIRECT: first.path}, size)
        yield from cached(setting, {"bindfs": mirror, CACHED: second.path}, size)
        yield from by_bytes(setting, second.path, setting.pick((32, 320), (1, 10)))
