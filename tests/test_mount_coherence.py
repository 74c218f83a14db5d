"""The library and the mount, used at once, see each other's names and lose none of the stores."""
import errno
import mmap
import os
import select
import subprocess
import sys
import time

import pytest

from support import PATIENCE, assert_clean, disk_usage, wait_until
from support.clients import (KEEP_SIZE, KIB, MAPPABLE, MIB, PACKED, PAGE, PUNCH_HOLE, Library,
                             fails_with, fallocate, mapped, opened)
from support.daemon import descriptors, is_invalidating

homes = pytest.mark.parametrize("home", [PACKED, MAPPABLE], ids=["packed", "mappable"])


@pytest.fixture
def library(mount):
    with Library(mount.heap) as process:
        yield process


@pytest.mark.threaded
def test_names_come_and_go_at_once(mount, library):
    for size in 100, 200:
        assert not (mount / "d/object").exists()
        library.do("create", "d/object", size, 0)
        assert (os.listdir(mount / "d"), (mount / "d/object").stat().st_size) == (["object"], size)
        library.do("remove", "d/object")
    library.do("remove", "d")
    assert not (mount / "d").exists()

    (mount / "file").write_text("from the mount")
    os.link(mount / "file", mount / "alias")
    library.do("remove", "alias")
    assert not (mount / "alias").exists() and (mount / "file").stat().st_nlink == 1
    library.do("lookup", "file")
    assert library.load(0, 14) == b"from the mount"
    os.unlink(mount / "file")
    assert library.load(0, 14) == b"from the mount"
    library.send("lookup", "file")
    assert library.receive() == str(-errno.ENOENT)


@pytest.mark.parametrize("size", [100, MIB])
def test_next_open_sees_what_the_library_changed(mount, library, size):
    (mount / "f").write_bytes(b"a" * size)
    with open(mount / "f", "rb") as earlier:
        assert earlier.read(3) == b"aaa"
        library.do("lookup", "f")
        for letter in b"b", b"c":
            library.store(1, letter)
            assert (mount / "f").read_bytes()[:3] == b"a" + letter + b"a"
    library.store(1, b"d")
    assert (mount / "f").read_bytes()[:3] == b"ada"


def test_direct_mapping_and_library_see_each_other_at_once(make_mount):
    mount = make_mount()
    with Library(mount.heap) as library:
        library.do("create", "f", MIB, MAPPABLE)
        with mapped(mount / "f") as mapping:
            mapping[:5] = b"mount"
            library.store(5, b"library")
            assert mapping[:12] == library.load(0, 12) == b"mountlibrary"


@homes
@pytest.mark.threaded
def test_stores_to_one_page_are_merged_at_msync_and_close(mount, library, home):
    library.do("create", "f", 3 * PAGE - 5, home)
    library.store(0, b"........")
    with mapped(mount / "f") as mapping:
        mapping[0:1], mapping[2:3], mapping[-1:] = b"m", b"m", b"m"
        library.store(1, b"L")
        library.store(3 * PAGE - 7, b"L")
        mapping.flush()
        assert mapping[:4] == library.load(0, 4) == b"mLm."
        assert mapping[-2:] == library.load(3 * PAGE - 7, 2) == b"Lm"
        mapping[3:4] = b"m"
        library.store(0, b"L")
    assert library.load(0, 5) == b"LLmm."


@pytest.mark.threaded
@pytest.mark.parametrize("size", [PAGE, MIB])
def test_mapping_made_before_the_library_came_is_merged_too(mount, library, size):
    (mount / "f").write_bytes(b"." * size)
    with open(mount / "f", "rb"), mapped(mount / "f") as mapping:
        mapping[0:1] = b"m"
        library.do("lookup", "f")
        assert library.load(0, 2) == b"m."
        mapping[2:3] = b"m"
        library.store(0, b"LL")
        mapping.flush()
        assert mapping[:4] == library.load(0, 4) == b"LLm."


@homes
def test_write_is_applied_even_if_the_cache_held_those_bytes(mount, library, home):
    library.do("create", "f", PAGE, home)
    with opened(mount / "f") as fd, mmap.mmap(fd, 0) as mapping:
        assert mapping[:2] == b"\0\0"
        library.store(0, b"LL")
        os.pwrite(fd, b"\0w", 0)
        assert library.load(0, 2) == b"\0w"

        library.store(1, b"L")  # the page's write-back must not repeat the write
        mapping[2:3] = b"m"
        mapping.flush()
        assert library.load(0, 3) == b"\0Lm"


