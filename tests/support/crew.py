"""Runs tests/workload in seats. Its workload.h says what a seat and a ledger are."""
import mmap
import os
import shutil
import struct
import subprocess
from pathlib import Path

from .tools import PATIENCE, assert_clean, program, run

CALL_FAILED, STOPPED = 3, 4
FOREVER = 2 ** 63


class Seat:
    """`kind` is "library", with the heap as `path`, or "mount", with the mount point."""

    def __init__(self, kind, number, path, directory, env=None):
        self.kind, self.number, self.path, self.env = kind, number, path, env or {}
        self.ledger = Path(directory) / f"{kind}{number}.ledger"
        self.worker = None
        with open(self.ledger, "a+b") as file:
            file.truncate(4096)
            self._counters = mmap.mmap(file.fileno(), 16, prot=mmap.PROT_READ)

    def __str__(self):
        return f"{self.kind} seat {self.number}"

    @property
    def steps(self):
        """How many changes have been acknowledged."""
        return struct.unpack("QQ", self._counters)[0]

    @property
    def checks(self):
        """How many workers have found the seat as its ledger says."""
        return struct.unpack("QQ", self._counters)[1]

    def copy(self, path, directory):
        """The seat as it stands now, for a copy of the heap."""
        shutil.copy(self.ledger, directory)
        return Seat(self.kind, self.number, path, directory, self.env)

    def _command(self, seed, policy, steps):
        return [str(word) for word in (program("workload"), self.kind, self.path, self.number,
                                       self.ledger, seed, policy, steps)]

    def run(self, seed, policy, steps, env=None, **options):
        return run(*self._command(seed, policy, steps), env={**self.env, **(env or {})}, **options)

    def drain(self):
        """Asserts that all that was acknowledged is there, and removes it."""
        self.run(0, "drain", 0)

    def start(self, seed):
        self.worker = subprocess.Popen(self._command(seed, "run", FOREVER),
                                       env={**os.environ, **self.env}, stdout=subprocess.PIPE,
                                       stderr=subprocess.STDOUT, text=True)
        os.setpriority(os.PRIO_PROCESS, self.worker.pid, 5)  # the rig must get to run too

    def reap(self):
        """Waits for the worker's end, and returns its exit status and output."""
        output, _ = self.worker.communicate(timeout=PATIENCE)
        status, self.worker = self.worker.returncode, None
        return status, output

    def assert_alive(self):
        if self.worker.poll() is not None:
            raise AssertionError("{} ended with {}: {}".format(self, *self.reap()))

    def kill(self):
        self.worker.kill()
        status, output = self.reap()
        assert status == -9 and not output, f"{self} ended with {status}: {output}"

    def abandon(self):
        """For clean-up. It does not wait, as a client may be stuck until its daemon has gone."""
        if self.worker:
            self.worker.kill()


def assert_nothing_leaked(heap, env=None):
    """For a heap that nobody has open, and whose seats were all drained."""
    run(program("workload"), "empty", heap, env=env)
    assert [path for path in (heap / "objects").rglob("*") if path.is_file()] == []
    assert_clean(heap)
