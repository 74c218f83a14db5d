"""A real file system runs out of bytes and inodes, and a process out of descriptors and mappings.
The library's cases are in tests/c/exhaustion.c."""
import errno
import itertools
import mmap
import os
import resource

import pytest

from support import assert_clean, nvheap_json, run_case
from support.clients import await_closed

DISK_SIZE = 64 << 20
both_ways = pytest.mark.parametrize("direct", [True, False], ids=["direct", "cached"])


def run_library_case(case, heap, **options):
    run_case("exhaustion", case, heap, **options)
    assert_clean(heap)


@pytest.mark.parametrize("case", ["full_disk_refuses_objects_and_allows_removal",
                                  "full_disk_refuses_blocks_and_allows_freeing",
                                  "disk_without_inodes_still_takes_packed_objects"])
def test_library_on_a_small_disk(make_disk, case):
    run_library_case(case, make_disk(DISK_SIZE, 64 if "inodes" in case else None) / "data.heap")


def test_library_without_descriptors(heap_path):
    run_library_case("lack_of_descriptors_is_an_error_that_passes", heap_path)


def test_syncs_need_no_descriptor(in_memory):
    run_library_case("lack_of_descriptors_stops_neither_a_checkpoint_nor_a_group",
                     in_memory / "data.heap")


@pytest.mark.unsanitized
def test_library_without_mappings(heap_path):
    run_library_case("lack_of_mappings_is_an_error_that_passes", heap_path)


@pytest.mark.unsanitized
@pytest.mark.long
def test_library_makes_100000_mappable_objects_under_default_limits(in_memory):
    run_library_case("hundred_thousand_mappable_objects_fit_default_limits",
                     in_memory / "data.heap", env={"NVHEAP_DURABILITY": "process"})


def content(path, size):
    return bytes([len(path.name) + int(path.name[-1])]) * size


def make_by_mapping(path, size):
    """Only opening and sizing may fail. A store that found no space would kill the test."""
    with open(path, "x+b", buffering=0) as file:
        file.truncate(size)
        with mmap.mmap(file.fileno(), size) as data:
            data[:] = content(path, size)
            try:
                data.flush()
            except OSError as error:
                raise AssertionError("reserved space could not be written") from error


def make_by_writing(path, size):
    with open(path, "xb") as file:
        file.write(content(path, size))
        file.flush()
        os.fsync(file.fileno())


def make_until_full(mount, make, size):
    """Returns the sizes of the files that were acknowledged, by path."""
    made = {}
    for number in itertools.count():
        path = mount / f"{make.__name__}-{size}-{number}"
        try:
            make(path, size)
        except OSError as error:
            assert error.errno == errno.ENOSPC
            return made
        made[path] = size


def check_and_remove(mount, made):
    for path, size in made.items():
        assert path.read_bytes() == content(path, size)
    await_closed(*mount.path.iterdir())  # or their space would come back only later
    for name in os.listdir(mount):
        os.unlink(mount / name)


@both_ways
def test_full_disk_under_a_mount_is_enospc_until_files_are_removed(make_disk, make_mount, direct):
    disk = make_disk(DISK_SIZE)
    mount = make_mount(disk / "data.heap", direct=direct)
    made = make_until_full(mount, make_by_mapping, 4 << 20)
    assert len(made) >= 8
    made |= make_until_full(mount, make_by_writing, 300_000)
    made |= make_until_full(mount, make_by_mapping, 20_000)
    made |= make_until_full(mount, make_by_writing, 30_000)
    assert os.statvfs(disk).f_bavail < 64

    mount.crash()
    check_and_remove(mount, made)
    make_by_mapping(mount / "again-0", 24 << 20)
    mount.stop()
    assert_clean(mount.heap)


@both_ways
def test_disk_without_inodes_under_a_mount_loses_nothing(make_disk, make_mount, direct):
    disk = make_disk(DISK_SIZE, inodes=64)
    mount = make_mount(disk / "data.heap", direct=direct)
    made = make_until_full(mount, make_by_writing, 100_000)
    assert os.statvfs(disk).f_ffree == 0 and len(made) > 10
    make_by_writing(mount / "packed-0", 100)

    mount.crash()
    check_and_remove(mount, {**made, mount / "packed-0": 100})
    assert len(make_until_full(mount, make_by_writing, 100_000)) == len(made)
    mount.stop()
    assert_clean(mount.heap)


def test_daemon_without_descriptors_refuses_opens_until_files_are_closed(mount):
    resource.prlimit(mount.pid, resource.RLIMIT_NOFILE, (64, 64))
    files = []
    try:
        with pytest.raises(OSError) as refusal:
            while len(files) < 200:
                files.append(open(mount / f"file-{len(files)}", "x+b", buffering=0))
                files[-1].write(b"kept")
        assert refusal.value.errno in (errno.EMFILE, errno.ENFILE)
        assert len(os.listdir(mount)) == len(files) > 20
        for file in files:
            os.fsync(file.fileno())
    finally:
        for file in files:
            file.close()
    await_closed(*mount.path.iterdir())
    for number in range(200):
        make_by_mapping(mount / f"again-{number}", 100)
    mount.remount()
    assert {(mount / f"file-{number}").read_bytes() for number in range(len(files))} == {b"kept"}


@pytest.mark.unsanitized
def test_mount_makes_many_more_files_for_mapping_than_it_has_descriptors(in_memory, make_mount):
    count = int(os.environ.get("NVHEAP_MAPPED_FILES", 3000))
    mount = make_mount(in_memory / "data.heap")
    resource.prlimit(mount.pid, resource.RLIMIT_NOFILE, (1024, 1024))
    for number in range(count):
        make_by_mapping(mount / str(number), 64)
    mount.remount()
    for path in mount.path.iterdir():
        assert path.read_bytes() == content(path, 64)
    mount.stop()
    assert nvheap_json("info", mount.heap)["objects"] == count + 1
    assert_clean(mount.heap)
