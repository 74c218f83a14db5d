"""Atomic objects through a real mount: commits, rollbacks, the one writer, and copying tools."""
import contextlib
import ctypes
import errno
import fcntl
import mmap
import os
import random
import shutil
import signal
import struct
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from support import (BUILD, MODES, PATIENCE, ROOT, assert_clean, c_cases, disk_usage, nvheap,
                     nvheap_json, run, run_case, wait_until)
from support.clients import MIB, PAGE, await_closed, libc, mapped, mapped_and_closed, opened
from support.daemon import is_invalidating, wait_asleep
from support.mount import MNT_DETACH, MNT_FORCE

ATTRIBUTE = "user.nvheap.atomic"
COMMIT, COMMIT_NAME, WRITTEN = 0x40084EF0, 0x41084EF1, 1
INSPECTING = os.O_RDONLY | os.O_NONBLOCK


@pytest.fixture
def mount(make_mount):
    """An atomic object is served cached either way, and direct mappings are what can go wrong."""
    return make_mount()


def create(mount, size, name="object"):
    nvheap("create", "--atomic", mount / name, size)
    return mount / name


def error_of(call, *arguments):
    with pytest.raises(OSError) as caught:
        call(*arguments)
    return caught.value.errno


def commit(file, version=1, flags=0):
    fcntl.ioctl(file, COMMIT, struct.pack("II", version, flags))


def abandon(path, size=None):
    """Stores to every page through a mapping, and closes it with no commit."""
    with open(path, "r+b") as file:
        if size:
            file.truncate(size)
        with mmap.mmap(file.fileno(), 0) as mapping:
            mapping[:] = b"x" * len(mapping)


def assert_atomic_with(path, contents):
    assert os.getxattr(path, ATTRIBUTE) == b"1"
    assert path.read_bytes() == contents
    abandon(path)
    assert path.read_bytes() == contents


def daemon_figure(mount, file, name):
    lines = Path(f"/proc/{mount.pid}/{file}").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(name + ":"))


@pytest.mark.parametrize("case", c_cases("atomic"))
@pytest.mark.parametrize("mode", MODES)
def test_table(case, mode, in_memory):
    run_case("atomic", case, in_memory / "data.heap", env={"NVHEAP_DURABILITY": mode})


@pytest.mark.threaded
@pytest.mark.parametrize("size", [5000, MIB])
def test_closing_a_mapping_rolls_back_to_the_last_msync(mount, size):
    path = create(mount, size)
    assert nvheap_json("stat", mount, "object")["atomic"]
    with open(path, "rb") as reader, mmap.mmap(reader.fileno(), 0, prot=mmap.PROT_READ) as seen:
        with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
            mapping[:] = b"a" * size
            mapping.flush()
            mapping[:] = b"b" * size
            os.fsync(reader.fileno())
            os.close(os.dup(file.fileno()))
            assert seen[:] == mapping[:]
        assert path.read_bytes() == b"a" * size
        wait_until(lambda: seen[:] == b"a" * size, "the reader's mapping to follow")
    assert mount.log().count("rolled back") == 1


@pytest.mark.parametrize("size", [10, 8 * MIB])
def test_rollback_restores_the_size_and_frees_the_space(mount, size):
    path = create(mount, 3 * PAGE)
    for count in range(5):
        abandon(path, size)
        fd = os.open(path, os.O_WRONLY | os.O_APPEND)  # with no fstat, which would fetch the size
        os.write(fd, b"!")
        os.close(fd)
        assert path.read_bytes() == bytes(3 * PAGE) + b"!" * (count + 1)
    wait_until(lambda: disk_usage(mount.heap / "objects") <= 8 * PAGE, "the space")


def test_writer_that_never_maps_commits_when_it_closes(mount):
    path = create(mount, MIB)
    run("sh", "-c", 'echo first > "$0"; echo second >> "$0"', path)
    os.truncate(path, 10)
    mount.crash()
    assert path.read_bytes() == b"first\nseco"


