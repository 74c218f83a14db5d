"""nvheap snapshot, and export while the heap changes. test_stream.py has the stream itself."""
import contextlib
import ctypes
import json
import os
import pty
import random
import signal
import subprocess
import time

import pytest

from snapshot_rig import Load, copy_under_load, partial
from support import (NVHEAP, LoopDisk, assert_clean, c_cases, disk_usage, fsck, nvheap, nvheap_json,
                     program, run, run_case, wait_until)
from support.clients import (CLOSED, GIB, KEEP_SIZE, KIB, MIB, PUNCH_HOLE, fallocate, mapped,
                             mapped_and_closed, opened, service)
from support.damage import contents, spoil, verify
from support.fixture import PACKED, Library, describe_files
from support.power import copy_device
from support.processes import child_of

NOISE = random.Random(1).randbytes(MIB)


def add_ballast(heap, mebibytes=6):
    """Adds data at the end of the chunk file, which is what a first pass reads last."""
    run(program("snapshot_load"), "ballast", heap, mebibytes)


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
            status = export.wait(20)
        finally:
            export.kill()
    if copy:
        assert status == 0
        subprocess.run([NVHEAP, "import", copy], input=export.stream, check=True, timeout=60)


@pytest.mark.parametrize("case", c_cases("snapshot_tracker"))
def test_tracker(case, in_memory):
    run_case("snapshot_tracker", case, in_memory / "heap")


# ---- One instant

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
            wait_until(lambda: nvheap("seal", mount / "sealed", status=None).returncode == 0)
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
            wait_until(lambda: all(service(mount / name) == CLOSED for name in names))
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
    """It does so once a pass has taken longer than the one before."""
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
        assert "done: " in second.communicate(timeout=30)[1] and second.returncode == 0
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


# ---- The target

@pytest.fixture
def sample(in_memory):
    spoil("none", in_memory / "sample")
    return in_memory / "sample"


@pytest.mark.unsanitized
def test_reflink_shares_the_data_also_under_load(tmp_path):
    with LoopDisk(tmp_path / "image", tmp_path / "xfs", 320 * MIB, kind="xfs") as disk:
        with Load(disk.path) as load:
            add_ballast(load.heap, 24)
            taken = []
            for name, flags in [("shared", []), ("apart", ["--no-reflink"])]:
                free = os.statvfs(disk).f_bfree
                report = nvheap_json("snapshot", *flags, load.heap, disk / name)
                taken.append((free - os.statvfs(disk).f_bfree) * 4096)
                assert (report["reflinked_bytes"] >= 30 * MIB) == (name == "shared")
                load.check(disk / name, (0, 0), (0, 0))
            assert taken[0] < 12 * MIB and taken[1] > 30 * MIB
            assert copy_under_load(load, disk.path, [None], random.Random(1)) == 1


@pytest.mark.unsanitized
def test_copy_outlives_a_power_cut_right_after_the_command(sample, make_disk, tmp_path):
    disk = make_disk(64 * MIB)
    nvheap("snapshot", sample, disk / "copy")
    copy_device(disk, tmp_path / "cut.img")
    after = make_disk(image=tmp_path / "cut.img")
    assert sorted(os.listdir(after)) == ["copy", "lost+found"]
    fsck("-n", "--data", after / "copy")
    assert verify(after / "copy") == []


@pytest.mark.unsanitized
@pytest.mark.parametrize("room", [1, 7, 11])
def test_full_target_is_an_error_that_leaves_nothing(in_memory, room):
    """The space runs out in the data, in the log, and when the copy is first opened."""
    with Load(in_memory) as load:
        (in_memory / "small").mkdir()
        run("mount", "-t", "tmpfs", "-o", f"size={room}M", "tmpfs", in_memory / "small")
        message = nvheap("snapshot", load.heap, in_memory / "small/copy", status=1).stderr
        assert "No space left on device" in message and "small/copy" in message
        assert os.listdir(in_memory / "small") == []


