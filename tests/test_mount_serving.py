"""How the daemon serves requests: with which threads, and with how few copies."""
import contextlib
import errno
import fcntl
import os
import random
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from support import PATIENCE, nvheap, nvheap_json, run
from support.clients import IOC_SYNC, MIB, fails_with, ioctl, opened


@pytest.mark.threaded
def test_lone_clients_waiting_request_holds_up_no_other(make_mount):
    """The open waits for the writer's release, which nobody is there to read at first."""
    mount = make_mount()
    path = mount / "object"
    nvheap("create", "--atomic", path, "4K")

    def open_after_a_while_alone(alone):
        for _ in range(200):
            os.statvfs(mount)
        alone.set()
        open(path, "r+b").close()

    def rival_gets_in():
        alone = threading.Event()
        with ThreadPoolExecutor(1) as pool, opened(path):
            rival = pool.submit(open_after_a_while_alone, alone)
            assert alone.wait(PATIENCE)
            time.sleep(0.3)
        return not rival.exception()

    assert rival_gets_in() or rival_gets_in()  # the first may have met a stall of the machine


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


@contextlib.contextmanager
def device_cut_at(disk, size):
    """Reads from there on fail."""
    get_status, set_status, size_limit = 0x4C05, 0x4C04, 32
    with opened(run("findmnt", "-no", "SOURCE", disk).stdout.strip(), os.O_RDONLY) as device:
        whole = fcntl.ioctl(device, get_status, bytes(232))
        cut = bytearray(whole)
        struct.pack_into("Q", cut, size_limit, size)
        fcntl.ioctl(device, set_status, bytes(cut))
        try:
            yield
        finally:
            fcntl.ioctl(device, set_status, whole)


def test_bad_block_within_a_large_read_is_an_error_and_not_the_end(make_disk, make_mount):
    disk = make_disk(64 * MIB)
    mount = make_mount(disk / "data.heap", direct=False)
    data = random.Random(1).randbytes(MIB)
    (mount / "file").write_bytes(data)
    mount.stop()
    backing = mount.heap / nvheap_json("stat", mount.heap, "file")["data_file"]
    mount.start()
    with opened(backing, os.O_RDONLY) as native, opened(mount / "file", os.O_RDONLY) as fd:
        block_map = 1
        sixth = struct.unpack("i", fcntl.ioctl(native, block_map, struct.pack("i", 5)))[0]
        os.posix_fadvise(native, 0, 0, os.POSIX_FADV_DONTNEED)
        os.posix_fadvise(native, 0, 0, os.POSIX_FADV_RANDOM)
        assert os.pread(native, 5 * 4096, 0) == data[:5 * 4096]
        ioctl(mount, IOC_SYNC)
        run("sync", "-f", disk)  # a write that met the cut would fail the whole disk
        with device_cut_at(disk, sixth * 4096), fails_with(errno.EIO):
            while os.read(fd, MIB):
                pass
        assert os.pread(fd, MIB, 0) == data
