"""What an empty heap and an idle daemon cost."""
import re
import time
from collections.abc import Iterator
from pathlib import Path

from harness import Row, Setting, disk_mebibytes, mounted, run, scratch

from .files import make_tree


def private_mebibytes(pid: int) -> float:
    """This counts pages of the heap's files too, if no other process maps them."""
    rollup = Path(f"/proc/{pid}/smaps_rollup").read_text()
    return sum(map(int, re.findall(r"^Private_\w+: +(\d+) kB", rollup, re.MULTILINE))) / 1024


def processor_milliseconds(pid: int) -> float:
    tasks = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(task.read_text().split()[0]) for task in tasks) / 1e6


def idle(setting: Setting, pid: int, state: str) -> Iterator[Row]:
    settling, watching = setting.pick((10.0, 10.0), (0.1, 0.1))
    time.sleep(settling)
    before = processor_milliseconds(pid)
    time.sleep(watching)
    used = processor_milliseconds(pid) - before
    yield Row(f"idle daemon, {state}: private memory", "nvheap", [private_mebibytes(pid)], "MiB",
              at_most=32)
    yield Row(f"idle daemon, {state}: CPU in {watching:g} s", "nvheap", [used], "ms", at_most=0)


def measure(setting: Setting) -> Iterator[Row]:
    with scratch(setting.disk) as directory:
        heap = directory / "data.heap"
        with mounted(setting, heap) as mount:
            yield Row("empty heap, mounted: disk", "nvheap", [disk_mebibytes(heap)], "MiB",
                      at_most=16)
            yield from idle(setting, mount.pid, "empty heap")
            count = setting.pick(10_000, 100)
            make_tree(mount.path, count)
            run("ls", "-lR", mount.path)
            yield from idle(setting, mount.pid, f"{count:,} files")