@pytest.mark.parametrize("ending", ["kill", "terminate", "abort", "abort and detach"])
def test_writes_are_lost_whole_if_the_daemon_ends_first(mount, ending):
    path = create(mount, PAGE)
    with open(path, "wb", buffering=0) as file:
        file.write(b"x" * MIB)
        if ending == "abort":  # this cuts the connection, and then finds the mount busy
            run("umount", "-f", mount.path, status=None)
        elif ending == "abort and detach":
            assert libc.umount2(bytes(mount.path), MNT_FORCE | MNT_DETACH) == 0
        else:
            getattr(mount.daemon, ending)()
        mount.daemon.wait(PATIENCE)
        mount.daemon = None
        error_of(os.fsync, file.fileno())
    mount.start()
    assert path.read_bytes() == bytes(PAGE)
    wait_until(lambda: disk_usage(mount.heap / "objects") <= 4 * PAGE, "the space")


def test_writes_are_lost_whole_if_the_connection_is_aborted_after_a_lazy_unmount(mount, tmp_path):
    path, control = create(mount, PAGE), tmp_path / "control"
    control.mkdir()
    with open(path, "wb", buffering=0) as file:
        file.write(b"x" * MIB)
        connection = control / str(os.minor(os.fstat(file.fileno()).st_dev))
        run("mount", "-t", "fusectl", "none", control)
        try:
            run("umount", "-l", mount.path)
            (connection / "abort").write_text("1")
        finally:
            run("umount", control)
        mount.daemon.wait(PATIENCE)
        mount.daemon = None
    mount.start()
    assert path.read_bytes() == bytes(PAGE)


def test_commit_that_an_abort_cuts_short_is_whole_or_nothing(mount):
    """The kernel drops the pages that it has not handed over by then, and reports no error."""
    size = 8 * MIB
    path = create(mount, size)
    with contextlib.suppress(OSError), opened(path) as fd, mmap.mmap(fd, 0) as mapping:
        mapping[:] = b"x" * size
        with ThreadPoolExecutor(1) as pool:
            committing = pool.submit(commit, fd)
            wait_until(lambda: committing.done() or is_invalidating(mount.pid), "the write-back")
            libc.umount2(bytes(mount.path), MNT_FORCE)
        mount.daemon.wait(PATIENCE)
        mount.daemon = None
    mount.start()
    assert path.read_bytes().count(b"x") in ((0, size) if committing.exception() else (size,))


def test_writer_that_closed_is_committed_if_an_unmount_drops_its_release(mount):
    """A read-only mapping holds the release back until the daemon has been stopped."""
    path = create(mount, PAGE)
    page = ctypes.c_size_t(PAGE)
    with open(path, "r+b", buffering=0) as file:
        file.write(b"x" * PAGE)
        address = libc.mmap(None, page, mmap.PROT_READ, mmap.MAP_SHARED, file.fileno(),
                            ctypes.c_long(0))
    mount.daemon.send_signal(signal.SIGSTOP)
    try:
        os.waitid(os.P_PID, mount.pid, os.WSTOPPED)
        assert libc.munmap(ctypes.c_void_p(address), page) == 0
        assert libc.umount(bytes(mount.path)) == 0
    finally:
        mount.daemon.send_signal(signal.SIGCONT)
    assert mount.daemon.wait(PATIENCE) == 0
    mount.daemon = None
    mount.start()
    assert path.read_bytes() == b"x" * PAGE


def test_there_is_one_writer_at_a_time(mount):
    path = create(mount, PAGE)
    with open(path, "r+b"):
        assert error_of(open, path, "wb") == errno.EBUSY
        assert path.read_bytes() == bytes(PAGE)
    for _ in range(50):
        open(path, "r+b").close()


@pytest.mark.parametrize("way", ["ioctl", "ioctl after write-back", "command"])
def test_commit_takes_in_the_dirty_pages(mount, way):
    path = create(mount, 4 * PAGE)
    with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[:] = b"a" * len(mapping)
        if way == "command":
            nvheap("commit", path)
        elif way == "ioctl":
            commit(file)
        else:
            zero = ctypes.c_int64(0)
            assert libc.sync_file_range(file.fileno(), zero, zero, 7) == 0
            commit(file, flags=WRITTEN)
        mapping[0] = 0
    assert_atomic_with(path, b"a" * 4 * PAGE)


