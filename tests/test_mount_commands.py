"""nvheap mount, nvheap umount and mount.nvheap: options, bad input, and users without privilege."""
import contextlib
import errno
import os
import shutil
import subprocess
import sys

import pytest

from support import BUILD, NVHEAP, PATIENCE, mount_points, nvheap, nvheap_json, run, wait_until
from support.clients import (DIRECT_NO_PRIVILEGE, DIRECT_UNRECOVERED, MIB, NOBODY, Library,
                             fails_with, opened, status)
from support.processes import thread_states

HELPER = BUILD / "sbin" / "mount.nvheap"


@pytest.fixture
def point(tmp_path):
    return tmp_path / "mnt"


def contents(directory, ignored=()):
    return {path: path.read_bytes() if path.is_file() else None
            for path in directory.rglob("*") if path.name not in ignored}


def has_ended(pid):
    return not thread_states(f"/proc/{pid}")


def refused(tmp_path, *arguments, status=1):
    """Runs a mount that must fail and change nothing, and returns what it said."""
    before = contents(tmp_path)
    message = nvheap("mount", *arguments, status=status, cwd=tmp_path).stderr
    assert not [point for point in mount_points() if point.is_relative_to(tmp_path)]
    assert contents(tmp_path) == before
    return message


def test_mount_returns_once_usable_and_umount_once_the_daemon_is_gone(heap_path, point):
    assert nvheap("mount", heap_path, point).stderr == ""
    (point / "f").write_text("kept")
    pid = status(point).pid
    assert os.getsid(pid) == pid and os.readlink(f"/proc/{pid}/cwd") == "/"
    nvheap("umount", point)
    assert has_ended(pid) and os.listdir(point) == []
    nvheap("mount", heap_path, point)
    assert (point / "f").read_text() == "kept"
    nvheap("umount", point)


@pytest.mark.parametrize("name", ["a b", "a,ro", "a\\,allow_other\\", "new\nline", "-o", "slash/"])
def test_any_path_mounts_and_none_becomes_an_option(tmp_path, name):
    point = tmp_path / f"on {name}"
    nvheap("mount", "--", name, f"on {name}", cwd=tmp_path)
    (point / "f").write_text("writable")
    assert "allow_other" not in run("findmnt", "-no", "OPTIONS", "-T", ".", cwd=point).stdout
    assert nvheap_json("stat", point, "f")["size"] == 8
    assert "already mounted" in nvheap("mount", tmp_path / name, tmp_path / "x", status=1).stderr
    nvheap("umount", f"on {name}", cwd=tmp_path)
    assert nvheap_json("stat", tmp_path / name, "f")["size"] == 8


def test_stale_mount_is_cleared_by_mount_and_by_umount(make_mount):
    mount = make_mount()
    (mount / "f").write_text("kept")
    with opened(mount, os.O_RDONLY):
        mount.kill()
        with fails_with(errno.ENOTCONN):
            os.listdir(mount)
        nvheap("mount", mount.heap, f"{mount}/")
    assert mount_points().count(mount.path) == 1 and (mount / "f").read_text() == "kept"
    mount.path.joinpath("g").touch()
    nvheap("umount", mount)
    mount.start().kill()
    nvheap("umount", f"{mount}/")
    assert mount.path not in mount_points()


def test_mount_waits_for_the_daemon_of_a_plain_umount(heap_path, point):
    """In a namespace of its own, or another test's copy of the mount could keep the daemon."""
    script = """
        trap 'umount -l "$2" || true' EXIT
        for number in 0 1 2; do
            "$0" mount "$1" "$2"
            head -c 8M /dev/zero >"$2/$number"
            umount "$2"
        done
        "$0" mount "$1" "$2"
        ls "$2"
        "$0" umount "$2" """
    assert run("unshare", "-m", "sh", "-ec", script, NVHEAP, heap_path, point).stdout == "0\n1\n2\n"


def test_of_simultaneous_mounts_exactly_one_succeeds(heap_path, point):
    rivals = [subprocess.Popen([NVHEAP, "mount", heap_path, point], stderr=subprocess.DEVNULL)
              for _ in range(6)]
    assert sorted(rival.wait(PATIENCE) for rival in rivals) == [0, 1, 1, 1, 1, 1]
    assert mount_points().count(point) == 1
    nvheap("umount", point)


def test_what_is_no_heap_is_refused_untouched(tmp_path):
    (tmp_path / "file").write_text("mine")
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/letter").write_text("mine")
    assert "file" in refused(tmp_path, "file", "mnt")
    assert "folder" in refused(tmp_path, "folder", "mnt")
    assert "folder" in refused(tmp_path, "-f", "folder", "mnt")
    assert "absent" in refused(tmp_path, "-o", "ro", "absent", "mnt")
    assert "No such file" in refused(tmp_path, "no/parent", "mnt")


