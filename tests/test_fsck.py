"""nvheap-fsck as its users meet it: after damage, beside a mount, and when it is cut short."""
import itertools
import json
import mmap
import os
import random
import shutil
import signal
import threading

import pytest

from support import (BUILD, FSCK, assert_clean, fsck, nvheap, nvheap_json, program, run, terminal,
                     wait_until)
from support.clients import NOBODY, PAGE
from support.damage import QUICK, contents, overwrite, spoil, verify

DATA = random.Random(1).randbytes(300_000)


@pytest.fixture
def filled(make_mount):
    """A heap that has been mounted, and the Mount that can bring it up again."""
    mount = make_mount()
    (mount / "models").mkdir()
    (mount / "models/index").write_bytes(DATA)
    for number in range(20):
        (mount / f"large{number}").write_bytes(DATA[number:100_000])
        (mount / f"small{number}").write_bytes(DATA[number:500])
    mount.stop()
    return mount


def assert_whole(mount):
    assert (mount / "models/index").read_bytes() == DATA
    for number in range(20):
        assert (mount / f"large{number}").read_bytes() == DATA[number:100_000]
        assert (mount / f"small{number}").read_bytes() == DATA[number:500]


def damage_header(heap, name, length=64):
    where = nvheap_json("stat", heap, name)
    overwrite(heap / where["header_file"], where["header_offset"] // length * length,
              random.Random(length).randbytes(length))


@pytest.mark.parametrize("length", [8, 64, PAGE])
def test_overwritten_header_is_named_and_costs_nothing(filled, make_mount, length):
    damage_header(filled.heap, "models/index", length)
    report = fsck(filled.heap, status=4).stdout
    assert ('nvheap-fsck: "models/index" (293 KiB): its header is damaged; its data lies elsewhere.'
            f"\n  Run nvheap-fsck -y {filled.heap} to rebuild the header.\n") in report
    assert "small" not in report and (length == PAGE or "large" not in report)

    reader = make_mount(options=["ro"])
    assert_whole(reader)
    reader.stop()
    fsck("-y", filled.heap, status=1)
    assert_clean(filled.heap)
    assert_whole(filled.start())


def test_both_superblocks_are_rebuilt_from_a_chunk_header(filled):
    (filled.heap / "superblock").unlink()
    overwrite(filled.heap / "chunks", PAGE, bytes(PAGE))
    assert "nvheap-fsck" in nvheap("ls", filled.heap, status=1).stderr
    fsck(filled.heap, status=4)
    fsck("-y", filled.heap, status=1)
    assert_whole(filled.start())


def test_heap_with_no_seed_left_is_refused_untouched(filled):
    overwrite(filled.heap / "superblock", 0, bytes(64))
    overwrite(filled.heap / "chunks", 0, bytes(2 * PAGE))
    before = contents(filled.heap)
    assert "backup" in fsck("-y", filled.heap, status=8).stderr
    assert contents(filled.heap) == before


def test_what_has_lost_its_name_is_in_lost_and_found(filled):
    chunks = filled.heap / "chunks"
    overwrite(chunks, chunks.read_bytes().index(b"models"), b"??")
    (filled.heap / "objects/copied").write_bytes(b"stray")
    fsck("-y", filled.heap, status=1)

    filled.start()
    directory, stray = sorted((filled / "lost+found").iterdir(), key=os.path.isfile)
    assert (directory / "index").read_bytes() == DATA
    assert stray.read_bytes() == b"stray"
    assert (filled / "lost+found").stat().st_mode & 0o777 == 0o700
    directory.rename(filled / "models")
    shutil.rmtree(filled / "lost+found")
    assert_whole(filled)
    filled.stop()
    assert_clean(filled.heap)


def test_name_of_any_bytes_round_trips_in_both_reports(make_mount, heap_path):
    name = os.fsdecode(b"-new\nline \x1b[2J\xff")
    mount = make_mount()
    (mount / name).write_bytes(DATA)
    mount.stop()
    damage_header(heap_path, "/" + name)
    assert r'"-new\nline ' in (report := fsck(heap_path, status=4).stdout)
    assert "\x1b" not in report
    problem, = json.loads(fsck("--json", heap_path, status=4).stdout.encode())["problems"]
    assert bytes.fromhex(problem["name_hex"]) == os.fsencode(name)


