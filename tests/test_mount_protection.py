"""Protected ranges through the mount: the ioctls, the commands, fsck, and killed daemons."""
import collections
import concurrent.futures
import ctypes
import errno
import json
import mmap
import os
import random
import struct
import sys
import threading

import pytest

from support import BUILD, PATIENCE, ROOT, assert_clean, fsck, nvheap, nvheap_json, run, wait_until
from support.clients import (CACHED, KEEP_SIZE, MIB, NOBODY, PAGE, PUNCH_HOLE, ZERO_RANGE, Library,
                             as_user, await_closed, checked, fails_with, fallocate, libc, mapped,
                             mapped_and_closed, opened, service)

PROTECT, UNPROTECT, QUERY, WAIT = 0xD0104ED0, 0xD0104ED1, 0xD0284ED2, 0xD0284ED3
NONE, ENFORCED, CHECKED, CHECKED_LIBRARY = range(4)
ALL, MOST = 1, 256
State = collections.namedtuple("State", "level total ranges")
sizes = pytest.mark.parametrize("size", [4 * PAGE, 40 * PAGE], ids=["packed", "mappable"])


def ioctl(fd, command, argument):
    """With an argument this long, fcntl.ioctl would stop the test's other threads."""
    checked(libc.ioctl(fd, ctypes.c_ulong(command),
                       (ctypes.c_char * len(argument)).from_buffer(argument)))


def send(fd, command, *ranges, version=1, flags=0, count=None):
    """Returns the level."""
    batch = bytearray(16 + 16 * MOST)
    struct.pack_into(f"<IIII{2 * len(ranges)}Q", batch, 0, version, flags,
                     len(ranges) if count is None else count, 0, *sum(ranges, ()))
    ioctl(fd, command, batch)
    return struct.unpack_from("<I", batch, 12)[0]


def ask(fd, command=QUERY, inode=0, start=0, timeout_ms=0):
    answer = bytearray(40 + 16 * MOST)
    struct.pack_into("<IIQQI", answer, 0, 1, 0, inode, start, timeout_ms)
    ioctl(fd, command, answer)
    level, total, count = struct.unpack_from("<III", answer, 28)
    return State(level, total, list(struct.iter_unpack("<QQ", answer[40:40 + 16 * count])))


def state(path, command=QUERY, **fields):
    """Asks without opening the file."""
    with opened(path.parent, os.O_RDONLY) as directory:
        return ask(directory, command, path.stat().st_ino, **fields)


def make(path, size, *ranges):
    path.write_bytes(b"a" * size)
    await_closed(path)
    if ranges:
        nvheap("protect", path, *(f"{offset}:{length}" for offset, length in ranges))
    return path


def changed(heap):
    """What fsck reports, as names and offsets."""
    problems = json.loads(fsck("--json", heap, status=4).stdout)["problems"]
    assert {problem["code"] for problem in problems} == {"protected-range"}
    return [(problem["name"], problem.get("offset", 0)) for problem in problems]


@sizes
def test_nothing_changes_a_protected_byte_and_the_rest_stays_writable(mount, size):
    path = make(mount / "f", size, (100, 10), (2 * PAGE, PAGE))
    mount.remount()
    assert state(path) == (ENFORCED, 2, [(100, 10), (2 * PAGE, PAGE)])
    assert os.listxattr(path) == []

    with opened(path, os.O_WRONLY) as fd:
        assert service(path) == CACHED
        with fails_with(errno.EPERM):
            os.pwrite(fd, b"b" * 30, 90)
        assert os.pwrite(fd, b"c" + b"a" * PAGE + b"c", 2 * PAGE - 1) == PAGE + 2
        with fails_with(errno.EPERM):
            os.ftruncate(fd, 3 * PAGE - 1)
        for mode in PUNCH_HOLE | KEEP_SIZE, ZERO_RANGE:
            with fails_with(errno.EPERM):
                fallocate(fd, mode, 0, 101)
        fallocate(fd, PUNCH_HOLE | KEEP_SIZE, 0, 10)
        fallocate(fd, 0, 0, size + PAGE)
        os.ftruncate(fd, 3 * PAGE + 1)
    with fails_with(errno.EPERM):
        path.write_bytes(b"")

    expected = (bytes(10) + b"a" * 80 + b"b" * 10 + b"a" * 10 + b"b" * 10
                ).ljust(2 * PAGE - 1, b"a") + b"c" + b"a" * PAGE + b"c"
    assert path.read_bytes() == expected
    mount.remount()
    assert path.read_bytes() == expected
    assert_clean(mount.heap)

    nvheap("unprotect", path, "100:10")
    assert nvheap("protect", path).stdout == f"{2 * PAGE}:{PAGE} enforced\n"
    nvheap("unprotect", path)
    assert state(path) == (NONE, 0, [])
    path.write_bytes(b"free")


