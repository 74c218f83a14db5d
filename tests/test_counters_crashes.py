"""Counters under kills and real power cuts. tests/c/counters_journal.c says what must hold."""
import contextlib
import os
import random
import shutil
import signal
import subprocess
import time

import pytest

from support import (LIFETIME, MODES, PATIENCE, LoopDisk, Mount, assert_clean, program, run,
                     wait_until)
from support.crew import CALL_FAILED
from support.damage import overwrite
from support.power import CUTS, copy_device, write_back_some
from support.processes import frozen

KILLS = 6


class Journal:
    """`place` is a heap, for the library, or else a Mount."""

    def __init__(self, place, name, directory, env=None):
        self.name, self.env, self.worker = name, env or {}, None
        self.ledger = directory / f"{name}.ledger"
        self.ledger.touch()
        self.arguments = ["mount" if isinstance(place, Mount) else "library", str(place), name,
                          self.ledger]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.worker:
            self.kill()

    @property
    def acknowledged(self):
        return int.from_bytes(self.ledger.read_bytes(), "little")

    def advance(self):
        """Has a worker, which first checks what its predecessor left, get some way further."""
        goal = self.acknowledged + 50
        self.worker = self.worker or subprocess.Popen(
            [program("counters_journal"), "run", *self.arguments], env={**os.environ, **self.env})

        def reached():
            assert self.worker.poll() is None
            return self.acknowledged >= goal
        wait_until(reached, "the journal to grow")

    def kill(self, statuses=()):
        self.worker.kill()
        status, self.worker = self.worker.wait(PATIENCE), None
        assert status in (-signal.SIGKILL, *statuses)

    def check(self, **options):
        return run(program("counters_journal"), "check", *self.arguments, env=self.env, **options)


@pytest.mark.parametrize("mode", MODES)
def test_killing_the_library_keeps_what_a_counter_promised(tmp_path, heap_path, mode):
    dice, env = random.Random(mode), {"NVHEAP_DURABILITY": mode}
    with (Journal(heap_path, "packed", tmp_path, env) as packed,
          Journal(heap_path, "mappable", tmp_path, env) as mappable):
        for _ in range(KILLS):
            packed.advance()
            mappable.advance()
            time.sleep(dice.random() * 0.003)
            dice.choice([packed, mappable]).kill()
    for journal in (packed, mappable):
        assert int(journal.check().stdout) >= 50 * KILLS
    assert_clean(heap_path)


def test_killing_a_client_or_the_daemon_keeps_what_a_counter_promised(tmp_path, mount):
    dice = random.Random(1)
    with Journal(mount, "file", tmp_path) as journal:
        for turn in range(KILLS):
            journal.advance()
            time.sleep(dice.random() * 0.003)
            if turn % 2:
                mount.kill()
                journal.kill([CALL_FAILED, -signal.SIGBUS])
                mount.start()
            else:
                journal.kill()
    assert int(journal.check().stdout) >= 50 * KILLS
    mount.stop()
    assert_clean(mount.heap)


def serve(heap, way, point, **options):
    if way == "library":
        return contextlib.nullcontext(heap)
    return Mount(heap, point, direct=way == "direct", lifetime=LIFETIME + 5 * CUTS, **options)


@pytest.mark.timeout(LIFETIME + 5 * CUTS)
@pytest.mark.parametrize("way, name", [("library", "packed"), ("library", "mappable"),
                                       ("direct", "file"), ("cached", "file"),
                                       ("cached", "packed")])
def test_a_power_cut_keeps_what_a_counter_promised(tmp_path, make_disk, way, name):
    disk, dice, remains = make_disk(64 << 20), random.Random(way), tmp_path / "remains"
    remains.mkdir()
    heap = disk / "data.heap"
    if name == "packed":
        Journal(heap, name, tmp_path).check()
    with (serve(heap, way, tmp_path / "mnt") as place,
          Journal(place, name, tmp_path) as journal):
        for _ in range(CUTS):
            journal.advance()
            time.sleep(dice.random() * 0.005)
            with frozen([journal.worker.pid]):
                with frozen([] if way == "library" else [place.pid]):
                    for path in [heap / "chunks", *(heap / "objects").iterdir()]:
                        write_back_some(path, dice)
                    copy_device(disk, remains / "image")
                shutil.copy(journal.ledger, remains)

                with LoopDisk(remains / "image", remains / "disk") as copy:
                    assert_clean(copy / "data.heap")
                    with serve(copy / "data.heap", way, remains / "mnt") as recovered:
                        assert int(Journal(recovered, name, remains).check().stdout) >= 50
            (remains / "image").unlink()


@pytest.mark.unsanitized
@pytest.mark.parametrize("mode, site", [("disk", "batch"), ("disk", "batch file"),
                                        ("pmem", "batch")])
def test_the_simulated_power_cuts_notice_a_batch_that_is_not_synced(in_memory, mode, site):
    result = run(program("crash_counters"), in_memory, mode, 1, 1000, site, status=1)
    assert "without its data" in result.stderr


def test_the_journal_notices_a_lost_byte(tmp_path, heap_path):
    with Journal(heap_path, "mappable", tmp_path) as journal:
        journal.advance()
    overwrite(next((heap_path / "objects").iterdir()), 16, b"\0")
    assert "record 0 is published without its data" in journal.check(status=1).stderr
