"""Durable 64 B appends through counters, beside an msync each, until the last is durable."""
import functools
from collections.abc import Iterator

from harness import Phases, Row, Setting, mounted, scratch, timed

MSYNC, COUNTERS = "msync each", "counters"
# The mount's options, or None for the library; how many updates go through counters; and the target
# for their rate over the baseline's.
WAYS: dict[str, tuple[list[str] | None, int, int]] = {
    "library": (None, 100_000, 20),
    "ioctl": ([], 4000, 3),
    "ioctl, nodirect": (["-o", "nodirect"], 4000, 3),
}


def measure(setting: Setting) -> Iterator[Row]:
    def once(options: list[str] | None, count: int, env: dict[str, str]) -> Phases:
        program, count = setting.program("updates"), setting.pick(count, 100)
        with scratch(setting.disk) as directory:
            if options is None:
                return timed(program, directory / "data.heap", count, env=env)
            with mounted(setting, directory / "data.heap", *options) as mount:
                return timed(program, mount.path / "log", count, env={**env, "UPDATES_FILE": "1"})

    for way, (options, count, target) in WAYS.items():
        samples = setting.interleave({
            MSYNC: functools.partial(once, options, 500, {"UPDATES_MSYNC": "1"}),
            COUNTERS: functools.partial(once, options, count, {}),
        })
        for name, values in samples["update"].items():
            yield Row(f"durable update, {way}", name, [value / 1e3 for value in values], "µs",
                      at_most_ratio=1 / target if name == COUNTERS else None)