@pytest.mark.threaded
@pytest.mark.parametrize("fixed", [False, True], ids=["plain", "known to the library"])
def test_write_back_is_refused_and_the_old_bytes_return(mount, fixed):
    path = make(mount / "f", 40 * PAGE, (PAGE + 8, 8))
    if fixed:
        with Library(mount.heap) as library:
            library.do("lookup", "f")
    with mapped(path) as data:
        data[PAGE] = ord("b")
        data.flush()
        for at in PAGE + 7, PAGE + 8, PAGE + 100, 2 * PAGE:
            data[at] = ord("c")
        with fails_with(errno.EPERM):
            data.flush()
        wait_until(lambda: data[PAGE + 8] == ord("a"), "the protected byte to return")
        data.flush()
    mount.remount()
    data = path.read_bytes()
    assert {at for at, byte in enumerate(data) if byte != ord("a")} == {
        PAGE, PAGE + 7, PAGE + 100, 2 * PAGE}
    assert_clean(mount.heap)


def test_dirty_pages_are_in_before_their_range_is_protected(make_mount):
    mount = make_mount(direct=False)
    with opened(make(mount / "f", MIB)) as fd, mmap.mmap(fd, 0) as data:
        data[5000:5005] = b"dirty"
        assert send(fd, PROTECT, (5000, 5)) == ENFORCED
        data.flush()
    mount.crash()
    assert (mount / "f").read_bytes()[5000:5005] == b"dirty"
    assert_clean(mount.heap)


@pytest.mark.threaded
def test_level_is_checked_until_the_last_direct_user_has_gone(make_mount):
    path = make(make_mount() / "f", MIB)
    with concurrent.futures.ThreadPoolExecutor() as pool:
        with mapped_and_closed(path) as (data, _):
            with opened(path) as fd:
                assert send(fd, PROTECT, (PAGE, 10), (3 * PAGE, 10)) == CHECKED
                with fails_with(errno.EDEADLK):
                    ask(fd, WAIT)
                with fails_with(errno.EPERM):
                    os.ftruncate(fd, 0)
            waiter = pool.submit(state, path, WAIT, timeout_ms=PATIENCE * 1000)
            with fails_with(errno.ETIMEDOUT):
                state(path, WAIT, timeout_ms=30)
            assert "mapped directly" in nvheap("protect", path, "0:1", status=1).stderr
            data[3 * PAGE + 9] = b"x"
            assert path.read_bytes()[3 * PAGE + 9] == ord("x") and not waiter.done()
        assert waiter.result().level == ENFORCED

    with opened(path) as fd:
        with fails_with(errno.EPERM):
            os.pwrite(fd, b"y", 0)
        heap = path.parent.with_name("data.heap")
        assert changed(heap) == [("f", 3 * PAGE)]
        send(fd, PROTECT, (3 * PAGE - 5, 30))
        send(fd, UNPROTECT, (3 * PAGE - 5, 1))
        assert changed(heap) == [("f", 3 * PAGE - 4)], "altering a range hid the change"
        send(fd, UNPROTECT, (2 * PAGE, 2 * PAGE))
        assert_clean(heap)


def test_a_reopen_straight_after_the_callers_close_is_enforced(make_mount):
    mount = make_mount()
    for number in range(10):
        with opened(make(mount / str(number), 20 * PAGE)) as fd:
            assert send(fd, PROTECT, (0, 1)) == CHECKED
        with opened(mount / str(number)) as fd, fails_with(errno.EPERM):
            os.pwrite(fd, b"b", 0)


