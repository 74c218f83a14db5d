"""What has been released stays: the bytes on the medium, old heaps and the library's symbols."""
import contextlib
import json
import mmap
import os
import re

import pytest

from support import (BUILD, ROOT, assert_clean, c_cases, fsck, nvheap, nvheap_json, program, run,
                     run_case)
from support.damage import contents
from support.fixture import BLOCK_SIZES, Library, describe_blocks, describe_files

FIXTURES = ["format-1"]

SYMBOLS = (ROOT / "tests/fixtures/symbols.txt").read_text().split()


@pytest.fixture(params=FIXTURES)
def manifest(request, tmp_path, heap_path):
    """Unpacks an old heap at heap_path, and gives what it holds."""
    run("tar", "-C", tmp_path, "-xf", ROOT / "tests/fixtures" / f"{request.param}.tar.xz")
    (tmp_path / "heap").rename(heap_path)
    return json.loads((tmp_path / "manifest.json").read_text())


def test_old_heap_checks_clean_with_its_seal(manifest, heap_path):
    report = json.loads(fsck("--data", "--json", heap_path).stdout)
    assert report["left_open"] and report["seals_checked"] == 1
    assert report["objects"] == len({file["inode"] for file in manifest["files"].values()}) + 1
    assert report["anonymous_blocks"] == manifest["anonymous_blocks"] > len(BLOCK_SIZES)


@pytest.mark.parametrize("options", [["ro"], []], ids=["read-only", "writable"])
def test_old_heap_mounts_with_every_file_as_it_was(manifest, make_mount, options):
    assert "only in the log" in manifest["files"] and "removed" not in manifest["files"]
    assert describe_files(make_mount(options=options)) == manifest["files"]


def test_old_heap_keeps_its_protection_and_its_atomic_object(manifest, make_mount):
    mount = make_mount(direct=False)
    with open(mount / "protected", "r+b", buffering=0) as file:
        assert file.write(b"free") == 4
        with pytest.raises(PermissionError):
            os.pwrite(file.fileno(), b"\xff", 5000)
    with open(mount / "atomic", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[:9] = b"abandoned"
    assert (mount / "atomic").read_bytes()[:9] == b"committed"


def test_old_heaps_containers_typed_objects_and_log_can_be_used(manifest, heap_path):
    run_case("released", "read_and_remove_all", heap_path)
    assert json.loads(fsck("--json", heap_path).stdout)["anonymous_blocks"] == len(BLOCK_SIZES)


@pytest.mark.unsanitized
@pytest.mark.parametrize("repaired", [False, True], ids=["replayed", "repaired"])
def test_old_heaps_pointers_lead_to_blocks_that_can_be_freed(manifest, heap_path, repaired):
    if repaired:
        (heap_path / "superblock").unlink()
        fsck("-y", heap_path, status=1)
    assert describe_blocks(heap_path) == manifest["blocks"]
    with contextlib.closing(Library(heap_path)) as library:
        for number in range(len(BLOCK_SIZES)):
            library.call("free", library.block(number), library.link(number), None, None, None)
    assert_clean(heap_path)


@pytest.mark.parametrize("newer", ["of_the_next_version", "with_a_feature_for_readers"])
def test_newer_format_is_refused_untouched_by_a_repair(newer, heap_path):
    run_case("format", f"makes_a_heap_{newer}", heap_path)
    before = (heap_path / "superblock").read_bytes()
    assert "newer nvheap" in fsck("-y", heap_path, status=8).stderr
    assert "newer nvheap" in nvheap("ls", heap_path, status=1).stderr
    assert (heap_path / "superblock").read_bytes() == before


def test_newer_heap_that_lost_both_superblocks_gets_no_old_one(heap_path):
    run_case("format", "makes_a_heap_of_the_next_version", heap_path)
    (heap_path / "nvheap.features").touch()
    (heap_path / "superblock").unlink()
    with open(heap_path / "chunks", "r+b") as chunks:
        os.pwrite(chunks.fileno(), bytes(64), 4096)
    before = contents(heap_path)
    assert "newer nvheap" in fsck("-y", heap_path, status=8).stderr
    assert contents(heap_path) == before


def test_a_feature_that_writers_must_know_stops_a_check_in_use_too(heap_path, make_mount):
    run_case("format", "makes_a_heap_with_a_feature_for_writers", heap_path)
    make_mount(options=["ro"])
    assert "can only read" in fsck(heap_path, status=8).stderr


def test_a_feature_that_writers_must_know_leaves_a_heap_readable(heap_path):
    run_case("format", "makes_a_heap_with_a_feature_for_writers", heap_path)
    before = contents(heap_path, volatile=False)
    assert nvheap_json("ls", heap_path) == []
    assert "can only read" in run(BUILD / "examples/counter", heap_path, status=1).stderr
    for action in "-n", "-y":
        assert "can only read" in fsck(action, heap_path, status=8).stderr
    assert "newer" in nvheap("export", heap_path, status=1).stderr
    assert contents(heap_path, volatile=False) == before


def test_a_feature_that_anyone_may_ignore_outlasts_writers_and_a_repair(heap_path):
    run_case("format", "makes_a_heap_with_a_feature_to_ignore", heap_path)
    before = (heap_path / "superblock").read_bytes()
    assert run(BUILD / "examples/counter", heap_path).stdout == "run 1\n"
    (heap_path / "superblock").unlink()
    fsck("-y", heap_path, status=1)
    assert (heap_path / "superblock").read_bytes() == before


@pytest.mark.parametrize("case", [case for case in c_cases("format") if "makes_" not in case])
def test_format(case, heap_path):
    run_case("format", case, heap_path)


def test_every_field_lies_where_the_manual_says():
    """So the tables of docs/format.md are what pins the offsets."""
    documented = {}
    for line in (ROOT / "docs/format.md").read_text().splitlines():
        if found := re.match(r"`struct (\w+)`, (\d+) bytes", line):
            record = found[1]
            documented[record] = (0, int(found[2]))
        elif found := re.match(r"\| (\d+) \| (\d+) \| `(\w+)`", line):
            documented[f"{record}.{found[3]}"] = (int(found[1]), int(found[2]))
    lines = run(program("format"), "--fields").stdout.splitlines()
    assert {name: (int(offset), int(size))
            for name, offset, size in map(str.split, lines)} == documented


def test_no_released_symbol_is_gone_or_has_changed_its_version():
    """test_install.py sees to it that nothing but the headers' functions is exported."""
    lines = run("nm", "--dynamic", "--defined-only", BUILD / "lib/libnvheap.so").stdout
    assert set(SYMBOLS) <= set(re.findall(r"^\w+ T (\w+)@@?NVHEAP_0$", lines, re.MULTILINE))