def test_heap_on_read_only_media_is_copied(sample, in_memory):
    (in_memory / "view").mkdir()
    run("mount", "--bind", "-o", "ro", sample, in_memory / "view")
    nvheap("snapshot", in_memory / "view", in_memory / "copy")
    assert_clean(in_memory / "copy")
    assert verify(in_memory / "copy") == []


@pytest.mark.unsanitized
def test_what_a_power_cut_left_of_an_earlier_try_is_cleared_away(sample, in_memory):
    left = partial(in_memory / "copy")
    (left / "objects").mkdir(parents=True)
    for name in ("chunks", "nvheap.creating", "objects/00000000000000ff"):
        (left / name).write_bytes(NOISE)
    nvheap("snapshot", sample, in_memory / "copy")
    assert sorted(os.listdir(in_memory)) == ["copy", "sample"]
    assert_clean(in_memory / "copy")

    left = partial(in_memory / "other")
    left.mkdir()
    (left / "precious").touch()
    assert "in the way" in nvheap("snapshot", sample, in_memory / "other", status=1).stderr
    assert os.listdir(left) == ["precious"]

    theirs = in_memory / "theirs/00000000000000ff"
    theirs.parent.mkdir()
    theirs.touch()
    (left / "precious").unlink()
    (left / "objects").symlink_to(theirs.parent)
    assert "in the way" in nvheap("snapshot", sample, in_memory / "other", status=1).stderr
    assert theirs.exists()

    (left / "objects").unlink()
    (left / "chunks").touch()
    os.chown(left, 1234, 1234)
    assert "another user" in nvheap("snapshot", sample, in_memory / "other", status=1).stderr
    assert os.listdir(left) == ["chunks"]


@pytest.mark.unsanitized
def test_wrong_operands_are_refused_and_nothing_is_made(make_mount, tmp_path):
    mount = make_mount()
    (mount / "part").mkdir()
    (tmp_path / "link").symlink_to("nowhere")
    before = sorted(os.listdir(tmp_path))
    for heap, copy, complaint in [(mount, mount.heap, "exists already"),
                                  (mount, tmp_path / "link", "exists already"),
                                  (mount, tmp_path / "no/copy", "No such file"),
                                  (mount, "", "empty"),
                                  (mount.heap, mount / "copy", "lies in the heap"),
                                  (mount / "part", tmp_path / "copy", "only part"),
                                  (tmp_path, tmp_path / "copy", "not a heap")]:
        assert complaint in nvheap("snapshot", heap, copy, status=1).stderr
    assert sorted(os.listdir(tmp_path)) == before and os.listdir(mount) == ["part"]


@pytest.mark.unsanitized
@pytest.mark.parametrize("code", ["file-missing", "block-map", "chunk-map"])
def test_damage_is_copied_and_can_be_repaired_as_in_the_original(in_memory, code):
    heaps = [in_memory / "damaged", in_memory / "copy"]
    spoil(code, heaps[0])
    nvheap("snapshot", *heaps)
    for heap in heaps:
        assert code in [finding["code"] for finding in
                        json.loads(fsck("-y", "--json", heap, status=1).stdout)["problems"]]
    assert verify(heaps[1]) == verify(heaps[0])


@pytest.mark.unsanitized
def test_progress_shows_on_a_terminal_and_only_there(sample, in_memory):
    assert nvheap("snapshot", sample, in_memory / "piped").stderr == ""
    for name, flags in [("shown", []), ("quiet", ["-q"])]:
        ours, theirs = pty.openpty()
        nvheap("snapshot", *flags, sample, in_memory / name, stderr=theirs)
        os.write(theirs, b"END")
        shown = b""
        while not shown.endswith(b"END"):
            shown += os.read(ours, 4096)
        os.close(ours)
        os.close(theirs)
        assert shown == b"END" if flags else (
            shown.startswith(b"\rcopying 0%") and b"\rsyncing" in shown and b"done: " in shown)
