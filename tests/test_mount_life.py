"""A mount over time: the main job, kills, power cuts, full disks, damage, and idleness."""
import errno
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from support import (PATIENCE, assert_clean, disk_usage, mount_points, nvheap, nvheap_json, run,
                     wait_until)
from support.clients import GIB, MIB, fails_with, mapped, mapped_and_closed, opened
from support.daemon import descriptors, of_threads
from support.power import copy_device

# Each megabyte holds its own number, and the last word says how many are filled.
READ_BEHIND_THE_WRITER = """
import mmap, sys, time
file = open(sys.argv[1], "rb")
mapping = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
progress = memoryview(mapping)[-8:].cast("Q")
for number in range(len(mapping) >> 20):
    while progress[0] <= number:
        time.sleep(0.001)
    start = number << 20
    assert mapping[start:start + (1 << 20) - 8] == (b"%7d," % number) * ((1 << 17) - 1), number
"""


@pytest.mark.timeout(600)
@pytest.mark.parametrize("tree, size", [
    pytest.param("/usr/include/linux", 128 * MIB, id="small"),
    pytest.param("/usr/include", GIB, id="full", marks=pytest.mark.long)])
@pytest.mark.parametrize("direct", [True, False], ids=["direct", "cached"])
def test_main_job(make_mount, direct, tree, size):
    mount = make_mount(direct=direct, lifetime=600)
    run("cp", "-a", tree, mount / "include", timeout=300)
    run("truncate", "-s", size, mount / "matrix")
    reader = [sys.executable, "-c", READ_BEHIND_THE_WRITER, mount / "matrix"]
    with mapped(mount / "matrix") as mapping, memoryview(mapping)[-8:].cast("Q") as progress:
        other = subprocess.Popen(reader)
        try:
            for number in range(size // MIB):
                mapping[number * MIB:(number + 1) * MIB - 8] = b"%7d," % number * (MIB // 8 - 1)
                progress[0] = number + 1
            assert other.wait(PATIENCE) == 0
        finally:
            other.kill()
        mapping.flush()

    mount.crash()
    run("diff", "-r", "--no-dereference", tree, mount / "include", timeout=300)
    listing = ("find", ".", "-printf", "%p %M %U %G %T@\n")
    assert (sorted(run(*listing, cwd=tree).stdout.splitlines())
            == sorted(run(*listing, cwd=mount / "include").stdout.splitlines()))
    run(*reader)

    assert disk_usage(mount.heap) > size
    run("rm", "-r", mount / "include", mount / "matrix")
    wait_until(lambda: disk_usage(mount.heap) <= 24 * MIB, "the space to come back")
    mount.stop()
    assert_clean(mount.heap)


def test_space_is_back_when_rm_of_a_large_file_returns(mount):
    run("truncate", "-s", "2G", mount / "large")
    assert disk_usage(mount.heap) > 2 * GIB
    wait_until(lambda: not any("objects/" in target for target, _ in descriptors(mount.pid)),
               "the release")
    os.unlink(mount / "large")
    assert disk_usage(mount.heap) < 32 * MIB


WRITE_AND_REPORT = """
import itertools, os, sys
for number in itertools.count():
    name = f"{sys.argv[1]}-{number}"
    with open(name + ".part", "w+b" if number % 4 == 0 else "wb") as file:
        file.write(b"%d;" % number * (number % 7 * 3000))
    os.rename(name + ".part", name)
    print(number, flush=True)
"""


def test_kill_under_load_loses_nothing_that_had_returned(mount):
    for turn in range(3):
        prefixes = [mount / f"{turn}-{lane}" for lane in range(2)]
        clients = [subprocess.Popen([sys.executable, "-c", WRITE_AND_REPORT, prefix], text=True,
                                    stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
                   for prefix in prefixes]
        early = [[client.stdout.readline() for _ in range(20 + 7 * turn)] for client in clients]
        mount.kill()
        reports = [lines + client.stdout.readlines() for lines, client in zip(early, clients)]
        assert all(client.wait() != 0 for client in clients)
        mount.start()
        for prefix, report in zip(prefixes, reports):
            for number in map(int, report):
                expected = b"%d;" % number * (number % 7 * 3000)
                assert Path(f"{prefix}-{number}").read_bytes() == expected
    mount.stop()
    assert_clean(mount.heap)


@pytest.mark.threaded
@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGINT], ids=lambda ending: ending.name)
def test_signal_unmounts_and_keeps_what_a_mapping_had_not_synced(mount, ending):
    run("truncate", "-s", "1M", mount / "f")
    with mapped_and_closed(mount / "f") as (mapping, _):
        mapping[:8] = b"unsynced"
        mount.daemon.send_signal(ending)
        assert mount.daemon.wait(PATIENCE) == 0
        mount.daemon = None
        assert mount.path not in mount_points()
    assert mount.start().path.joinpath("f").read_bytes()[:8] == b"unsynced"


@pytest.fixture(params=["direct", "cached"])
def small_disk(request, make_disk, make_mount):
    """A mount whose heap lies on a disk of its own, and that disk."""
    disk = make_disk(64 * MIB)
    return make_mount(heap=disk / "heap", direct=request.param == "direct"), disk


@pytest.fixture
def cut_power(small_disk, make_disk, make_mount, tmp_path):
    """Mounts the heap as it would be found if the power failed now."""
    def cut():
        copy = tmp_path / f"cut-{time.monotonic_ns()}.img"
        copy_device(small_disk[1], copy)
        return make_mount(heap=make_disk(image=copy) / "heap")
    return cut


def test_what_was_synced_survives_a_power_cut(small_disk, cut_power):
    mount, _ = small_disk
    (mount / "d").mkdir()
    for name, size in ("small", 100), ("large", MIB):
        with opened(mount / "d" / name, os.O_WRONLY | os.O_CREAT) as fd:
            os.write(fd, b"w" * size)
            os.fsync(fd)
    with mapped(mount / "d/mapped", MIB) as mapping:
        mapping[-6:] = b"stored"
        mapping.flush()
        found = cut_power()
    assert {path.name: path.read_bytes() for path in (found / "d").iterdir()} == {
        "small": b"w" * 100, "large": b"w" * MIB, "mapped": bytes(MIB - 6) + b"stored"}


@pytest.mark.parametrize("killed", [False, True], ids=["alive", "killed"])
def test_all_is_on_the_medium_when_umount_returns(small_disk, cut_power, killed):
    mount, _ = small_disk
    files = {"small": b"s" * 100, "large": b"l" * MIB}
    for name, data in files.items():
        (mount / name).write_bytes(data)
    if killed:
        mount.kill()
        nvheap("umount", mount)
    else:
        mount.stop()
    assert {path.name: path.read_bytes() for path in cut_power().path.iterdir()} == files


def test_full_disk_refuses_sizing_and_recovers_after_rm(small_disk):
    mount, _ = small_disk
    with mapped(mount / "reserved", 8 * MIB) as mapping:
        with fails_with(errno.ENOSPC):
            os.truncate(mount / "reserved", GIB)
        assert (mount / "reserved").stat().st_size == 8 * MIB
        for size in 4 * MIB, 100_000, 3_000:
            with fails_with(errno.ENOSPC):
                for number in range(100_000):
                    (mount / f"filler-{size}-{number}").write_bytes(b"x" * size)
        mapping[:] = b"r" * 8 * MIB
        mapping.flush()
    for number in 0, 1:
        os.unlink(mount / f"filler-{4 * MIB}-{number}")
    (mount / "after").write_bytes(b"a" * 6 * MIB)
    mount.remount()
    assert (mount / "reserved").read_bytes() == b"r" * 8 * MIB
    assert (mount / "after").read_bytes() == b"a" * 6 * MIB
    mount.stop()
    assert_clean(mount.heap)


def test_failed_sync_is_reported_by_fsync_and_by_umount(make_disk, make_mount):
    disk = make_disk(64 * MIB)
    mount = make_mount(heap=disk / "heap")
    with opened(mount / "f", os.O_WRONLY | os.O_CREAT) as fd:
        os.write(fd, b"data")
        run("chattr", "+i", disk.image)  # the loop device's writes to it now fail
        try:
            for _ in range(2):
                with fails_with(errno.EIO, errno.EROFS):
                    os.fsync(fd)
        finally:
            run("chattr", "-i", disk.image)
    assert "may be lost" in nvheap("umount", mount, status=1).stderr
    assert mount.daemon.wait(PATIENCE) == 1 and mount.path not in mount_points()
    mount.daemon = None


def test_damage_costs_only_the_objects_that_it_hit(mount):
    files = {"hit": b"h" * 100, "lost": b"l" * MIB, "small": b"s" * 100, "large": b"w" * MIB}
    for name, data in files.items():
        (mount / name).write_bytes(data)
    mount.stop()
    hit = nvheap_json("stat", mount.heap, "hit")
    os.unlink(mount.heap / nvheap_json("stat", mount.heap, "lost")["data_file"])
    with opened(mount.heap / hit["header_file"]) as fd:
        os.pwrite(fd, b"\xff" * 64, hit["header_offset"])

    mount.start()
    assert sorted(os.listdir(mount)) == sorted(files)
    with fails_with(errno.EUCLEAN, errno.EIO):
        (mount / "lost").read_bytes()
    try:  # its table entry may be enough
        assert (mount / "hit").read_bytes() == files["hit"]
    except OSError as error:
        assert error.errno in (errno.EUCLEAN, errno.EIO)
    assert all((mount / name).read_bytes() == files[name] for name in ("small", "large"))
    (mount / "new").write_text("it still takes files")
    assert "nvheap: " in mount.log()


def traced_syncs(mount, tmp_path, work):
    output = tmp_path / "trace"
    with subprocess.Popen(["strace", "-f", "-p", str(mount.pid), "-o", output, "-e",
                           "trace=fsync,fdatasync,syncfs,msync"], stderr=subprocess.PIPE) as tracer:
        try:
            tracer.stderr.readline()
            work(lambda: len(re.findall(r"^\d+ +\w+\(", output.read_text(), re.MULTILINE)))
        finally:
            tracer.terminate()


@pytest.mark.unsanitized
def test_copying_small_files_syncs_seldom_but_soon(make_mount, tmp_path):
    mount = make_mount()

    def work(syncs):
        shutil.copytree("/usr/include/linux/netfilter", mount / "copy")
        during = syncs()
        assert during * 10 <= len(os.listdir(mount / "copy"))
        (mount / "last").touch()  # in case a sync has just taken all the rest
        wait_until(lambda: syncs() > during, "the deferred sync")

    traced_syncs(mount, tmp_path, work)


def process_figures(pid, name):
    return [int(re.search(rf"^{name}:\s+(\d+)", text, re.MULTILINE)[1])
            for text in of_threads(pid, "status")]


@pytest.mark.unsanitized
def test_idle_daemon_is_small_and_never_wakes(make_mount):
    mount = make_mount()
    run("cp", "-a", "/usr/include/linux", mount)
    (mount / "large").write_bytes(bytes(32 * MIB))
    with opened(mount / "removed"):
        os.unlink(mount / "removed")

        def sleeps_through(seconds):
            before = process_figures(mount.pid, "voluntary_ctxt_switches")
            time.sleep(seconds)
            return process_figures(mount.pid, "voluntary_ctxt_switches") == before

        wait_until(lambda: sleeps_through(0.4) and sleeps_through(2.2), "the daemon to sleep")
    assert process_figures(mount.pid, "RssAnon")[0] < 32 * 1024
