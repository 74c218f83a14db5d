"""Cache line counters through the ioctls of a mount."""
import contextlib
import errno
import fcntl
import mmap
import os
import signal
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from support import (BUILD, PATIENCE, ROOT, assert_clean, nvheap, nvheap_json, program, run,
                     wait_until)
from test_mount_protection import PROTECT, send

GROUP, WAIT, POLL = 0xC1284EE0, 0x40084EE1, 0x40084EE2
STORE, COUNTERS, PAGE, SIZE = 1, 8192, 4096, 1 << 20
WORD = struct.Struct("=Q")

pytestmark = pytest.mark.threaded


def submit(fd, ranges=(), store=None, flags=None, count=None, version=0, unused=0):
    flags = (STORE if store else 0) if flags is None else flags
    head = struct.pack("=QIIQQ", 0, flags, len(ranges) if count is None else count,
                       *(store or (0, 0)))
    body = b"".join(struct.pack("=QQ", *each) for each in ranges).ljust(256, b"\0")
    group = bytearray(head + body + struct.pack("=II", version, unused))
    fcntl.ioctl(fd, GROUP, group)
    assert group[8:] == head[8:] + body + struct.pack("=II", version, unused)
    return WORD.unpack_from(group)[0]


def poll(fd, counter):
    return fcntl.ioctl(fd, POLL, bytearray(WORD.pack(counter)))


def wait(fd, counter):
    assert fcntl.ioctl(fd, WAIT, bytearray(WORD.pack(counter))) == 0


def word(data, offset=0):
    return WORD.unpack_from(data, offset)[0]


def errno_of(call, *arguments, **options):
    with pytest.raises(OSError) as caught:
        call(*arguments, **options)
    return caught.value.errno


def errno_or_count(fd, counter):
    try:
        return poll(fd, counter)
    except OSError as error:
        return -error.errno


@contextlib.contextmanager
def mapped(path, size=SIZE):
    with open(path, "r+b" if path.exists() else "w+b", buffering=0) as file:
        file.truncate(size)
        with mmap.mmap(file.fileno(), size) as data:
            yield file.fileno(), data


def in_heap(mount, name, place=None):
    """What the heap holds of a file, which a cached mapping may be ahead of."""
    place = place or nvheap_json("stat", mount.heap, name)
    with open(mount.heap / place["data_file"], "rb") as file:
        return os.pread(file.fileno(), place["size"], place["data_offset"])


@pytest.fixture(params=["direct", "cached"])
def gated(request, make_mount, tmp_path):
    """A mount that can be stalled."""
    return make_mount(direct=request.param == "direct", tool=program("counters_daemon"),
                      env={"NVHEAP_TEST_GATE": str(tmp_path / "gate")})


@contextlib.contextmanager
def stalled(mount):
    """Holds up the daemon's background writer at its next sync."""
    with open(mount.env["NVHEAP_TEST_GATE"], "a") as gate:
        fcntl.flock(gate, fcntl.LOCK_EX)
        try:
            yield
        finally:
            fcntl.flock(gate, fcntl.LOCK_UN)


def test_a_store_follows_its_ranges_and_shows_in_every_mapping(mount):
    with mapped(mount / "file") as (fd, data), mapped(mount / "file") as (_, other):
        assert word(other) == 0
        # Not later, for a child process would close the file, and so write its pages back.
        place = nvheap_json("stat", mount.heap, "file")
        ranges = [(PAGE * n + 4000, 200) for n in range(31, 0, -2)]
        for offset, length in ranges:
            data[offset:offset + length] = os.urandom(length)
        counter = submit(fd, ranges, (0, 77), version=1)
        assert counter != 0
        wait(fd, counter)
        assert (poll(fd, counter), word(data), word(other)) == (0, 77, 77)
        assert in_heap(mount, "file", place) == data[:]


@pytest.mark.parametrize("shared_with_library", [False, True])
def test_a_page_that_is_kept_dirty_never_undoes_a_store(mount, shared_with_library):
    if shared_with_library:
        run(BUILD / "examples/journal", mount.heap)
    scribble = ("import mmap, os, sys\n"
                "data = mmap.mmap(os.open(sys.argv[1], os.O_RDWR), 4096)\n"
                "while True: data[100] ^= 1")
    with mapped(mount / "journal") as (fd, data):
        with subprocess.Popen([sys.executable, "-c", scribble, mount / "journal"]) as scribbler:
            try:
                wait_until(lambda: data[100], "the scribbler")
                for value in range(1, 60):
                    wait(fd, submit(fd, [(64, 64)], (0, value)))
                    assert word(data) == value
            finally:
                scribbler.kill()
        data.flush()
    assert word(in_heap(mount, "journal")) == 59


