"""The time of one operation, with ten times the objects or ten times the bytes."""
import functools
from collections.abc import Iterator, Mapping

from harness import Row, Setting, scratch, timed
from trials import PMEM, PROCESS, Comparison, Trial, environment

AT_MOST = 1.5


def names(setting: Setting) -> Iterator[Row]:
    """The names are made in the first round only. A lookup commits nothing, in any mode."""
    options = environment({**PROCESS, "LOOKUPS": setting.pick(200_000, 1000)})
    with scratch(setting.memory) as directory:
        samples = setting.interleave({
            f"{count:,} names": functools.partial(timed, setting.program("lookup"),
                                                  directory / str(count), count, env=options)
            for count in setting.pick((100_000, 1_000_000), (300, 3000))})
    for phase, work in ("create", "create a name, process mode"), ("lookup", "look up a name"):
        for name, times in samples[phase].items():
            yield Row(work, name, [time / 1e3 for time in times], "µs", at_most_ratio=AT_MOST)


def compare(setting: Setting, works: Mapping[str, str], trials: Mapping[str, Trial]
            ) -> Iterator[Row]:
    comparison = Comparison(setting, trials)
    for phase, work in works.items():
        for name in trials:
            yield comparison.row(work, name, phase, at_most_ratio=AT_MOST)


def measure(setting: Setting) -> Iterator[Row]:
    yield from names(setting)
    yield from compare(
        setting, {"allocate": "allocate and link, by blocks", "free": "free and unlink, by blocks"},
        {f"{count:,} blocks": Trial("link_nvheap", setting.memory, count, PMEM)
         for count in setting.pick((100_000, 1_000_000), (300, 3000))})
    for medium, trial in (
            ("emulated pmem",
             Trial("transact_nvheap", setting.memory, setting.pick(200_000, 500), PMEM)),
            ("disk", Trial("transact_nvheap", setting.disk, setting.pick(1000, 50)))):
        yield from compare(
            setting, {"transact": f"small transaction, {medium}, by bytes"},
            {f"{mebibytes} MiB": trial.given(ACCOUNTS=(mebibytes << 20) // 64)
             for mebibytes in setting.pick((16, 160), (1, 10))})