def test_heap_is_clean_at_any_moment_of_being_written(mount):
    stop = threading.Event()

    def churn():
        for number in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
            path = mount / f"file{number % 50}"
            path.unlink(missing_ok=True)
            path.write_bytes(DATA[:number * 7919 % len(DATA)])

    writer = threading.Thread(target=churn)
    writer.start()
    try:
        wait_until((mount / "file10").exists)
        for _ in range(15):
            assert fsck(mount.heap).stdout.endswith("; in use.\n")
        assert writer.is_alive()
    finally:
        stop.set()
        writer.join()


def test_mounted_heap_is_checked_but_not_repaired(filled):
    damage_header(filled.heap, "models/index")
    filled.start()
    assert '"models/index"' in fsck(filled.heap, status=4).stdout
    for flag in "-y", "-p", "--undo":
        assert "in use" in fsck(flag, filled.heap, status=8).stderr
    filled.stop()
    fsck(filled.heap, status=4)


def test_repair_waits_for_a_direct_mapping_that_outlived_its_daemon(filled):
    filled.start()
    with open(filled / "models/index", "r+b") as file:
        mapping = mmap.mmap(file.fileno(), 0)
    filled.kill()
    overwrite(filled.heap / "superblock", 0, bytes(64))
    assert "in use" in fsck("-y", filled.heap, status=8).stderr
    mapping.close()
    nvheap("umount", filled.path)
    wait_until(lambda: fsck("-y", filled.heap, status=None).returncode == 1, "the repair")
    assert_whole(filled.start())


def test_repair_keeps_what_only_the_log_holds(make_mount, heap_path, tmp_path):
    mount = make_mount()
    (mount / "removed").write_bytes(DATA)
    mount.remount()
    shutil.copytree(heap_path, tmp_path / "cut")
    (mount / "removed").unlink()
    with open(mount / "added", "wb") as file:
        file.write(b"only in the log")
        file.flush()
        os.fsync(file.fileno())
    shutil.copy(heap_path / "log", tmp_path / "cut")
    assert json.loads(fsck("--json", tmp_path / "cut").stdout)["left_open"]

    (tmp_path / "cut/superblock").unlink()
    fsck("-y", tmp_path / "cut", status=1)
    assert not json.loads(fsck("--json", tmp_path / "cut").stdout)["left_open"]
    assert os.listdir(tmp_path / "cut/objects") == []
    cut = make_mount(heap=tmp_path / "cut")
    assert os.listdir(cut) == ["added"]
    assert (cut / "added").read_bytes() == b"only in the log"


def interfere(call, what, number, *arguments):
    """Runs nvheap-fsck with a signal or an error at the numbered use of a system call."""
    return run("strace", "-o", "/dev/null", "-e", f"trace={call}",
               "-e", f"inject={call}:{what}:when={number}", FSCK, *arguments, status=None)


@pytest.mark.unsanitized
@pytest.mark.parametrize("call, what, status, stride", [
    ("pwrite64", "signal=KILL", -signal.SIGKILL, 3), ("fsync", "signal=KILL", -signal.SIGKILL, 1),
    ("pwrite64", "error=ENOSPC", 8, 5), ("fsync", "error=EIO", 8, 2)])
def test_repair_that_is_cut_short_is_finished_by_the_next(in_memory, call, what, status, stride):
    damaged, heap = in_memory / "damaged", in_memory / "heap"
    spoil("entry", damaged)
    (damaged / "objects/stray").write_bytes(b"stray")
    (damaged / "superblock").unlink()
    half_made = 0
    for number in itertools.count(1, stride):
        shutil.rmtree(heap, ignore_errors=True)
        run("cp", "-a", damaged, heap)
        result = interfere(call, what, number, "-y", heap)
        if result.returncode == 1:
            break
        assert result.returncode == status
        if (heap / "nvheap.repairing").exists():
            half_made += 1
            assert "interrupted" in nvheap("ls", heap, status=1).stderr
            interfere(call, "signal=KILL", 2, "-y", heap)
        assert fsck("-y", heap, status=None).returncode in (0, 1)
        assert_clean(heap)
        assert verify(heap) == []
        assert b"stray" in [path.read_bytes() for path in (heap / "objects").iterdir()]
    assert half_made


