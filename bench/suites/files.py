"""cp -r of small files into a mount, beside the same copy to the disk that holds the heap."""
import random
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import syncs
from harness import Phases, Row, Setting, Word, disk_mebibytes, mounted, run, scratch


def make_tree(root: Path, count: int) -> None:
    """Files of 1 B to 4 KiB, a hundred to a directory."""
    generator = random.Random(1)
    for number in range(count):
        directory = root / f"directory-{number // 100}"
        directory.mkdir(parents=True, exist_ok=True)
        content = generator.randbytes(generator.randint(1, 4096))
        (directory / f"file-{number}.txt").write_bytes(content)


def measure(setting: Setting) -> Iterator[Row]:
    count = setting.pick(10_000, 500)
    source, trace = setting.memory / "tree", setting.memory / "trace"
    make_tree(source, count)

    def natively() -> Phases:
        with scratch(setting.disk) as directory:
            start = time.monotonic()
            run("cp", "-r", source, directory)
            run("sync", "-f", directory)
            return {"time": time.monotonic() - start, "disk": disk_mebibytes(directory)}

    def into_heap(under: Sequence[Word] = ()) -> Phases:
        with scratch(setting.disk) as directory:
            heap = directory / "data.heap"
            with mounted(setting, heap, under=under) as mount:
                start = time.monotonic()
                run("cp", "-r", source, mount.path)
            phases = {"time": time.monotonic() - start, "disk": disk_mebibytes(heap)}
            with mounted(setting, heap) as mount:
                run("diff", "-r", source, mount.path / source.name)
            return phases

    native = run("findmnt", "-nfo", "FSTYPE", "-T", setting.disk).strip()
    samples = setting.interleave({native: natively, "nvheap": into_heap})
    into_heap(syncs.tracer(trace))

    work = f"copy in {count:,} small files"
    for name, values in samples["time"].items():
        yield Row(f"{work}: time until durable", name, values, "s")
    for name, values in samples["disk"].items():
        yield Row(f"{work}: disk", name, values, "MiB",
                  at_most_ratio=1 if name == "nvheap" else None)
    yield Row(f"{work}: syncs, mount to umount", "nvheap", [syncs.count(trace).total()], "syncs",
              at_most=1000)
