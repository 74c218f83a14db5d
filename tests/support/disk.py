"""A real ext4 on a loop image, to fill or to cut the power of."""
from pathlib import Path

from .mount import detach_below
from .tools import run


class LoopDisk:
    """`disk / "name"` is a path on it. With no size, `image` is mounted as it is."""

    def __init__(self, image, path, size=None, inodes=None):
        self.image, self.path = Path(image), Path(path)
        if size:
            with open(self.image, "xb") as file:
                file.truncate(size)
            run("mkfs.ext4", "-q", "-b", 4096, "-m", 0, *(["-N", inodes] if inodes else []),
                "-E", "lazy_itable_init=0,lazy_journal_init=0", self.image)

    def __truediv__(self, name):
        return self.path / name

    def __fspath__(self):
        return str(self.path)

    __str__ = __fspath__

    def __enter__(self):
        self.path.mkdir(exist_ok=True)
        # The timer that commits the journal would make durable what nobody synced.
        run("mount", "-o", "loop,commit=600", self.image, self.path)
        return self

    def __exit__(self, *_):
        detach_below(self.path)  # the loop device goes with the mount's last user