@pytest.mark.unsanitized
def test_interrupt_cancels_a_repair_only_before_it_writes(heap_path):
    spoil("entry", heap_path)
    before = contents(heap_path)
    assert interfere("memfd_create", "signal=INT", 1, "-y", heap_path).returncode == 32
    assert contents(heap_path) == before
    assert interfere("fsync", "signal=INT", 2, "-y", heap_path).returncode == 1
    assert_clean(heap_path)


def test_undo_is_refused_once_the_heap_has_been_written(heap_path):
    spoil("entry", heap_path)
    assert "no repair to undo" in fsck("--undo", heap_path, status=8).stderr
    fsck("-y", heap_path, status=1)
    assert verify(heap_path) == []
    assert "since its repair" in fsck("--undo", heap_path, status=8).stderr
    assert_clean(heap_path)


def test_files_that_root_makes_in_a_repair_belong_to_the_heaps_owner(heap_path):
    spoil("file-missing", heap_path)
    (heap_path / "log").unlink()
    (heap_path / "superblock").unlink()
    run("chown", "-R", f"{NOBODY}:{NOBODY}", heap_path)
    fsck("-y", heap_path, status=1)
    assert {path.stat().st_uid for path in heap_path.rglob("*")} == {NOBODY}


@pytest.mark.parametrize("name", ["superblock", "log", "shared", "objects/0000000000000001"])
@pytest.mark.parametrize("make", [os.mkfifo, os.mkdir])
def test_other_kind_of_file_in_the_place_of_ours_is_moved_aside(heap_path, name, make):
    spoil("counts", heap_path)
    (heap_path / name).unlink()
    make(heap_path / name)
    fsck("--data", heap_path, status=4)
    fsck("-y", heap_path, status=1)
    assert_clean(heap_path)
    assert verify(heap_path) == (["models/index"] if name.startswith("objects") else [])
    assert (heap_path / f"{name}.displaced.1").exists()


def test_repair_does_not_write_through_a_symbolic_link(heap_path, tmp_path):
    spoil("counts", heap_path)
    (heap_path / "chunks").rename(tmp_path / "elsewhere")
    (heap_path / "chunks").symlink_to(tmp_path / "elsewhere")
    before = contents(tmp_path)
    assert "symbolic link" in fsck("-y", heap_path, status=8).stderr
    assert contents(tmp_path) == before


def test_what_is_no_heap_is_refused_untouched(tmp_path):
    (tmp_path / "empty").mkdir()
    (tmp_path / "file").write_text("text")
    before = contents(tmp_path)
    for path, cause in [("absent", "No such file"), ("empty", "empty directory"),
                        ("file", "not a directory"), (".", "other files")]:
        assert cause in fsck("-y", tmp_path / path, status=8).stderr
        assert cause in json.loads(fsck("--json", tmp_path / path, status=8).stdout)["error"]
    assert contents(tmp_path) == before


@pytest.mark.parametrize("arguments", [[], ["a", "b"], ["-n", "-y", "a"], ["--repair", "a"],
                                       ["--undo", "-y", "a"]])
def test_wrong_usage_exits_with_16(arguments):
    assert "--help" in fsck(*arguments, status=16).stderr


def test_helper_for_fsck_takes_its_flags(heap_path):
    spoil("object-header", heap_path)
    run(BUILD / "sbin" / "fsck.nvheap", "-a", "-f", heap_path, status=1)
    assert fsck("--version").stdout.startswith("nvheap-fsck 0.")
    assert "--data" in fsck("--help").stdout


def test_progress_shows_only_on_a_terminal(heap_path):
    spoil("none", heap_path)
    assert fsck(heap_path).stderr == ""
    with terminal() as (stderr, shown):
        fsck(heap_path, stderr=stderr)
        assert b"\rchecking the superblock: 0%" in shown()


def test_random_damage_spares_the_rest_and_is_repaired(in_memory):
    report = run(program("damage"), in_memory, 100, env=QUICK).stdout.split()
    assert report[0] == "100" and int(report[3]) > 70


@pytest.mark.unsanitized
def test_memory_is_not_the_size_of_the_heap(in_memory):
    heap_path = in_memory / "heap"
    run(program("populate"), heap_path, 150_000)
    result = run("/usr/bin/time", "-f", "%M", FSCK, heap_path)
    assert "clean; 150101 objects" in result.stdout
    assert int(result.stderr) < 64 * 1024
