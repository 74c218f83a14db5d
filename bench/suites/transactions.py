"""A durable transaction that changes two words far apart, by one thread."""
from collections.abc import Iterator

from harness import Row, Setting
from plots import Plot
from suites.links import compare

WORKS = {"transact": "small transaction"}


def measure(setting: Setting) -> Iterator[Row | Plot]:
    return compare(setting, "transact", WORKS)
