"""A real file system on a loop image, to fill or to cut the power of. It is ext4 unless asked."""
from pathlib import Path

from .mount import detach_below
from .tools import run


class LoopDisk:
    """`disk / "name"` is a path on it. With no size, `image` is mounted as it is."""

    def __init__(self, image, path, size=None, inodes=None, kind="ext4"):
        self.image, self.path, self.kind = Path(image), Path(path), kind
        if size:
            with open(self.image, "xb") as file:
                file.truncate(size)
            options = ["-b", 4096, "-m", 0, *(["-N", inodes] if inodes else []),
                       "-E", "lazy_itable_init=0,lazy_journal_init=0"]
            run(f"mkfs.{kind}", "-q", *(options if kind == "ext4" else []), self.image)

    def __truediv__(self, name):
        return self.path / name

    def __fspath__(self):
        return str(self.path)

    __str__ = __fspath__

    def __enter__(self):
        self.path.mkdir(exist_ok=True)
        # The timer that commits the journal would make durable what nobody synced.
        options = "loop" if self.kind == "xfs" else "loop,commit=600"
        run("mount", "-o", options, self.image, self.path)
        return self

    def __exit__(self, *_):
        detach_below(self.path)  # the loop device goes with the mount's last user
