"""A durable transaction that changes two words far apart, by one thread."""
from collections.abc import Iterator

from harness import Row, Setting
from suites.links import FORCED, compare

WORK = {"transact": "small transaction"}
PROGRAMS = {"libpmemobj": "transact_pmemobj", "nvheap": "transact_nvheap"}


def measure(setting: Setting) -> Iterator[Row]:
    yield from compare(setting, "disk", setting.disk, PROGRAMS, setting.pick(1000, 100), {}, WORK)
    yield from compare(setting, "emulated pmem", setting.memory, PROGRAMS,
                       setting.pick(300_000, 1000), FORCED, WORK)