def test_bad_mount_points_are_refused_untouched(tmp_path):
    (tmp_path / "full").mkdir()
    (tmp_path / "full/file").write_text("mine")
    (tmp_path / "link").symlink_to("mnt/heap")
    (tmp_path / "loop").symlink_to("loop")
    assert "not empty" in refused(tmp_path, "heap", "full")
    assert "Not a directory" in refused(tmp_path, "heap", "full/file")
    assert "No such file" in refused(tmp_path, "heap", "no/parent")
    assert "symbolic links" in refused(tmp_path, "heap", "loop")
    for heap in "mnt", "mnt/heap", "full/../mnt/heap", "link":
        assert "inside the mount point" in refused(tmp_path, heap, "mnt")
    assert "inside the heap" in refused(tmp_path, "heap", "heap/mnt")


def test_bad_command_lines_are_refused_untouched(tmp_path):
    assert '"fsname=x"' in refused(tmp_path, "-o", "ro,fsname=x", "heap", "mnt", status=2)
    assert "paper" in refused(tmp_path, "-o", "durability=paper", "heap", "mnt", status=2)
    assert "Usage" in refused(tmp_path, "heap", status=2)
    assert "usage" in nvheap("umount", status=2).stderr
    assert "nodirect" in nvheap("mount", "--help").stdout


def test_busy_mount_point_is_refused(make_mount, tmp_path):
    mount = make_mount()
    assert "busy" in nvheap("mount", tmp_path / "other", mount, status=1).stderr
    assert not (tmp_path / "other").exists() and mount_points().count(mount.path) == 1


def test_missing_fuse_device_is_named(heap_path, point):
    script = 'mount -t tmpfs none /dev && mknod /dev/null c 1 3 && exec "$@"'
    result = run("unshare", "-m", "sh", "-c", script, "-", NVHEAP, "mount", heap_path, point,
                 status=1)
    assert "/dev/fuse is missing" in result.stderr
    assert not heap_path.exists() and not point.exists()


def test_umount_refuses_what_is_busy_or_not_its_own(make_mount, tmp_path):
    mount = make_mount()
    (mount / "d").mkdir()
    with opened(mount / "f") as fd:
        assert "busy" in nvheap("umount", mount, status=1).stderr
        assert os.write(fd, b"still served") == 12
    assert "not a mount point" in nvheap("umount", mount / "d", status=1).stderr
    (tmp_path / "tmpfs").mkdir()
    run("mount", "-t", "tmpfs", "none", tmp_path / "tmpfs")
    assert "not an nvheap mount" in nvheap("umount", tmp_path / "tmpfs", status=1).stderr
    assert {mount.path, tmp_path / "tmpfs"} <= set(mount_points())


def test_umount_of_a_bind_mount_leaves_the_daemon_serving(make_mount, tmp_path):
    mount = make_mount()
    (tmp_path / "alias").mkdir()
    run("mount", "--bind", mount, tmp_path / "alias")
    nvheap("umount", tmp_path / "alias")
    (mount / "f").write_text("served")
    assert mount.daemon.poll() is None and tmp_path / "alias" not in mount_points()


