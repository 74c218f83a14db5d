"""Power cuts with a real kernel and file system. The heap is on ext4 on a loop image."""
import contextlib
import random
import time

import pytest

from support import LIFETIME, LoopDisk, Mount, assert_clean, wait_until
from support.crew import Seat, assert_nothing_leaked
from support.power import CUTS, copy_device, write_back_some
from support.processes import frozen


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
                      lifetime=LIFETIME + 5 * CUTS))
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
