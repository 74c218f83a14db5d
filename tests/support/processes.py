"""What /proc says of other processes. Any entry of it can go between two system calls."""
import contextlib
import os
import signal
import time
from pathlib import Path

from .tools import wait_until

GONE = (FileNotFoundError, ProcessLookupError)


def thread_states(directory):
    """The state letter of each thread that has not ended, of the process at /proc/PID."""
    states = []
    with contextlib.suppress(*GONE):
        for thread in os.listdir(f"{directory}/task"):
            with contextlib.suppress(*GONE):
                status = Path(directory, "task", thread, "stat").read_bytes()
                states.append(chr(status.rpartition(b") ")[2][0]))
    return [state for state in states if state not in "ZX"]


def processes_named(name, proc="/proc"):
    """Their ids, in order. One counts until its last thread has ended, which need not be its first
    and is the one that closes its files."""
    found = []
    for entry in filter(str.isdigit, os.listdir(proc)):
        with contextlib.suppress(*GONE):
            if Path(proc, entry, "comm").read_bytes() == f"{name}\n".encode() and thread_states(
                    f"{proc}/{entry}"):
                found.append(int(entry))
    return sorted(found)


def child_of(process):
    """The id of a Popen's one child, once it has made it."""
    path = Path(f"/proc/{process.pid}/task/{process.pid}/children")
    return int(wait_until(path.read_text, "a child process"))


def _try_to_stop(pid):
    """A daemon that is invalidating waits for its own threads, and has to be tried again."""
    os.kill(pid, signal.SIGSTOP)
    for _ in range(200):
        if set(thread_states(f"/proc/{pid}")) == {"T"}:
            return True
        time.sleep(0.002)
    os.kill(pid, signal.SIGCONT)
    return False


@contextlib.contextmanager
def frozen(pids):
    """Stops processes in the order given: a client cannot stop while it waits for the daemon."""
    try:
        for pid in pids:
            wait_until(lambda: _try_to_stop(pid), f"process {pid} to stop")
        yield
    finally:
        for pid in pids:
            os.kill(pid, signal.SIGCONT)
