"""A snapshot or an export is of one instant, however the heap changes meanwhile."""
import contextlib
import ctypes
import os
import random
import signal
import subprocess
import time

import pytest

from snapshot_rig import Load, add_ballast, copy_under_load
from support import (NVHEAP, PATIENCE, assert_clean, c_cases, disk_usage, fsck, nvheap, nvheap_json,
                     run_case)
from support.clients import (GIB, KEEP_SIZE, KIB, MIB, PACKED, PUNCH_HOLE, await_closed, fallocate,
                             mapped, mapped_and_closed, opened)
from support.damage import contents
from support.fixture import Library, describe_files
from support.processes import child_of

NOISE = random.Random(1).randbytes(MIB)


def read_up_to(export, letter):
    stream = b""
    while letter * 64 not in stream[-MIB:]:
        assert (piece := export.stdout.read(MIB))
        stream += piece
    return stream


@contextlib.contextmanager
def export_held_up(heap, copy, **options):
    """Runs an export whose reader stops in the ballast while the block runs, and imports it."""
    with subprocess.Popen([NVHEAP, "export", heap], stdout=subprocess.PIPE, **options) as export:
        try:
            export.stream = read_up_to(export, b"B")
            yield export
            export.stream += export.stdout.read()
            status = export.wait(PATIENCE)
        finally:
            export.kill()
    if copy:
        assert status == 0
        subprocess.run([NVHEAP, "import", copy], input=export.stream, check=True,
                       timeout=PATIENCE)


@pytest.mark.parametrize("case", c_cases("snapshot_tracker"))
def test_tracker(case, in_memory):
    run_case("snapshot_tracker", case, in_memory / "heap")


@pytest.mark.unsanitized
@pytest.mark.parametrize("mode, way", [("disk", "direct"), ("pmem", "cached"), ("process", None)])
def test_copies_under_load_are_of_one_instant_whoever_is_killed_or_stopped(in_memory, mode, way):
    with Load(in_memory, mode, way) as load:
        troubles = [None, "kill writer", "stop", "kill"]
        if mode == "pmem":  # every other copy is a stream
            troubles.reverse()
        assert copy_under_load(load, in_memory, troubles, random.Random(mode)) >= 3
    assert_clean(load.heap)


@pytest.mark.unsanitized
@pytest.mark.parametrize("mode, way", [("disk", "cached"), ("pmem", "direct"),
                                       ("process", "direct")])
def test_all_that_is_done_during_the_first_pass_is_in_the_copy(in_memory, mode, way):
    with Load(in_memory, mode, way) as load:
        load.run(70)
        add_ballast(load.heap)
        with export_held_up(load.heap, in_memory / "copy"):
            load.run(25)
            load.mount.crash()
            load.run(25)
        assert load.check(in_memory / "copy", (120, 120), (120, 120)) == [120, 120]


@pytest.mark.unsanitized
def test_files_that_are_cut_grown_punched_and_removed_meanwhile_end_up_as_they_are(
        mount, make_mount, tmp_path):
    data = NOISE[::-1][:300 * KIB]
    names = ["cut", "regrown", "grown", "punched", "zeroed", "closed", "made"]
    for name in names[:-1] + ["removed", "sealed", "touched", "mapped", "synced", "atomic"]:
        (mount / name).write_bytes(data)
    (mount / "packed").write_bytes(data[:30 * KIB])
    await_closed(*mount.path.iterdir())
    add_ballast(mount.heap)

    # With its backing file open elsewhere, an object is not settled when it is closed.
    backing = mount.heap / nvheap_json("stat", mount, "closed")["data_file"]
    with opened(mount / "synced") as synced, opened(mount / "touched") as touched, \
            opened(backing, os.O_RDONLY):
        os.write(touched, b"live")
        closed = os.open(mount / "closed", os.O_WRONLY)
        with mapped_and_closed(mount / "mapped") as (bytes_of, msync), \
                export_held_up(mount, tmp_path / "copy"):
            os.truncate(mount / "cut", 5000)
            os.truncate(mount / "regrown", 5000)
            os.truncate(mount / "regrown", 400 * KIB)
            with opened(mount / "grown", os.O_WRONLY | os.O_APPEND) as fd:
                os.write(fd, data)
            with opened(mount / "punched") as fd:
                fallocate(fd, PUNCH_HOLE | KEEP_SIZE, 1000, 200 * KIB)
            (mount / "removed").unlink()
            for name in ("zeroed", "sealed", "packed", "atomic"):
                with opened(mount / name, os.O_WRONLY) as fd:
                    os.pwrite(fd, bytes(9000), 12000)
            await_closed(mount / "sealed", mount / "atomic")
            nvheap("seal", mount / "sealed")
            os.setxattr(mount / "atomic", "user.nvheap.atomic", b"1")
            os.utime(mount / "touched", ns=(5, 5))
            bytes_of[70000:70003] = b"new"
            msync()
            (mount / "mapped").rename(mount / "renamed")
            os.pwrite(synced, b"new", 70000)
            os.fsync(synced)
            os.pwrite(closed, b"new", 70000)
            os.close(closed)
            (mount / "made").write_bytes(data)
            await_closed(*(mount / name for name in names))
        expected = describe_files(mount)
    fsck("-n", "--data", tmp_path / "copy")
    found = describe_files(make_mount(heap=tmp_path / "copy"))
    if not mount.direct:  # the kernel keeps the times of a file whose pages it caches
        for name in set(expected) - {"touched"}:
            expected[name]["modified"] = found[name]["modified"]
    assert found == expected


