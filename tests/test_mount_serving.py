"""How the daemon serves requests: with which threads, and with how few copies."""
import errno
import os
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from support import nvheap, nvheap_json
from support.clients import MIB, fails_with, opened


@pytest.mark.threaded
def test_lone_clients_waiting_request_holds_up_no_other(make_mount):
    """The open waits for the writer's release, which nobody is there to read at first."""
    mount = make_mount()
    path = mount / "object"
    nvheap("create", "--atomic", path, "4K")
    alone = threading.Event()

    def open_after_a_while_alone():
        for _ in range(200):
            os.statvfs(mount)
        alone.set()
        open(path, "r+b").close()

    with ThreadPoolExecutor(1) as pool:
        with opened(path):
            rival = pool.submit(open_after_a_while_alone)
            assert alone.wait(20)
            time.sleep(0.1)
        rival.result()


@pytest.mark.threaded
def test_large_cached_reads_follow_the_entry_and_not_the_backing_file(make_mount):
    """They are spliced from that file, which a crash can leave too long, and damage too short."""
    mount = make_mount(direct=False)
    data = random.Random(1).randbytes(MIB + 5)
    for name in "long", "short":
        (mount / name).write_bytes(data)
    mount.stop()
    for name, size in ("long", 2 * MIB), ("short", MIB // 2):
        os.truncate(mount.heap / nvheap_json("stat", mount.heap, name)["data_file"], size)

    mount.start()
    with opened(mount / "long", os.O_RDONLY | os.O_DIRECT) as fd:
        assert os.pread(fd, MIB, MIB // 2) == data[MIB // 2:]
    assert (mount / "long").read_bytes() == data
    with fails_with(errno.EUCLEAN, errno.EIO):
        (mount / "short").read_bytes()
