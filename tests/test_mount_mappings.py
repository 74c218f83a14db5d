"""Which files are mapped directly, what mappings see, and the ioctls."""
import errno
import mmap
import os
import signal
import struct
import subprocess
import sys
import threading

import pytest

from support import PATIENCE, assert_clean, nvheap_json, run
from support.clients import (CACHED, DIRECT, DIRECT_DISABLED, DIRECT_ON, DIRECT_STACKED, IOC_SEAL,
                             IOC_SYNC, IOC_UNSEAL, MIB, NAME_LAYOUT, NOBODY, as_user, await_closed,
                             fails_with, ioctl, mapped, mapped_and_closed, opened, seal, service,
                             status)


def has_own_file(mount, name):
    return nvheap_json("stat", mount.heap, name)["data_file"].startswith("objects/")


def test_status_says_how_the_mount_maps(mount):
    found = status(mount)
    assert (found.direct, found.pid) == (DIRECT_ON if mount.direct else DIRECT_DISABLED, mount.pid)
    with opened(mount / "f"):
        assert service(mount / "f") == (DIRECT if mount.direct else CACHED)
    await_closed(mount / "f")


def test_direct_file_is_read_written_and_mapped_without_the_daemon(make_mount):
    mount = make_mount()
    with opened(mount / "f") as fd, mapped(mount / "f", MIB) as mapping:
        os.pwrite(fd, b"the first write asks about set-id bits", 0)
        rescue = threading.Timer(PATIENCE, mount.daemon.send_signal, [signal.SIGCONT])
        rescue.start()
        mount.daemon.send_signal(signal.SIGSTOP)
        try:
            os.waitpid(mount.pid, os.WUNTRACED)
            mapping[500:506] = b"stored"
            os.pwrite(fd, b"written", 0)
            assert (mapping[:7], os.pread(fd, 6, 500)) == (b"written", b"stored")
            assert os.waitid(os.P_PID, mount.pid, os.WCONTINUED | os.WNOHANG) is None, "it waited"
        finally:
            rescue.cancel()
            mount.daemon.send_signal(signal.SIGCONT)


def test_small_file_moves_out_only_when_opened_for_reading_and_writing(mount):
    path = mount / "f"
    path.write_bytes(b"small")
    with opened(path, os.O_RDONLY) as fd, mmap.mmap(fd, 0, prot=mmap.PROT_READ) as mapping:
        assert (mapping[:], service(path)) == (b"small", CACHED)
    assert not has_own_file(mount, "f")
    await_closed(path)
    with mapped(path) as mapping:
        assert (mapping[:], service(path)) == (b"small", DIRECT if mount.direct else CACHED)
    assert has_own_file(mount, "f")


def test_open_that_overlaps_a_cached_one_is_cached_too(mount):
    path = mount / "f"
    with opened(path, os.O_WRONLY | os.O_CREAT) as writer:
        os.write(writer, bytes(MIB))
        assert has_own_file(mount, "f")
        with mapped(path) as mapping:
            os.pwrite(writer, b"written", 0)
            mapping[7:13] = b"stored"
            assert (mapping[:7], service(path)) == (b"written", CACHED)
    await_closed(path)
    with mapped(path) as mapping:
        assert mapping[:13] == b"writtenstored"
        assert service(path) == (DIRECT if mount.direct else CACHED)


def test_stores_are_seen_at_once_by_other_clients(mount):
    script = ("import mmap, sys; file = open(sys.argv[1], 'r+b'); m = mmap.mmap(file.fileno(), 0);"
              "m[-4:] = m[:4].upper(); print(flush=True); input()")
    with mapped(mount / "f", MIB) as mapping, open(mount / "f", "rb", buffering=0) as reader:
        mapping[:4] = b"ping"
        with subprocess.Popen([sys.executable, "-c", script, mount / "f"], stdin=subprocess.PIPE,
                              stdout=subprocess.PIPE) as other:
            other.stdout.readline()
            assert mapping[-4:] == reader.read()[-4:] == b"PING"
            other.communicate(b"\n")


def test_mapping_outlives_its_descriptor_and_its_name(mount):
    run("truncate", "-s", "1M", mount / "kept", mount / "removed")
    with mapped_and_closed(mount / "kept") as (kept, sync), \
            mapped_and_closed(mount / "removed") as (removed, _):
        removed[:3] = b"old"
        os.unlink(mount / "removed")
        (mount / "successor").write_bytes(b"x" * MIB)
        kept[:4], removed[3:6] = b"kept", b"new"
        sync()
        assert (removed[:7], (mount / "kept").read_bytes()[:4]) == (b"oldnew\0", b"kept")
    mount.remount()
    assert (mount / "kept").read_bytes()[:4] == b"kept"
    assert (mount / "successor").read_bytes() == b"x" * MIB


