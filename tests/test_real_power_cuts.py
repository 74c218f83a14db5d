"""Power cuts with a real kernel and file system. The heap is on ext4 on a loop image. A copy of the
image holds just what has been written to the device, so the page cache is lost as in a power cut.
"""
import contextlib
import os
import random
import signal
import time
from pathlib import Path

import pytest

from support import SANITIZER, LoopDisk, Mount, assert_clean, run, wait_until
from support.crew import Seat, assert_nothing_leaked

CUTS = int(os.environ.get("NVHEAP_POWER_CUTS", 1 if SANITIZER else 3))


@contextlib.contextmanager
def frozen(pids):
    """Stops processes in the order given: a client cannot stop while it waits for the daemon."""
    def stopped(pid):
        return all(task.read_text().rpartition(") ")[2][0] == "T"
                   for task in Path(f"/proc/{pid}/task").glob("*/stat"))

    def stop(pid):
        """A daemon that is invalidating waits for its own threads, and has to be tried again."""
        os.kill(pid, signal.SIGSTOP)
        for _ in range(200):
            if stopped(pid):
                return True
            time.sleep(0.002)
        os.kill(pid, signal.SIGCONT)
        return False

    try:
        for pid in pids:
            wait_until(lambda: stop(pid), f"process {pid} to stop")
        yield
    finally:
        for pid in pids:
            os.kill(pid, signal.SIGCONT)


def write_back_some(path, generator):
    """Does what the kernel may do at any time: writes some of a file's dirty pages early."""
    with open(path, "rb") as file:
        pages = os.fstat(file.fileno()).st_size // 4096
        for _ in range(generator.randrange(8)):
            os.posix_fadvise(file.fileno(), generator.randrange(pages) * 4096,
                             4096 << generator.randrange(10), os.POSIX_FADV_DONTNEED)


def copy_device(disk, image):
    """Copies the image, again if the kernel wrote to it meanwhile, so as to catch one instant."""
    device = os.stat(disk).st_dev
    counters = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")

    def copied_at_rest():
        before = counters.read_text().split()
        run("cp", "--sparse=always", disk.image, image)
        in_flight = before[8]
        return in_flight == "0" and counters.read_text().split() == before

    wait_until(copied_at_rest, "the device to rest")


class Machine:
    """Two workers on a loop disk, and their daemon unless `way` is "library"."""

    def __init__(self, directory, disk, way, resources, env=None):
        self.directory, self.disk, self.way = directory, disk, way
        self.random = random.Random(way)
        self.mount = None
        kind, path = "library", disk / "data.heap"
        if way != "library":
            self.mount = resources.enter_context(
                Mount(path, directory / "mnt", direct=way == "direct", env=env,
                      lifetime=150 + 5 * CUTS))
            kind, path = "mount", self.mount.path
        self.seats = [Seat(kind, number, path, directory, env) for number in range(2)]
        for seat in self.seats:
            seat.start(seat.number)
            resources.callback(seat.kill)

    def cut(self):
        """Returns a directory with the disk's image, and the seats, as the cut left them."""
        for seat in self.seats:
            goal = seat.steps + 20
            wait_until(lambda: seat.assert_alive() or seat.steps >= goal, f"{seat} to work")
        time.sleep(self.random.random() * 0.05)

        remains = self.directory / "remains"
        remains.mkdir(exist_ok=True)
        pids = [seat.worker.pid for seat in self.seats] + ([self.mount.pid] if self.mount else [])
        with frozen(pids):
            write_back_some(self.disk / "data.heap/chunks", self.random)
            copy_device(self.disk, remains / "image")
            path = remains / ("mnt" if self.mount else "disk/data.heap")
            return remains, [seat.copy(path, remains) for seat in self.seats]

    def check(self, remains, seats):
        with LoopDisk(remains / "image", remains / "disk") as disk:
            heap = disk / "data.heap"
            assert_clean(heap)
            mount = Mount(heap, remains / "mnt", direct=self.way == "direct")
            with mount if self.mount else contextlib.nullcontext():
                for seat in seats:
                    seat.drain()
            assert_nothing_leaked(heap)
        (remains / "image").unlink()


@pytest.mark.parametrize("way", ["library", "direct", "cached"])
def test_power_cut_keeps_all_that_was_acknowledged(tmp_path, make_disk, resources, way):
    machine = Machine(tmp_path, make_disk(256 << 20), way, resources)
    for _ in range(CUTS):
        machine.check(*machine.cut())


def test_power_cut_does_lose_what_was_never_synced(tmp_path, make_disk, resources):
    machine = Machine(tmp_path, make_disk(256 << 20), "library", resources,
                      env={"NVHEAP_DURABILITY": "process"})
    remains, seats = machine.cut()
    with LoopDisk(remains / "image", remains / "disk"):
        result = seats[0].run(0, "run", 0, status=None)
    assert result.returncode != 0
    assert "nvheap-fsck" in result.stdout
