"""cp -a, ls -l and rm -r of small files, beside bindfs and beside a tenth as many files.

A tree is too large to go through several times. So it has ten parts, the contenders take turns
part by part, and each part's time is a sample."""
import dataclasses
import functools
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from bindfs import mirrored
from harness import Phases, Row, Setting, mounted, run, scratch

from .files import make_tree

PARTS = 10


@dataclass(frozen=True)
class Tree:
    root: Path
    source: Path  # of each part
    count: int  # of the files in a part


def copy(tree: Tree, part: Path) -> None:
    run("cp", "-a", tree.source, part)


def list_long(tree: Tree, part: Path) -> None:
    listed = run("ls", "-lR", part).count(".txt\n")
    if listed != tree.count:
        raise RuntimeError(f"{part} has {listed} files, not {tree.count}")


def remove(_: Tree, part: Path) -> None:
    run("rm", "-r", part)


def time_next_part(tree: Tree, action: Callable[[Tree, Path], None], numbers: Iterator[int]
                   ) -> Phases:
    start = time.monotonic()
    action(tree, tree.root / f"part-{next(numbers)}")
    return {"file": (time.monotonic() - start) / tree.count * 1e6}


def allocated_mebibytes(pid: int) -> float:
    """What the daemon maps of the heap's files is the kernel's cache, and is not counted."""
    return int(re.findall(r"RssAnon:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


def measure(setting: Setting) -> Iterator[Row]:
    count, parts = setting.pick((10_000, PARTS), (100, 2))
    by_parts = dataclasses.replace(setting, rounds=parts)
    large, small = setting.memory / "large", setting.memory / "small"
    make_tree(large, count)
    make_tree(small, count // 10)
    many, few = f"{count * parts:,} files", f"{count * parts // 10:,} files"
    memory: dict[str, list[float]] = {few: [], many: []}

    with (scratch(setting.disk) as directory,
          mirrored(directory / "mirror") as mirror,
          mounted(setting, directory / "many.heap") as ours,
          mounted(setting, directory / "few.heap") as tenth):
        trees = {"bindfs": Tree(mirror, large, count), many: Tree(ours.path, large, count),
                 few: Tree(tenth.path, small, count // 10)}
        for command, action in ("cp -a", copy), ("ls -l", list_long), ("rm -r", remove):
            times = by_parts.interleave({
                name: functools.partial(time_next_part, tree, action, iter(range(parts)))
                for name, tree in trees.items()})["file"]
            memory[few].append(allocated_mebibytes(tenth.pid))
            memory[many].append(allocated_mebibytes(ours.pid))
            if action is copy:
                run("diff", "-r", large, ours.path / "part-0")
                run("sync", "-f", directory)

            work = f"{command} of {many}, each"
            yield Row(work, "bindfs", times["bindfs"], "µs")
            yield Row(work, "nvheap", times[many], "µs", at_most_ratio=1)
            for name in few, many:
                yield Row(f"{command} in the mount, by files", name, times[name], "µs",
                          at_most_ratio=1.5 if name == many else None)

    for name, sizes in memory.items():
        yield Row("busy daemon: allocated memory", name, [max(sizes)], "MiB", at_most=32)
