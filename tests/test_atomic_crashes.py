"""Atomic objects under kills of the writer and the daemon, and under real power cuts."""
import os
import random
import subprocess
import sys
import time

import pytest

import atomic_writer
from support import LIFETIME, PATIENCE, SANITIZER, LoopDisk, Mount, assert_clean, nvheap, wait_until
from support.power import CUTS, copy_device, write_back_some
from support.processes import frozen

KILLS = int(os.environ.get("NVHEAP_ATOMIC_KILLS", 4 if SANITIZER else 12))


class Writer:
    def __init__(self, mount, directory, resources):
        self.path, self.ledger = mount / "object", directory / "ledger"
        self.random, self.process = random.Random(1), None
        self.ledger.write_bytes(bytes(8))
        nvheap("create", "--atomic", self.path, atomic_writer.FIRST_SIZE)
        resources.callback(self.kill)

    @property
    def acknowledged(self):
        return atomic_writer.number_of(self.ledger.read_bytes())

    def work(self):
        """Lets it commit a few times, and returns at a random moment."""
        self.process = self.process or subprocess.Popen(
            [sys.executable, "-S", atomic_writer.__file__, self.path, self.ledger])
        goal = self.acknowledged + 3
        wait_until(lambda: self.process.poll() is not None or self.acknowledged >= goal, "commits")
        time.sleep(self.random.random() * 0.02)
        assert self.process.poll() is None

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait(PATIENCE)
            self.process = None


def assert_one_commit(path, acknowledged):
    contents = path.read_bytes()
    number = atomic_writer.number_of(contents)
    assert number in (acknowledged, acknowledged + 1)
    assert contents == atomic_writer.contents_after(number)


def assert_no_journal(heap):
    assert len(list((heap / "objects").iterdir())) == 1
    assert_clean(heap)


@pytest.mark.parametrize("victim", [pytest.param("writer", marks=pytest.mark.threaded), "daemon"])
def test_kill_leaves_exactly_one_commit(make_mount, tmp_path, resources, victim):
    mount = make_mount(lifetime=LIFETIME + 2 * KILLS)
    writer = Writer(mount, tmp_path, resources)
    for _ in range(KILLS):
        writer.work()
        if victim == "daemon":
            mount.kill()
        writer.kill()
        if victim == "daemon":
            assert_clean(mount.heap)
            mount.start()
        assert_one_commit(writer.path, writer.acknowledged)
    mount.stop()
    assert_no_journal(mount.heap)


def test_power_cut_leaves_exactly_one_commit(make_disk, make_mount, tmp_path, resources):
    disk = make_disk(64 << 20)
    mount = make_mount(disk / "data.heap", lifetime=LIFETIME + 5 * CUTS)
    writer = Writer(mount, tmp_path, resources)
    backing = next((mount.heap / "objects").iterdir())
    for _ in range(CUTS):
        writer.work()
        with frozen([mount.pid]):  # the writer soon waits for it, perhaps in mid-commit
            write_back_some(backing, writer.random)
            copy_device(disk, tmp_path / "image")
            acknowledged = writer.acknowledged
        with LoopDisk(tmp_path / "image", tmp_path / "remains") as remains:
            assert_clean(remains / "data.heap")
            with Mount(remains / "data.heap", tmp_path / "after") as after:
                assert_one_commit(after / "object", acknowledged)
            assert_no_journal(remains / "data.heap")
        (tmp_path / "image").unlink()