@contextlib.contextmanager
def another_mount_namespace():
    with subprocess.Popen(["unshare", "-m", "sh", "-c", "echo; read line"], stdin=subprocess.PIPE,
                          stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        yield
        assert holder.poll() is None


def test_umount_ends_a_daemon_that_another_namespace_keeps_mounted(make_mount):
    mount = make_mount()
    with another_mount_namespace():
        mount.stop()


@pytest.mark.unsanitized
def test_umount_signals_no_process_that_is_not_the_mount_owners(heap_path, point):
    """The kernel takes the real user for the owner, so this daemon names another's process."""
    run("setpriv", f"--ruid={NOBODY}", NVHEAP, "mount", "-o", "allow_other", heap_path, point)
    pid = status(point).pid
    with another_mount_namespace():
        umount = subprocess.Popen([NVHEAP, "umount", point])
        wait_until(lambda: point not in mount_points(), "the unmount")
        with pytest.raises(subprocess.TimeoutExpired):
            umount.wait(2.5)  # the signal would go after 2 s
        assert not has_ended(pid)
    assert umount.wait(PATIENCE) == 0


def test_umount_waits_for_a_daemon_in_another_process_namespace(make_mount):
    mount = make_mount()
    (mount / "f").write_text("kept")
    run("unshare", "-pf", NVHEAP, "umount", mount, env={"LSAN_OPTIONS": "detect_leaks=0"})
    assert mount.daemon.wait(PATIENCE) == 0
    mount.daemon = None
    assert mount.start().path.joinpath("f").read_text() == "kept"


@pytest.mark.parametrize("killed", [False, True], ids=["closed", "killed"])
def test_read_only_mount_serves_all_and_changes_nothing(mount, killed):
    files = {"small": b"s" * 100, "large": b"l" * MIB}
    for name, data in files.items():
        (mount / name).write_bytes(data)
    mount.kill() if killed else mount.stop()
    before = contents(mount.heap, ignored=["shared", "pins"])
    mount.options.append("ro")
    mount.start()
    assert {path.name: path.read_bytes() for path in mount.path.iterdir()} == files
    assert (status(mount).direct == DIRECT_UNRECOVERED) == (killed and mount.direct)
    for attempt in (mount / "new").touch, (mount / "small").unlink:
        with fails_with(errno.EROFS):
            attempt()
    mount.stop()
    assert contents(mount.heap, ignored=["shared", "pins"]) == before


def test_options_reach_the_kernel(make_mount, point):
    point.mkdir()
    (point / "hidden").touch()
    mount = make_mount(options=["nonempty", "noexec", "suid", "noatime", "x-systemd.automount"])
    flags = os.statvfs(mount).f_flag
    assert flags & os.ST_NOEXEC and flags & os.ST_NODEV and not flags & os.ST_NOSUID
    assert os.listdir(mount) == []


def test_mount_is_refused_another_durability_mode_than_the_heap_is_open_in(heap_path, point):
    with Library(heap_path) as library:
        library.do("create", "f", 1, 0)
        message = nvheap("mount", "-o", "durability=process", heap_path, point, status=1).stderr
    assert "process" in message and "disk" in message and not point.exists()


def test_helper_follows_the_conventions_of_mount(heap_path, point, tmp_path):
    run(HELPER, heap_path, status=1)
    run(HELPER, heap_path, point, "-o", "unheard-of", status=1)
    run(HELPER, heap_path, point, "-f")
    assert not heap_path.exists()
    run(HELPER, "/dev/null", point, status=32)
    assert "mounted" in run(HELPER, heap_path, point, "-o", "rw,unheard-of,nofail", "-snv").stdout
    assert run("findmnt", "-no", "SOURCE,FSTYPE", point).stdout.split() == [
        str(heap_path), "fuse.nvheap"]
    nvheap("umount", point)


UNPRIVILEGED_USER = f"""
import fcntl, mmap, os, signal, struct, subprocess

def nvheap(*arguments):
    subprocess.run(["./nvheap", *arguments], check=True, timeout={PATIENCE},
                   preexec_fn=lambda: signal.signal(signal.SIGCHLD, signal.SIG_IGN))

def daemon():
    fd = os.open("mnt", os.O_RDONLY)
    answer = struct.unpack_from("<20xI8xI", fcntl.ioctl(fd, 0xC0404EC0, b"\\1" + bytes(63)))
    os.close(fd)
    assert answer[0] == {DIRECT_NO_PRIVILEGE}
    return answer[1]

nvheap("mount", "a,b c.heap", "mnt")
try:
    with open("mnt/f", "w+b") as file:
        file.truncate(1 << 20)
        with mmap.mmap(file.fileno(), 0) as mapping:
            mapping[-6:] = b"shared"
            mapping.flush()
    os.kill(daemon(), 9)
    nvheap("mount", "a,b c.heap", "mnt")
    with open("mnt/f", "rb") as file:
        assert file.read()[-6:] == b"shared"
        assert subprocess.run(["./nvheap", "umount", "mnt"]).returncode == 1
finally:
    nvheap("umount", "mnt")
assert os.listdir("mnt") == []
"""


@pytest.mark.parametrize("way", ["fusermount3", "user namespace"])
def test_user_without_privileges_mounts_and_maps(tmp_path, way):
    shutil.copy(NVHEAP, tmp_path)
    if way == "user namespace":
        entry = ["unshare", "-Urm"]
    else:
        # A private /dev, with the modes that distributions give these devices.
        os.chown(tmp_path, NOBODY, NOBODY)
        entry = ["unshare", "-m", "sh", "-c", "mount -t tmpfs none /dev && "
                 'mknod -m 666 /dev/null c 1 3 && mknod -m 666 /dev/fuse c 10 229 && exec "$@"',
                 "-", "setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
    result = run(*entry, sys.executable, "-c", UNPRIVILEGED_USER, cwd=tmp_path)
    assert "mnt is busy" in result.stderr
    assert nvheap_json("stat", tmp_path / "a,b c.heap", "f")["size"] == MIB
