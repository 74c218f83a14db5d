"""Each suite is a module here with `measure(setting)`, which yields rows and plots."""
import importlib
from collections.abc import Callable, Iterable

from harness import Row, Setting
from plots import Plot

NAMES = [
    "links", "transactions", "workers", "process", "recovery", "scale",
    "mappings", "trees", "files", "footprint",
    "containers", "pointers", "atomic", "counters", "protection", "malloc",
    "wear", "nvm_malloc", "nv_heaps", "mnemosyne",
]
SUITES: dict[str, Callable[[Setting], Iterable[Row | Plot]]] = {
    name: importlib.import_module(f"suites.{name}").measure for name in NAMES}