def test_bad_commit_is_refused_and_commits_nothing(mount, tmp_path):
    path = create(mount, PAGE)
    directory = os.open(mount, os.O_RDONLY)
    with (open(path, "rb") as reader, open(mount / "plain", "wb") as plain,
          open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping):
        mapping[0] = 1
        assert error_of(commit, reader) == errno.EBADF
        assert error_of(commit, plain) == error_of(commit, directory) == errno.EINVAL
        assert error_of(commit, file, 2) == errno.EPROTONOSUPPORT
        assert error_of(commit, file, 1, 2) == errno.EINVAL
        assert error_of(fcntl.ioctl, directory, COMMIT_NAME,
                        struct.pack("II256s", 1, 0, b"absent")) == errno.ENOENT
    os.close(directory)
    assert path.read_bytes() == bytes(PAGE)
    assert "not an atomic object" in nvheap("commit", mount / "plain", status=1).stderr
    assert "not in an nvheap mount" in nvheap("commit", tmp_path, status=1).stderr


def test_attribute_is_refused_while_a_direct_mapping_can_be_made_or_lives(mount):
    path = mount / "object"
    with open(path, "w+b") as file:
        file.truncate(PAGE)
        assert error_of(os.setxattr, file.fileno(), ATTRIBUTE, b"1") == errno.EBUSY
        mapping = mmap.mmap(file.fileno(), 0)
    mapping[0] = 1
    assert error_of(os.setxattr, path, ATTRIBUTE, b"1") == errno.EBUSY
    mapping.close()
    os.setxattr(path, ATTRIBUTE, b"1")
    assert_atomic_with(path, b"\1".ljust(PAGE, b"\0"))
    assert error_of(os.setxattr, mount, ATTRIBUTE, b"1") == errno.EISDIR


def test_attribute_is_refused_to_direct_users_whatever_their_name_or_descriptor(mount, tmp_path):
    """Each has a file of its own, so that their waits overlap."""
    def look(path):
        with open(os.open(path, INSPECTING), "rb") as file:
            return error_of(os.setxattr, file.fileno(), ATTRIBUTE, b"1")

    def named_rsync(path):
        program = shutil.copy(sys.executable, tmp_path / "rsync")
        script = f"import os; os.setxattr(os.open('{path}', os.O_RDWR), '{ATTRIBUTE}', b'1')"
        assert "Errno 16" in run(program, "-c", script, status=1).stderr

    def reader(path):
        with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ):
            assert error_of(os.setxattr, file.fileno(), ATTRIBUTE, b"1") == errno.EBUSY

    def anothers_descriptor(path):
        with open(os.open(path, INSPECTING), "rb"), ThreadPoolExecutor(1) as other:
            refusal = other.submit(error_of, os.setxattr, path, ATTRIBUTE, b"1")
            assert refusal.result() == errno.EBUSY

    users = [named_rsync, reader, anothers_descriptor]
    for name in [user.__name__ for user in users] + ["mapped"]:
        nvheap("create", mount / name, PAGE)
        await_closed(mount / name)
    with mapped_and_closed(mount / "mapped"), ThreadPoolExecutor(4) as pool:
        await_closed(mount / "mapped")
        looking = pool.submit(look, mount / "mapped")
        list(pool.map(lambda user: user(mount / user.__name__), users))
        assert looking.result() == errno.EBUSY


def test_attribute_is_refused_to_a_copier_who_came_after_a_direct_mapping(mount):
    path = mount / "object"
    nvheap("create", path, PAGE)
    with contextlib.ExitStack() as stack:
        with opened(path):
            stack.enter_context(mapped_and_closed(path))
            copier = stack.enter_context(opened(path, os.O_WRONLY))
        assert error_of(os.setxattr, copier, ATTRIBUTE, b"1") == errno.EBUSY