@homes
def test_io_that_bypasses_the_cache_does_not_upset_the_merge(mount, library, home):
    library.do("create", "f", PAGE, home)
    with opened(mount / "f", os.O_RDWR | os.O_DIRECT) as fd, mmap.mmap(fd, 0) as mapping, \
            mmap.mmap(-1, PAGE) as aligned:
        assert mapping[0] == 0
        library.store(0, b"L")
        os.preadv(fd, [aligned], 0)
        assert aligned[:1] == b"L"
        mapping[1:2] = b"m"
        mapping.flush()
        assert library.load(0, 2) == b"Lm"


@homes
def test_store_after_a_punched_hole_is_not_mistaken_for_the_old_bytes(mount, library, home):
    library.do("create", "f", PAGE, home)
    library.store(0, b"same")
    with opened(mount / "f") as fd, mmap.mmap(fd, 0) as mapping:
        assert mapping[:4] == b"same"
        fallocate(fd, PUNCH_HOLE | KEEP_SIZE, 0, 2)
        assert library.load(0, 4) == b"\0\0me"
        mapping[:2] = b"sa"
        mapping.flush()
        assert library.load(0, 4) == b"same"


@homes
@pytest.mark.threaded
def test_no_store_is_lost_while_both_sides_count_in_neighbouring_bytes(mount, library, home):
    size, stride, rounds, turns = 16 * KIB, 256, 250, 0
    library.do("create", "f", size, home)
    with mapped(mount / "f") as mapping:
        library.send("count", 1, stride, rounds)
        while not select.select([library.process.stdout], [], [], 0)[0]:
            turns += 1
            for offset in range(0, size, stride):
                mapping[offset] = mapping[offset + 2] = (mapping[offset] + 1) % 256
            mapping.flush()
        assert library.receive() == "0"
    assert library.load(0, size) == bytes([turns % 256, rounds, turns % 256]).ljust(
        stride, b"\0") * (size // stride)


@pytest.mark.unsanitized
def test_twins_of_a_large_object_do_not_stay_in_memory(make_mount):
    mount, size = make_mount(direct=False), 64 * MIB
    (mount / "f").write_bytes(b"." * size)
    with Library(mount.heap) as library, mapped(mount / "f") as mapping:
        library.do("lookup", "f")
        assert mapping[::PAGE] == b"." * (size // PAGE)
        in_memory = sum(found.st_blocks for target, found in descriptors(mount.pid)
                        if "memfd" in target)
        assert 0 < in_memory * 512 <= 9 * MIB
        for offset in 0, size - 2:
            mapping[offset] = ord("m")
            library.store(offset + 1, b"L")
        mapping.flush()
        assert library.load(0, 2) == library.load(size - 2, 2) == b"mL"


@homes
def test_object_that_the_library_has_used_keeps_its_size(mount, library, home):
    library.do("create", "f", 1000, home)
    library.store(0, b"kept")
    for attempt in lambda: os.truncate(mount / "f", 2000), lambda: (mount / "f").write_text(""):
        with fails_with(errno.EBUSY):
            attempt()
    assert (mount / "f").read_bytes() == b"kept" + bytes(996)


def test_space_of_a_removed_object_returns_when_its_last_user_dies(make_mount):
    mount = make_mount()
    with Library(mount.heap) as library:
        library.do("create", "f", 128 * MIB, 0)
        library.store(0, b"alive")
        os.unlink(mount / "f")
        time.sleep(0.6)  # the daemon goes idle
        assert library.load(0, 5) == b"alive" and disk_usage(mount.heap) > 128 * MIB
        library.kill()
    wait_until(lambda: disk_usage(mount.heap) < 32 * MIB, "the space")


STORE_AND_SYNC = """
import mmap, sys, threading
file = open(sys.argv[1], "r+b")
mapping = mmap.mmap(file.fileno(), 0)
print(flush=True)
while True:
    mapping[::4096] = bytes([mapping[0] ^ 1]) * (len(mapping) // 4096)
    if sys.argv[2] == "0":
        mapping.flush(0, 4096)
"""


def test_daemon_that_is_killed_while_invalidating_dies_and_frees_its_clients(make_mount, heap_path):
    with Library(heap_path) as library:
        library.do("create", "f", 4 * MIB, 0)
    mount = make_mount(direct=False)
    for _ in range(4):
        clients = [subprocess.Popen([sys.executable, "-c", STORE_AND_SYNC, mount / "f", str(role)],
                                    stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
                   for role in range(2)]
        try:
            for client in clients:
                client.stdout.readline()
            wait_until(lambda: is_invalidating(mount.pid), "an invalidation")
            mount.kill()
        except BaseException:
            mount.close(failed=True)  # only a forced unmount ends the hang
            raise
        finally:
            for client in clients:
                client.kill()
        for client in clients:
            client.communicate(timeout=PATIENCE)
        mount.start()
    mount.stop()
    assert_clean(heap_path)
