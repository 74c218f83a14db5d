"""A mounted heap whose daemon is our child, so that a test can kill it and sees how it ends."""
import contextlib
import ctypes
import os
import re
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from .tools import NVHEAP, PATIENCE, nvheap, wait_until

MNT_FORCE, MNT_DETACH = 1, 2

# A little more than pytest.ini gives a test.
LIFETIME = 330


def mount_points():
    """Every mount point, oldest first. It touches none of them, so it cannot hang."""
    lines = Path("/proc/self/mountinfo").read_bytes().split(b"\n")[:-1]
    fields = [re.sub(rb"\\([0-7]{3})", lambda octal: bytes([int(octal[1], 8)]), line.split(b" ")[4])
              for line in lines]
    return [Path(os.fsdecode(field)) for field in fields]


def detach_below(directory):
    """Removes the mounts at or below a directory. Forcing one also ends its daemon."""
    libc = ctypes.CDLL(None)
    for point in reversed(mount_points()):
        if point.is_relative_to(directory):
            libc.umount2(bytes(point), MNT_FORCE | MNT_DETACH)


@contextlib.contextmanager
def scratch_directory(parent=None):
    """A new directory, cleared of mounts and removed at the end. With NVHEAP_KEEP set, it stays."""
    def removed():
        """The daemon of a mount that was forced off may still be closing its heap in there."""
        shutil.rmtree(path, ignore_errors=True)
        return not path.exists()

    path = Path(tempfile.mkdtemp(prefix="nvheap-test-", dir=parent)).resolve()
    try:
        yield path
    finally:
        detach_below(path)
        if "NVHEAP_KEEP" in os.environ:
            print("kept", path)
        else:
            wait_until(removed, f"{path} to go")


class DaemonExited(AssertionError):
    """The daemon ended without having mounted."""


class Mount:
    """`mount / "name"` is a path in it. As a context manager it mounts, and always cleans up.

    `lifetime` bounds the daemon's life in seconds. A client stuck in a request ignores signals, so
    only the daemon's death is sure to end a test that hangs.
    """

    def __init__(self, heap, path, direct=True, options=(), env=None, lifetime=LIFETIME,
                 tool=NVHEAP):
        self.heap, self.path = Path(heap), Path(path)
        self.direct, self.options, self.env = direct, list(options), env or {}
        self.lifetime, self.tool = lifetime, tool
        self.daemon = None
        self._log = tempfile.TemporaryFile("a+b", buffering=0)

    def __truediv__(self, name):
        return self.path / name

    def __fspath__(self):
        return str(self.path)

    __str__ = __fspath__

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.close(failed=True)
            raise

    def __exit__(self, kind, *_):
        self.close(failed=kind is not None)

    @property
    def pid(self):
        return self.daemon.pid

    def log(self):
        """What its daemons have printed."""
        return os.pread(self._log.fileno(), 1 << 20, 0).decode(errors="backslashreplace")

    def _serving(self):
        if self.daemon.poll() is not None:
            raise DaemonExited(self.log())
        try:
            fd = os.open(self.path, os.O_PATH)
        except OSError:
            return False
        try:  # both of one directory: a stale mount can be cleared between two looks at the path
            return os.fstat(fd).st_dev != os.stat(self.path.parent).st_dev and os.fstatvfs(fd)
        except OSError:
            return False
        finally:
            os.close(fd)

    def start(self):
        """Mounts, also over what a killed daemon left."""
        assert self.daemon is None
        options = self.options + ([] if self.direct else ["nodirect"])
        self.daemon = subprocess.Popen(
            [self.tool, "mount", "-f", *(["-o", ",".join(options)] if options else []),
             self.heap, self.path],
            stdin=subprocess.DEVNULL, stdout=self._log, stderr=self._log,
            env={**os.environ, **self.env}, preexec_fn=lambda: signal.alarm(self.lifetime))
        wait_until(self._serving, "the mount")
        return self

    def stop(self):
        """Unmounts, and asserts that the daemon ended well."""
        nvheap("umount", self.path)
        status = self.daemon.wait(PATIENCE)
        self.daemon = None
        assert status == 0, f"the daemon exited with {status}: {self.log()}"

    def kill(self):
        """Kills the daemon, which must have been alive, and leaves the mount point stale."""
        self.daemon.kill()
        status = self.daemon.wait(PATIENCE)
        self.daemon = None
        assert status == -signal.SIGKILL, f"the daemon had exited with {status}: {self.log()}"

    def remount(self):
        self.stop()
        self.start()

    def crash(self):
        """Kills the daemon and mounts again."""
        self.kill()
        self.start()

    def close(self, failed=False):
        try:
            if self.daemon and not failed:
                self.stop()
        finally:
            if self.daemon:
                self.daemon.kill()
            detach_below(self.path)
            if self.daemon:
                self.daemon.wait(PATIENCE)
                self.daemon = None
            if not self._log.closed:
                print(self.log(), end="")
                self._log.close()