@pytest.mark.parametrize("next_direct", [True, False])
def test_direct_mapping_outlives_the_daemon_and_loses_nothing_to_the_next(make_mount, next_direct):
    mount = make_mount()
    run("truncate", "-s", "1M", mount / "f")
    with mapped_and_closed(mount / "f") as (old, sync):
        mount.kill()
        old[:4] = b"dead"
        sync()
        mount.direct = next_direct
        mount.start()
        with mapped(mount / "f") as new:
            assert new[:4] == b"dead"
            old[4:7], new[7:10] = b"old", b"new"
            new.flush()
            assert old[:10] == new[:10] == b"deadoldnew"
        reader = open(mount / "f", "rb", buffering=0)
        assert reader.read(4) == b"dead"
        old[:4] = b"last"
    reader.close()
    await_closed(mount / "f")  # the release finds the old mapping gone
    assert (mount / "f").read_bytes()[:4] == b"last"
    mount.stop()
    assert_clean(mount.heap)


def test_size_that_a_write_added_survives_the_daemon(mount):
    with opened(mount / "f") as fd:
        os.write(fd, b"x" * 100_000)
        mount.kill()
        os.dup2(0, fd)  # closing it may fail
    mount.start()
    assert (mount / "f").read_bytes() == b"x" * 100_000


def test_heap_on_a_stacked_file_system_is_served_cached(make_mount, tmp_path):
    layers = {name: tmp_path / name for name in ("lowerdir", "upperdir", "workdir", "merged")}
    for layer in layers.values():
        layer.mkdir()
    merged = layers.pop("merged")
    options = ",".join(f"{name}={layer}" for name, layer in layers.items())
    run("mount", "-t", "overlay", "-o", options, "none", merged)
    mount = make_mount(heap=merged / "heap")
    with mapped(mount / "f", MIB) as mapping:
        mapping[:2] = b"ok"
        assert (status(mount).direct, service(mount / "f")) == (DIRECT_STACKED, CACHED)
    mount.remount()
    assert (mount / "f").read_bytes()[:2] == b"ok"


@pytest.mark.parametrize("size", [100, MIB])
def test_sealed_file_refuses_every_change_until_unsealed(mount, size):
    path = mount / "f"
    path.write_bytes(b"x" * size)
    seal(path)
    mount.remount()
    for attempt in (lambda: os.open(path, os.O_WRONLY), lambda: os.open(path, os.O_RDWR),
                    lambda: os.open(path, os.O_RDONLY | os.O_TRUNC), lambda: os.truncate(path, 1)):
        with fails_with(errno.EPERM):
            attempt()
    assert path.read_bytes() == b"x" * size
    seal(path, IOC_UNSEAL)
    path.write_text("free")
    assert path.read_text() == "free"


def test_file_in_use_cannot_be_sealed(mount):
    run("truncate", "-s", "1M", mount / "f")
    with mapped_and_closed(mount / "f"), fails_with(errno.EBUSY):
        seal(mount / "f")
    seal(mount / "f")


def test_only_the_owner_or_root_changes_a_seal(make_mount):
    mount = make_mount(options=["allow_other"])
    mount.path.chmod(0o755)
    for name, owner in ("own", NOBODY), ("other", 1):
        (mount / name).write_text(name)
        (mount / name).chmod(0o666)
        os.chown(mount / name, owner, owner)
    seal(mount / "other")
    with as_user(NOBODY):
        seal(mount / "own")
        seal(mount / "own", IOC_UNSEAL)
        for command in IOC_SEAL, IOC_UNSEAL:
            with fails_with(errno.EPERM):
                seal(mount / "other", command)


def test_malformed_ioctls_get_the_right_errno(make_mount):
    mount = make_mount()
    (mount / "f").write_text("data")
    for version, flags, name, number in [
            (0, 0, b"f", errno.EPROTONOSUPPORT), (2, 0, b"f", errno.EPROTONOSUPPORT),
            (1, 1, b"f", errno.EINVAL), (1, 0, b"", errno.EINVAL), (1, 0, b"..", errno.EINVAL),
            (1, 0, b"./f", errno.EINVAL), (1, 0, b"f" * 256, errno.ENAMETOOLONG),
            (1, 0, b"absent", errno.ENOENT)]:
        with fails_with(number):
            ioctl(mount, IOC_SEAL, struct.pack(NAME_LAYOUT, version, flags, name))
    with fails_with(errno.ENOTDIR):
        ioctl(mount / "f", IOC_SEAL, struct.pack(NAME_LAYOUT, 1, 0, b"f"))
    with fails_with(errno.EPROTONOSUPPORT):
        status(mount, version=9)
    for command in IOC_SEAL - (8 << 16), IOC_SYNC + 50:
        with fails_with(errno.ENOTTY):
            ioctl(mount, command, bytes(264))
    ioctl(mount, IOC_SYNC)
    (mount / "f").write_text("still writable")