@sizes
def test_library_users_lower_the_level_and_fsck_reports_their_stores(mount, size):
    path = make(mount / "f", size, (64, 64))
    with Library(mount.heap) as library:
        library.do("lookup", "f")
        assert state(path).level == CHECKED_LIBRARY
        library.store(128, b"beside")
        assert_clean(mount.heap)
        library.store(127, b"!")
        library.kill()
    assert state(path, WAIT, timeout_ms=PATIENCE * 1000).level == ENFORCED
    mount.stop()
    assert changed(mount.heap) == [("f", 64)]
    assert "protected range" in fsck("-y", mount.heap, status=4).stdout
    assert changed(mount.heap) == [("f", 64)]


def test_an_atomic_object_commits_nothing_after_a_refusal(make_mount):
    mount = make_mount()
    path = make(mount / "f", 4 * PAGE)
    os.setxattr(path, "user.nvheap.atomic", b"1")
    with opened(path) as fd, mmap.mmap(fd, 0) as data:
        data[0] = ord("b")
        with fails_with(errno.EBUSY):
            send(fd, PROTECT, (0, 8))
        data.flush()
        assert send(fd, PROTECT, (0, 8)) == ENFORCED
        with fails_with(errno.EPERM):
            os.ftruncate(fd, 4)
        data[8] = ord("b")
        data.flush()
        data[7] = data[9] = data[2 * PAGE] = ord("c")
        for _ in range(2):
            with fails_with(errno.EPERM):
                data.flush()
    mount.remount()
    assert path.read_bytes() == b"baaaaaaab".ljust(4 * PAGE, b"a")
    assert_clean(mount.heap)


def test_the_table_is_stored_as_the_format_says(make_mount):
    mount = make_mount()
    make(mount / "f", PAGE, (300, 7), (20, 5))
    mount.stop()
    stored = (mount.heap / "chunks").read_bytes().partition(b"nvheap.protection")[2]
    assert struct.unpack_from("<QQ8xQQ", stored) == (20, 5, 300, 7)


def test_fsck_reports_a_backing_file_changed_behind_the_heap(mount):
    place = nvheap_json("stat", make(mount / "f", MIB, (0, MIB)))
    mount.stop()
    assert_clean(mount.heap)
    with open(mount.heap / place["data_file"], "r+b") as file:
        os.pwrite(file.fileno(), b"b", MIB - 1)
    assert changed(mount.heap) == [("f", 0)]


def test_a_bad_batch_gets_its_errno_and_changes_nothing(make_mount):
    mount = make_mount(options=["allow_other"])
    path = make(mount / "f", PAGE, (0, 8))
    path.chmod(0o666)
    good = (0, 16)
    for command in PROTECT, UNPROTECT:
        with opened(path) as fd:
            for bad in (PAGE, 1), (1, PAGE), (5, 0), (2 ** 64 - 1, 2), (1, 2 ** 64 - 1):
                with fails_with(errno.EINVAL):
                    send(fd, command, good, bad)
            for fields in {"count": 0}, {"count": MOST + 1}, {"flags": 2}, {"flags": ALL}:
                with fails_with(errno.EINVAL):
                    send(fd, command, good, **fields)
            with fails_with(errno.EPROTONOSUPPORT):
                send(fd, command, good, version=2)
            with as_user(NOBODY), fails_with(errno.EPERM):
                send(fd, command, good)
        with opened(path, os.O_RDONLY) as fd, fails_with(errno.EBADF):
            send(fd, command, good)
        with opened(mount.path, os.O_RDONLY) as fd, fails_with(errno.EISDIR):
            send(fd, command, good)
    with as_user(NOBODY), fails_with(errno.EPERM):
        state(path)
    with opened(mount.path, os.O_RDONLY) as fd, fails_with(errno.ESTALE):
        ask(fd, inode=12345)
    assert state(path).ranges == [(0, 8)]

    os.chown(path, NOBODY, NOBODY)
    with as_user(NOBODY), opened(path) as fd:
        assert send(fd, UNPROTECT, flags=ALL) == NONE


def test_a_full_table_refuses_more_and_is_listed_whole(make_mount):
    path = make(make_mount(direct=False) / "f", 2 * PAGE)
    ranges = [(2 * number, 1) for number in range(2730)]
    with opened(path) as fd:
        for first in range(0, len(ranges), MOST):
            send(fd, PROTECT, *ranges[first:first + MOST])
        with fails_with(errno.E2BIG):
            send(fd, PROTECT, (8000, 1))
    assert nvheap("protect", path).stdout.split()[::2] == [f"{at}:1" for at, _ in ranges]
    nvheap("protect", path, "0:8K")
    assert state(path).ranges == [(0, 2 * PAGE)]


