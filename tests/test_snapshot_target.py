"""Where nvheap snapshot copies from and to, and what it tells the user."""
import json
import os
import random

import pytest

from snapshot_rig import Load, add_ballast, copy_under_load, partial
from support import LoopDisk, assert_clean, fsck, nvheap, nvheap_json, run, terminal
from support.clients import MIB
from support.damage import spoil, verify
from support.power import copy_device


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
        (left / name).write_bytes(b"left" * (MIB // 4))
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
    with terminal() as (stderr, shown):
        nvheap("snapshot", "-q", sample, in_memory / "quiet", stderr=stderr)
        assert shown() == b""
        nvheap("snapshot", sample, in_memory / "shown", stderr=stderr)
        text = shown()
    assert text.startswith(b"\rcopying 0%") and b"\rsyncing" in text and b"done: " in text
