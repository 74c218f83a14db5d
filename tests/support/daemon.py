"""Looks at a live daemon, which goes on working after a client's call has returned."""
import contextlib
import os
from pathlib import Path

from .processes import GONE, thread_states
from .tools import wait_until


def descriptors(pid):
    """What each leads to, and its stat. Those that are closed meanwhile are left out."""
    found = []
    for link in Path(f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(*GONE):
            found.append((os.readlink(link), link.stat()))
    return found


def of_threads(pid, name):
    """The text of that file of each thread."""
    texts = []
    for thread in Path(f"/proc/{pid}/task").iterdir():
        with contextlib.suppress(*GONE):
            texts.append((thread / name).read_text())
    return texts


def wait_asleep(pid):
    """Lets the threads that have just answered a request finish with it."""
    wait_until(lambda: set(thread_states(f"/proc/{pid}")) == {"S"}, "the daemon to rest")


def is_invalidating(pid):
    """Whether a thread is waiting, in a write to the FUSE device, for a page."""
    return any("fuse_reverse_inval_inode" in stack for stack in of_threads(pid, "stack"))
