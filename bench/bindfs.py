"""bindfs, the FUSE file system that the mount is compared with."""
import contextlib
import subprocess
from collections.abc import Iterator
from pathlib import Path

from harness import await_mount, run


@contextlib.contextmanager
def mirrored(source: Path) -> Iterator[Path]:
    """Mirrors a new directory beside itself. It has one thread, as its manual advises, and is given
    big_writes, without which libfuse 2 writes a page at a time."""
    path = source.with_suffix(".mnt")
    source.mkdir()
    path.mkdir()
    command = ["bindfs", "-f", "--no-allow-other", "-o", "big_writes", str(source), str(path)]
    with subprocess.Popen(command) as daemon:
        try:
            await_mount(daemon, path, f"bindfs cannot mount {source}")
            yield path
            run("fusermount3", "-u", path)
        except BaseException:
            subprocess.run(["fusermount3", "-uzq", path], check=False)
            daemon.kill()
            raise