def test_commands_say_what_is_wrong(make_mount, tmp_path):
    mount = make_mount()
    path = make(mount / "f", 100)
    for text in "5", "5:", "5:0", "-1:5", "1:2:3":
        assert "invalid range" in nvheap("protect", "--", path, text, status=2).stderr
    assert "has 100 bytes" in nvheap("protect", path, "0:1", "1:100", status=1).stderr
    assert "not a regular file" in nvheap("protect", mount, "0:1", status=1).stderr
    assert "No such file" in nvheap("unprotect", mount / "absent", status=1).stderr
    (tmp_path / "f").write_text("outside")
    assert "not in an nvheap mount" in nvheap("protect", tmp_path / "f", "0:1", status=1).stderr
    assert nvheap("protect", path).stdout == ""


def stretches(flags):
    edges = [at for at, pair in enumerate(zip(b"\0" + flags, flags + b"\0")) if pair[0] != pair[1]]
    return [(start, end - start) for start, end in zip(edges[::2], edges[1::2])]


class Model:
    """Random batches and writes, with what the file must hold before and after each."""

    def __init__(self, seed, size):
        self.random = random.Random(seed)
        self.data, self.flags = bytearray(b"a" * size), bytearray(size)
        self.before, self.steps = bytes(self.flags), 0

    def pick(self):
        offset = self.random.randrange(len(self.data))
        return offset, self.random.randint(1, min(3000, len(self.data) - offset))

    def step(self, fd):
        if self.random.random() < 0.5:
            protect = self.random.random() < 0.5
            batch = [self.pick() for _ in range(self.random.randint(1, 4))]
            for offset, length in batch:
                self.flags[offset:offset + length] = bytes([protect]) * length
            send(fd, PROTECT if protect else UNPROTECT, *batch)
            self.before = bytes(self.flags)
            assert ask(fd).ranges == stretches(self.before)
        else:
            (offset, length), byte, refused = self.pick(), self.random.choice(b"abc"), False
            for at in range(offset, offset + length):
                if self.flags[at]:
                    refused |= self.data[at] != byte
                else:
                    self.data[at] = byte
            # A write that fails ends with the request in which it did, so each page has its own.
            errors = []
            for page in range(offset - offset % PAGE, offset + length, PAGE):
                start, end = max(page, offset), min(page + PAGE, offset + length)
                try:
                    os.pwrite(fd, bytes([byte]) * (end - start), start)
                except PermissionError as error:
                    errors.append(error)
            assert bool(errors) == refused
        self.steps += 1


@sizes
def test_kills_leave_whole_batches_and_protected_bytes_as_they_were(make_mount, size):
    mount = make_mount(direct=False)
    path, model = make(mount / "f", size), Model(size, size)
    for _ in range(3):
        killer = threading.Timer(model.random.random() * 0.03, mount.kill)
        with fails_with(errno.ENOTCONN, errno.ECONNABORTED, errno.EIO), opened(path) as fd:
            for _ in range(12):
                model.step(fd)
            killer.start()
            while True:
                model.step(fd)
        killer.join()
        assert_clean(mount.heap)
        mount.start()

        ranges, data = state(path).ranges, path.read_bytes()
        assert ranges in (stretches(model.before), stretches(bytes(model.flags)))
        if ranges != stretches(bytes(model.flags)):
            model.flags = bytearray(model.before)
        assert all(data[at:at + length] == model.data[at:at + length] for at, length in ranges)
        model.data, model.before = bytearray(data), bytes(model.flags)


def test_examples_run(mount, tmp_path):
    output = run(sys.executable, ROOT / "examples/protect.py", mount / "f").stdout
    assert output == "refused: Operation not permitted\nheader: b'version 1'; body: b'free'\n"
    env = {"ASAN_OPTIONS": "handle_segv=0"}
    result = run(BUILD / "examples/protect", tmp_path / "other.heap", env=env)
    assert result.stdout == "balance 1\n"
    run(BUILD / "examples/protect", tmp_path / "other.heap", "stray", env=env, status=-11,
        cwd=tmp_path)
    assert run(BUILD / "examples/protect", tmp_path / "other.heap").stdout == "balance 3\n"