@pytest.mark.unsanitized
@pytest.mark.parametrize("usable", [True, False])
def test_export_keeps_its_last_changes_in_tmpdir(make_mount, in_memory, usable):
    """It does so once a pass has taken longer than the one before, if that was not a short one.
    The sleeps draw the passes out, and cannot be too long."""
    mount = make_mount(heap=in_memory / "heap")
    add_ballast(mount.heap)
    environment = {**os.environ, "TMPDIR": str(in_memory / ("" if usable else "absent"))}
    started = time.monotonic()
    with export_held_up(mount, usable and in_memory / "copy", env=environment,
                        stderr=subprocess.PIPE) as export:
        (mount / "second").write_bytes(b"2" * 5 * MIB)
        time.sleep(0.05)
        export.stream += read_up_to(export, b"2")
        time.sleep(time.monotonic() - started)
        (mount / "third").write_bytes(NOISE * 3)
        export.stream += export.stdout.read()
        complaint = export.stderr.read()
    if usable:
        assert sorted(os.listdir(in_memory)) == ["copy", "heap"]
        assert (make_mount(heap=in_memory / "copy") / "third").read_bytes() == NOISE * 3
    else:
        assert export.returncode == 1 and b"set TMPDIR" in complaint


@pytest.mark.unsanitized
def test_unsynced_changes_and_stores_from_before_the_command_are_in_the_copy(make_mount, tmp_path):
    mount = make_mount()
    (mount / "note").write_text("never synced")
    with mapped(mount / "matrix", GIB) as matrix, opened(mount / "gone") as gone:
        matrix[500 * MIB:500 * MIB + 3] = b"raw"
        os.write(gone, NOISE)
        (mount / "gone").unlink()
        report = nvheap_json("snapshot", mount, tmp_path / "copy")
    assert report["copied_bytes"] < 3 * MIB and disk_usage(tmp_path / "copy") < 10 * MIB
    info = nvheap_json("info", tmp_path / "copy")
    assert (info["state"], info["nameless"], info["backing_files"]) == ("closed", 0, 1)
    assert (tmp_path / "copy").stat().st_mode & 0o777 == 0o700

    copy = make_mount(heap=tmp_path / "copy")
    assert (copy / "note").read_text() == "never synced"
    with mapped(copy / "matrix") as matrix:
        assert len(matrix) == GIB and matrix[500 * MIB:500 * MIB + 4] == b"raw\0"


@pytest.mark.unsanitized
@pytest.mark.parametrize("mode", ["disk", "process"])
def test_heap_whose_users_all_died_is_copied_as_a_reader_sees_it_and_left_alone(in_memory, mode):
    with Load(in_memory, mode) as load:
        load.start()
        load.await_progress(100)
        load.kill()
        before = contents(load.heap, volatile=False)
        nvheap("snapshot", load.heap, in_memory / "copy")
        assert contents(load.heap, volatile=False) == before
        load.check(in_memory / "copy", load.steps(), load.steps())


@pytest.mark.unsanitized
def test_recovery_during_a_copy_does_not_spoil_it(in_memory):
    with Load(in_memory) as load:
        add_ballast(load.heap)
        load.start()
        load.await_progress(100)
        load.kill()
        with export_held_up(load.heap, in_memory / "copy"):
            load.run(20)
        load.check(in_memory / "copy", load.steps(), load.steps())


@pytest.mark.unsanitized
def test_write_to_a_packed_library_object_meanwhile_is_in_the_copy(mount, make_mount, tmp_path):
    with contextlib.closing(Library(mount.heap)) as library:
        library.pointer("create", b"fixed", ctypes.c_size_t(60 * KIB), PACKED)
    add_ballast(mount.heap)
    with export_held_up(mount, tmp_path / "copy"), opened(mount / "fixed", os.O_WRONLY) as fd:
        os.pwrite(fd, b"late", 40 * KIB)
    assert (make_mount(tmp_path / "copy") / "fixed").read_bytes()[40 * KIB:][:4] == b"late"


@pytest.mark.unsanitized
def test_second_snapshot_waits_for_the_first_which_info_shows(in_memory):
    with Load(in_memory) as load:
        add_ballast(load.heap)
        with export_held_up(load.heap, in_memory / "first") as export:
            assert nvheap_json("info", load.heap)["attached"] == [
                {"pid": child_of(export), "role": "snapshot", "command": "nvheap"}]
            second = subprocess.Popen([NVHEAP, "snapshot", "--progress", load.heap,
                                       in_memory / "second"], stderr=subprocess.PIPE, text=True)
            assert any(line.startswith("waiting for another") for line in second.stderr)
        assert "done: " in second.communicate(timeout=PATIENCE)[1] and second.returncode == 0
        load.check(in_memory / "second", (0, 0), (0, 0))


@pytest.mark.unsanitized
def test_writers_outlive_a_copying_process_that_is_itself_stopped_and_killed(in_memory):
    with Load(in_memory) as load:
        add_ballast(load.heap)
        with export_held_up(load.heap, None, stderr=subprocess.DEVNULL) as export:
            for number in (signal.SIGSTOP, signal.SIGKILL):
                os.kill(child_of(export), number)
                load.run(20)
        assert export.returncode == 1
        nvheap("snapshot", load.heap, in_memory / "copy")
        load.check(in_memory / "copy", (40, 40), (40, 40))
