"""nvm_malloc's experiments, on emulated pmem: allocation loops, linked lists and recovery."""
from collections.abc import Iterator

from harness import Row, Setting
from trials import PMEM, Comparison, Trial

STORES = {"glibc": "glibc", "libpmemobj": "pmemobj", "nvheap": "nvheap"}
THREADS = (1, 2, 4)
# What the paper says, by a loop's last phase.
LOOPS = {("allocate", "nvheap, 1 thread"): "slower than glibc",
         ("allocate", "nvheap, 4 threads"): "faster than glibc",
         ("free", "nvheap, 1 thread"): "little more than allocating",
         ("again", "nvheap, 1 thread"): "almost twice allocating"}
RECOVERY = "a few hundred µs"


def threads(count: int) -> str:
    return f"{count} thread{'s' * (count > 1)}"


def loops(setting: Setting) -> Iterator[Row]:
    def compare(size: int) -> Comparison:
        return Comparison(setting, {
            f"{name}, {threads(workers)}": Trial(f"loops_{store}", setting.memory,
                                                 setting.pick(60_000, 400) // workers,
                                                 {**PMEM, "SIZE": size, "WORKERS": workers})
            for name, store in STORES.items() for workers in THREADS})

    fixed, mixed = compare(128), compare(0)
    for work, comparison, phases in (
            ("allocate 128 B", fixed, ["allocate"]),
            ("allocate 64 to 512 B", mixed, ["allocate"]),
            ("allocate 128 B, then free", fixed, ["allocate", "free"]),
            ("allocate, free, allocate again", fixed, ["allocate", "free", "again"])):
        for name in comparison.trials:
            yield comparison.row(work, name, *phases, paper=LOOPS.get((phases[-1], name), ""))


def lists(setting: Setting) -> Iterator[Row]:
    def trial(count: int, workers: int) -> Trial:
        return Trial("lists", setting.memory, setting.pick(10_000, 20),
                     {**PMEM, "LISTS": count // workers, "WORKERS": workers})

    by_threads = {f"nvheap, {threads(workers)}": trial(12, workers) for workers in THREADS}
    by_lists = {f"nvheap, lists: {count}": trial(count, 1) for count in (1, 10, 100)}
    comparison = Comparison(setting, {**by_threads, **by_lists})
    for name in by_threads:
        yield comparison.row("append to a doubly linked list", name, "append")
    for work, names in (("recover, by the writer's threads", by_threads),
                        ("recover, by lists", by_lists)):
        for name in names:
            yield comparison.row(work, name, "recover", paper=RECOVERY if names is by_lists else "")


def measure(setting: Setting) -> Iterator[Row]:
    yield from loops(setting)
    yield from lists(setting)