def test_copier_may_open_again_while_its_descriptor_is_direct(mount):
    path = mount / "object"
    path.write_bytes(b"a" * MIB)
    await_closed(path)
    with opened(path, INSPECTING) as fd:
        os.setxattr(fd, ATTRIBUTE, b"1")
        with opened(path, INSPECTING) as again:
            assert os.read(again, 1) == b"a"
        assert error_of(os.open, path, os.O_RDWR | os.O_NONBLOCK) == errno.EBUSY
    assert_atomic_with(path, b"a" * MIB)


def sets_attribute_before(close, delay, path):
    """Whether a copier gets its way if `close` comes only after its open has been sent."""
    closing = threading.Timer(delay, close)
    closing.start()
    with opened(path, INSPECTING) as fd:
        closing.join()
        with contextlib.suppress(OSError):
            os.setxattr(fd, ATTRIBUTE, b"1")
    return ATTRIBUTE in os.listxattr(path)


def test_attribute_is_granted_to_a_copier_whose_reopen_overtakes_its_close(mount):
    """As rsync's can. The wait has an end, so a machine that stalls gets another try."""
    def attempt():
        path = mount / str(time.monotonic_ns())
        return sets_attribute_before(open(path, "w+b").close, 0.1, path)

    assert any(attempt() for _ in range(4))


def test_attribute_is_granted_although_the_backing_file_was_open_for_a_moment(mount):
    """As it is during a checkpoint."""
    def attempt():
        path = mount / str(time.monotonic_ns())
        with mapped(path, PAGE):
            visitor = open(mount.heap / nvheap_json("stat", mount, path.name)["data_file"], "rb")
        await_closed(path)
        return sets_attribute_before(visitor.close, 0.012, path)

    wait_until(attempt, "the attribute")


def test_attribute_commits_what_a_cached_mapping_holds(make_mount):
    path = make_mount(direct=False) / "object"
    with open(path, "w+b") as file:
        file.truncate(PAGE)
        with mmap.mmap(file.fileno(), 0) as mapping:
            mapping[0] = 1
            os.setxattr(file.fileno(), ATTRIBUTE, b"1")
            mapping[1] = 1
    assert path.read_bytes() == b"\1".ljust(PAGE, b"\0")


def test_removing_the_attribute_makes_a_plain_file(mount):
    path = create(mount, PAGE)
    with open(path, "r+b"):
        assert error_of(os.removexattr, path, ATTRIBUTE) == errno.EBUSY
    os.removexattr(path, ATTRIBUTE)
    abandon(path)
    assert path.read_bytes() == b"x" * PAGE


TOOLS = {
    "cp": 'cp -a "$0/object" "$1/"',
    "mv": 'cp -a "$0/object" "$2/" && mv "$2/object" "$1/"',
    "rsync": 'rsync -aX "$0/object" "$1/"',
    "rsync in place": 'rsync -aX --inplace "$0/object" "$1/"',
    "rsync renamed": 'cp "$(command -v rsync)" "$2/copier" && "$2/copier" -aX "$0/object" "$1/"',
    "cp sparse": 'cp -a --sparse=always "$0/object" "$1/"',
    "tar": 'tar -C "$0" --xattrs -c object | tar -C "$1" --xattrs -x',
}


@pytest.mark.parametrize("tool", TOOLS)
def test_tool_carries_an_object_whole(mount, tmp_path, tool):
    """Each goes to a new name, over a plain mappable file, and over an atomic one."""
    copies = {}
    for size in (100, MIB + 1):
        source = mount / f"source{size}"
        source.mkdir()
        contents = random.Random(size).randbytes(size) + bytes(size) + b"end"
        create(source, 0).write_bytes(contents)
        os.utime(source / "object", (1000, 1000))
        for before in ("nothing", "plain", "atomic"):
            target = mount / f"{before}{size}"
            target.mkdir()
            if before != "nothing":
                nvheap("create", *["--atomic"] * (before == "atomic"), target / "object", "200K")
                await_closed(target / "object")
            assert run("sh", "-c", TOOLS[tool], source, target, tmp_path).stderr == ""
            copies[target / "object"] = contents
    mount.remount()
    for path, contents in copies.items():
        assert path.stat().st_mtime == 1000
        assert_atomic_with(path, contents)
    mount.stop()
    assert_clean(mount.heap)