@pytest.mark.parametrize("packed", [False, True])
def test_scattered_stores_are_made_in_order(gated, packed):
    mount = gated
    (mount / "file").write_bytes(bytes(PAGE if packed else SIZE))
    with open(mount / "file", "rb"), mapped(mount / "file", PAGE) as (fd, data):
        expected = {}
        with contextlib.nullcontext() if packed else stalled(mount):
            for value in range(1, 60):
                expected[offset := value * 1000 % PAGE // 512 * 512] = value
                counter = submit(fd, store=(offset, value))
        wait(fd, counter)
        assert {offset: word(data, offset) for offset in expected} == expected
        assert in_heap(mount, "file") == data[:]
        assert (nvheap_json("stat", mount.heap, "file")["data_file"] == "chunks") == packed


def test_a_bad_group_is_refused_and_none_of_it_is_applied(mount):
    good, top = [(0, 64)], 2 ** 64
    with mapped(mount / "file") as (fd, data), open(mount / "file", "rb") as reader:
        for wrong in [dict(ranges=good + [(SIZE - 8, 9)]), dict(ranges=good + [(SIZE + 1, 0)]),
                      dict(ranges=good + [(8, top - 4)]), dict(count=17), dict(flags=3),
                      dict(flags=0), dict(unused=1), dict(store=(4, 1)), dict(store=(SIZE, 1)),
                      dict(store=(top - 8, 1))]:
            assert errno_of(submit, fd, **{"store": (0, 1), **wrong}) == errno.EINVAL, wrong
        assert errno_of(submit, fd, good, (0, 1), version=2) == errno.EPROTONOSUPPORT
        assert errno_of(submit, reader, good, (0, 1)) == errno.EBADF
        directory = os.open(mount, os.O_RDONLY)
        refusals = errno_of(submit, directory), errno_of(wait, directory, 0)
        os.close(directory)
        assert refusals == (errno.EISDIR, errno.EISDIR)

        wait(fd, submit(fd, [(0, SIZE), (SIZE, 0)], (SIZE - 8, 0)))
        assert data[:] == bytes(SIZE)


def test_stale_and_foreign_counters_are_refused(make_mount):
    mount = make_mount()
    with mapped(mount / "file") as (fd, _), mapped(mount / "file") as (other, _):
        counter = submit(fd)
        assert errno_of(poll, other, counter) == errno.ESTALE
        submit(other)
        for wrong in (counter - 1, counter + 1, 1, 2 ** 64 - 1):
            assert errno_of(poll, fd, wrong) == errno_of(wait, fd, wrong) == errno.ESTALE
        assert errno_of(wait, other, counter) == errno.ESTALE
        wait(fd, counter)
        wait(fd, 0)
        assert poll(fd, counter) == poll(fd, 0) == 0
    mount.remount()
    with mapped(mount / "file") as (fd, _):
        submit(fd)
        assert errno_of(wait, fd, counter) == errno.ESTALE


def test_waiters_starve_nobody_and_the_last_group_writes_through(gated):
    mount = gated
    with mapped(mount / "file") as (fd, data), ThreadPoolExecutor(40) as pool:
        with stalled(mount):
            counters = [submit(fd, store=(0, n)) for n in range(1, COUNTERS + 1)]
            assert all(counters)
            waiters = [pool.submit(wait, fd, counter) for counter in counters[-30:]]
            extra = pool.submit(submit, fd, store=(0, COUNTERS + 1))
            wait_until(lambda: errno_or_count(fd, counters[-1] + 1) > 0, "the extra group")
            assert os.statvfs(mount).f_blocks and poll(fd, counters[9]) == 10
            assert not any(each.done() for each in waiters + [extra])
        assert extra.result() == 0 and word(data) == COUNTERS + 1
        assert [each.result() for each in waiters] == [None] * 30


def test_the_groups_of_a_dead_client_finish_and_free_their_counters(gated):
    mount = gated
    with mapped(mount / "file") as (fd, data):
        with stalled(mount):
            child = os.fork()
            if not child:
                try:
                    own = os.open(mount / "file", os.O_RDWR)
                    for value in range(1, COUNTERS + 1):
                        submit(own, store=(0, value))
                finally:
                    os.kill(os.getpid(), signal.SIGKILL)
            os.waitpid(child, 0)
        wait(fd, submit(fd))
        assert word(data) == COUNTERS and submit(fd) != 0
    nvheap("seal", mount / "file")  # which a handle left open would prevent


def test_a_store_that_was_cut_off_fails_its_group_and_the_later_ones(gated):
    with mapped(gated / "file") as (fd, data), mapped(gated / "file") as (other, _):
        os.ftruncate(fd, 2 * SIZE)
        with stalled(gated):
            counters = [submit(fd, store=(offset, 5)) for offset in (0, 8, SIZE, 16)]
            unrelated = submit(other, store=(24, 6))
            os.ftruncate(fd, SIZE)
        wait(other, unrelated)
        assert [errno_or_count(fd, each) for each in counters] == [0, 0] + [-errno.EINVAL] * 2
        assert struct.unpack_from("=4Q", data) == (5, 5, 0, 6) and os.fstat(fd).st_size == SIZE


def test_a_store_changes_no_protected_word_and_no_atomic_object(gated):
    offsets = range(0, 20 * PAGE, PAGE)
    with mapped(gated / "file") as (fd, data):
        send(fd, PROTECT, (100, 1))
        assert errno_of(submit, fd, store=(96, 1)) == errno.EPERM
        with stalled(gated):
            counters = [submit(fd, store=(offset, 1)) for offset in offsets]
            send(fd, PROTECT, (offsets[15], 8))
        assert errno_of(wait, fd, counters[-1]) == errno.EPERM
        assert [errno_or_count(fd, each) for each in counters] == [0] * 15 + [-errno.EPERM] * 5
        assert [word(data, offset) for offset in offsets] == [1] * 15 + [0] * 5

    nvheap("create", "--atomic", gated / "atomic", SIZE)
    with mapped(gated / "atomic") as (fd, _):
        assert errno_of(submit, fd, [(0, 8)]) == errno.EOPNOTSUPP


@pytest.mark.parametrize("how", ["umount", "SIGTERM"])
def test_stopping_the_mount_finishes_the_groups(mount, how):
    closing_fails = contextlib.suppress(OSError) if how == "SIGTERM" else contextlib.nullcontext()
    with closing_fails, mapped(mount / "file") as (fd, data):
        for value in range(1, 200):
            data[value * PAGE] = value
            submit(fd, [(value * PAGE, 1)], (0, value))
        if how == "SIGTERM":
            mount.daemon.terminate()
            assert mount.daemon.wait(PATIENCE) == 0
            mount.daemon = None
    if how == "umount":
        mount.stop()
    stored = in_heap(mount, "file")
    assert word(stored) == 199 and list(stored[PAGE:200 * PAGE:PAGE]) == list(range(1, 200))
    assert_clean(mount.heap)


def test_data_that_could_not_be_written_back_is_never_published(make_disk, make_mount):
    disk = make_disk(48 << 20)
    mount = make_mount(disk / "data.heap", direct=False, options=["sparse"])
    with contextlib.suppress(OSError), mapped(mount / "file") as (fd, data):
        wait(fd, good := submit(fd, store=(0, 1)))
        run("dd", "if=/dev/zero", f"of={disk / 'filler'}", "bs=4k", status=1)
        data[PAGE:] = b"x" * (SIZE - PAGE)
        bad = submit(fd, [(PAGE, SIZE - PAGE)], (0, 2))
        outcome = (errno_of(wait, fd, bad), errno_of(poll, fd, bad), errno_of(submit, fd),
                   poll(fd, good), word(data))
        (disk / "filler").unlink()
    assert outcome == (errno.EIO, errno.EIO, errno.EIO, 0, 1)
    with mapped(mount / "file") as (fd, data):
        wait(fd, submit(fd, store=(0, 3)))
        assert word(data) == 3


def test_the_examples_share_one_journal(mount):
    in_c, in_python = BUILD / "examples/journal", ROOT / "examples/journal.py"
    assert run(in_c, mount.heap, "one", "two").stdout == "one\ntwo\n"
    assert run(sys.executable, in_python, mount / "journal", "3", "4").stdout == "one\ntwo\n3\n4\n"
    assert run(in_c, mount.heap).stdout == "one\ntwo\n3\n4\n"