@pytest.mark.parametrize("way", ["msync", "command"])
def test_commit_costs_only_its_pages_and_keeps_the_rest_resident(mount, way):
    path = create(mount, 32 * MIB)
    with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        assert mapping.find(b"x") < 0
        wait_asleep(mount.pid)  # a reply is counted only after it has been delivered
        before = daemon_figure(mount, "io", "rchar") + daemon_figure(mount, "io", "wchar")
        for page in range(3):
            mapping[page * 10 * MIB] = 1
            mapping.flush() if way == "msync" else nvheap("commit", path)
            assert mapping.find(b"x") < 0
        wait_asleep(mount.pid)
        moved = daemon_figure(mount, "io", "rchar") + daemon_figure(mount, "io", "wchar") - before
    assert 3 * PAGE <= moved <= 20 * PAGE


@pytest.mark.unsanitized
def test_large_transaction_does_not_stay_in_the_daemons_memory(mount):
    path = create(mount, 96 * MIB)
    with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        for offset in range(0, len(mapping), PAGE):
            mapping[offset] = 1
        mapping.flush()
    assert daemon_figure(mount, "status", "VmHWM") < 32 << 10
    mount.crash()
    assert path.read_bytes()[::PAGE] == b"\1" * (96 * MIB // PAGE)


def test_full_disk_fails_the_transaction_and_keeps_the_last_commit(make_disk, make_mount):
    mount = make_mount(make_disk(64 << 20) / "data.heap")
    path = create(mount, 32 * MIB)
    with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        assert error_of(file.truncate, 100 * MIB) == errno.ENOSPC
        mapping[0] = 1
        mapping.flush()
        mapping[:] = b"x" * len(mapping)
        for _ in range(3):  # the kernel reports a lost page only once
            assert error_of(mapping.flush) == errno.ENOSPC
    assert path.read_bytes() == b"\1".ljust(32 * MIB, b"\0")
    with open(path, "r+b") as file:
        file.write(b"y" * 4 * MIB)
    assert path.read_bytes() == (b"y" * 4 * MIB).ljust(32 * MIB, b"\0")


@pytest.mark.threaded
def test_rivals_for_the_object_do_not_take_up_the_daemon(mount):
    """Some are refused at once, rather than each waiting in a thread of the daemon's."""
    path = create(mount, PAGE)

    def time_refusal(_):
        start = time.monotonic()
        assert error_of(open, path, "r+b") == errno.EBUSY
        return time.monotonic() - start

    with open(path, "r+b"), ThreadPoolExecutor(16) as pool:
        wait_until(lambda: min(pool.map(time_refusal, range(16))) < 1, "a refusal with no wait")


def test_write_to_a_protected_range_fails_its_whole_transaction(mount):
    path = create(mount, 2 * PAGE)
    nvheap("protect", path, f"0:{PAGE}")
    with open(path, "r+b", buffering=0) as file:
        os.pwrite(file.fileno(), b"y" * PAGE, PAGE)
        os.fsync(file.fileno())
        os.pwrite(file.fileno(), b"z" * PAGE, PAGE)
        assert error_of(file.write, b"x" * PAGE) == errno.EPERM
        assert error_of(os.fsync, file.fileno()) == errno.EPERM
    assert path.read_bytes() == bytes(PAGE) + b"y" * PAGE


def test_examples_transfer(mount):
    path = create(mount, "8K")
    assert run(BUILD / "examples/atomic_transfer", path, 25).stdout == "-25 25\n"
    assert run(sys.executable, ROOT / "examples/atomic_transfer.py", path, 5).stdout == "-30 30\n"
    mount.crash()
    assert struct.unpack("q4088xq4088x", path.read_bytes()) == (-30, 30)
