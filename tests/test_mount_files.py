"""Files in a mount behave as POSIX says, whichever way they are mapped."""
import errno
import fcntl
import mmap
import os
import random
import resource
import socket
import stat
import struct
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from support import run, wait_until
from support.clients import (COLLAPSE_RANGE, KEEP_SIZE, KIB, MIB, NOBODY, PUNCH_HOLE,
                             RENAME_EXCHANGE, RENAME_NOREPLACE, RENAME_WHITEOUT, ZERO_RANGE,
                             as_user, fails_with, fallocate, mapped, opened, rename2)

ACCESSES = (os.O_WRONLY, os.O_RDWR)  # a file made with the first is packed, and else mappable
ODD_NAMES = [b"with space", b"new\nline", b"-dash", "名前 имя".encode(), b"\xff\xfe", b"x" * 255]


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def make_file(path, data, access):
    with opened(path, access | os.O_CREAT | os.O_EXCL) as fd:
        assert os.write(fd, data) == len(data)


@pytest.fixture(params=["direct", "cached"])
def public_mount(request, make_mount):
    mount = make_mount(direct=request.param == "direct", options=["allow_other"])
    mount.path.chmod(0o1777)
    return mount


def test_data_of_every_size_class_survives_a_remount(mount):
    sizes = [0, 1, 63, 4096, 8193, 64 * KIB, 64 * KIB + 1, 5 * MIB + 3]
    files = {mount / f"{size}-{access}": (noise(size, size), access)
             for size in sizes for access in ACCESSES}
    for path, (data, access) in files.items():
        make_file(path, data, access)
        assert path.read_bytes() == data
    mount.remount()
    for path, (data, _) in files.items():
        assert (path.stat().st_size, path.read_bytes()) == (len(data), data)


def test_open_flags_are_obeyed(mount):
    for access in ACCESSES:
        path = mount / str(access)
        make_file(path, b"one", access)
        with fails_with(errno.EEXIST):
            make_file(path, b"", access)
        with opened(path, access | os.O_APPEND) as first, opened(path, access | os.O_APPEND) as two:
            for fd, data in (first, b"-a"), (two, b"-b"), (first, b"-c"):
                os.write(fd, data)
        assert path.read_bytes() == b"one-a-b-c"
        with opened(path, os.O_RDONLY) as fd, fails_with(errno.EBADF):
            os.write(fd, b"no")
        with opened(path, access | os.O_TRUNC | os.O_SYNC) as fd:
            assert os.fstat(fd).st_size == 0
            os.write(fd, b"new")
        assert path.read_bytes() == b"new"
        with fails_with(errno.ENOTDIR):
            os.open(path, os.O_DIRECTORY)
    with fails_with(errno.ENOENT):
        os.open(mount / "absent", os.O_RDONLY)


def test_o_direct_agrees_with_buffered_io(mount):
    with opened(mount / "f", os.O_RDWR | os.O_CREAT | os.O_DIRECT) as fd, \
            mmap.mmap(-1, 8192) as aligned:
        aligned[:] = noise(8192)
        assert os.pwrite(fd, aligned, 4096) == 8192
        assert (mount / "f").read_bytes() == bytes(4096) + noise(8192)
        assert os.preadv(fd, [aligned], 0) == 8192
        assert aligned[:] == bytes(4096) + noise(8192)[:4096]


def test_gaps_and_regrown_bytes_read_as_zeros(mount):
    for access in ACCESSES:
        path = mount / str(access)
        make_file(path, b"x" * 5000, access)
        os.truncate(path, 10)
        os.truncate(path, 6000)
        with opened(path, access) as fd:
            os.pwrite(fd, b"end", 200_000)
    mount.remount()
    for access in ACCESSES:
        assert (mount / str(access)).read_bytes() == b"x" * 10 + bytes(199_990) + b"end"


@pytest.mark.unsanitized
def test_an_object_of_20_gib_works_if_there_is_room(make_mount):
    mount = make_mount()
    disk = os.statvfs(mount.heap)
    result = run("truncate", "-s", "20G", mount / "large", status=None)
    if result.returncode:
        assert disk.f_bavail * disk.f_frsize < 25 << 30 and "No space left" in result.stderr
    else:
        assert (mount / "large").stat().st_blocks * 512 >= 20 << 30
        with mapped(mount / "large") as mapping:
            mapping[-4:] = b"last"
        with opened(mount / "large", os.O_RDONLY) as fd:
            assert os.pread(fd, 4, (20 << 30) - 4) == b"last"
    os.unlink(mount / "large")


def test_sizing_reserves_space_unless_the_mount_is_sparse(mount):
    run("truncate", "-s", "32M", mount / "reserved")
    assert (mount / "reserved").stat().st_blocks * 512 >= 32 * MIB
    mount.options.append("sparse")
    mount.remount()
    run("truncate", "-s", "20G", mount / "sparse")
    assert (mount / "sparse").stat().st_blocks * 512 < MIB
    with mapped(mount / "sparse") as mapping:
        mapping[-4:] = b"last"
    with opened(mount / "sparse", os.O_RDONLY) as fd:
        assert os.pread(fd, 9, (20 << 30) - 5) == b"\0last"


def test_absurd_size_is_refused_and_changes_nothing(mount):
    for access in ACCESSES:
        path = mount / str(access)
        make_file(path, b"kept", access)
        with fails_with(errno.EFBIG):
            os.truncate(path, 1 << 62)
        with opened(path, access) as fd, fails_with(errno.EFBIG):
            os.pwrite(fd, b"x", 1 << 62)
        assert path.read_bytes() == b"kept"


def test_fallocate_grows_punches_and_zeroes(mount):
    for access in ACCESSES:
        path = mount / str(access)
        make_file(path, b"x" * 20_000, access)
        with opened(path, access) as fd:
            fallocate(fd, KEEP_SIZE, 0, 25_000)
            assert os.fstat(fd).st_size == 20_000
            fallocate(fd, 0, 20_000, 10_000)
            fallocate(fd, PUNCH_HOLE | KEEP_SIZE, 100, 9_900)
            fallocate(fd, ZERO_RANGE, 15_000, 1_000)
            with fails_with(errno.EOPNOTSUPP):
                fallocate(fd, COLLAPSE_RANGE, 0, 4096)
        assert path.read_bytes() == (b"x" * 100 + bytes(9_900) + b"x" * 5_000 + bytes(1_000)
                                     + b"x" * 4_000 + bytes(10_000))


def test_seek_finds_holes_and_data(mount):
    with opened(mount / "f", os.O_WRONLY | os.O_CREAT) as fd:
        os.pwrite(fd, b"data", 4 * MIB)
        assert MIB < os.lseek(fd, MIB, os.SEEK_DATA) <= 4 * MIB
        assert os.lseek(fd, 4 * MIB, os.SEEK_HOLE) == 4 * MIB + 4
        with fails_with(errno.ENXIO):
            os.lseek(fd, 5 * MIB, os.SEEK_DATA)


def test_seek_does_not_skip_what_a_mapping_has_not_written_back(mount):
    with mapped(mount / "f", 8 * MIB) as mapping, opened(mount / "f") as fd:
        mapping[6 * MIB] = 1
        assert os.lseek(fd, 5 * MIB, os.SEEK_DATA) <= 6 * MIB


def test_rename_obeys_its_flags(mount):
    a, b, c = mount / "a", mount / "b", mount / "c"
    a.write_text("A")
    b.write_text("B")
    c.mkdir()
    (c / "inner").touch()
    with fails_with(errno.EEXIST):
        rename2(a, b, RENAME_NOREPLACE)
    with fails_with(errno.EINVAL):
        rename2(a, b, RENAME_WHITEOUT)
    rename2(a, c, RENAME_EXCHANGE)
    assert (os.listdir(a), c.read_text()) == (["inner"], "A")
    (mount / "empty").mkdir()
    with fails_with(errno.ENOTEMPTY):
        os.rename(mount / "empty", a)
    os.rename(a, mount / "empty")
    with open(b) as replaced:
        os.rename(c, b)
        assert (replaced.read(), os.fstat(replaced.fileno()).st_nlink) == ("B", 0)
    mount.remount()
    assert sorted(os.listdir(mount)) == ["b", "empty"]
    assert (b.read_text(), os.listdir(mount / "empty")) == ("A", ["inner"])


@pytest.mark.threaded
def test_reader_always_finds_a_file_that_is_being_replaced(mount):
    (mount / "config").write_text("0")

    def replace():
        for number in range(400):
            (mount / "new").write_text(str(number))
            os.rename(mount / "new", mount / "config")

    with ThreadPoolExecutor() as pool:
        writer = pool.submit(replace)
        while not writer.done():
            assert (mount / "config").read_text().isdigit()
        writer.result()


def test_removed_file_stays_open_and_mapped(mount):
    with opened(mount / "f") as fd, mapped(mount / "f", MIB) as mapping:
        mapping[:6] = b"before"
        os.unlink(mount / "f")
        (mount / "f").write_text("another")
        mapping[-5:] = b"after"
        mapping.flush()
        os.fchmod(fd, 0o600)
        os.ftruncate(fd, 2 * MIB)
        assert (os.pread(fd, 6, 0), os.pread(fd, 5, MIB - 5)) == (b"before", b"after")
        assert (os.fstat(fd).st_nlink, os.fstat(fd).st_size) == (0, 2 * MIB)
    assert (mount / "f").read_text() == "another"


def test_removed_directory_and_fifo_stay_usable_while_open(mount):
    (mount / "d").mkdir()
    os.mkfifo(mount / "p")
    with opened(mount / "d", os.O_RDONLY) as directory, opened(mount / "p", os.O_RDWR) as fifo:
        os.rmdir(mount / "d")
        os.unlink(mount / "p")
        os.fchmod(fifo, 0o600)
        assert (os.fstat(directory).st_nlink, os.fstat(fifo).st_nlink) == (0, 0)
        with fails_with(errno.ENOENT):
            os.mkdir("inner", dir_fd=directory)
    empty = os.statvfs(mount)
    wait_until(lambda: (figures := os.statvfs(mount)).f_files - figures.f_ffree == 1,
               f"only the root to be left, from {empty}")


def test_directories_count_links_and_refuse_removal_until_empty(mount):
    (mount / "a/b/c").mkdir(parents=True)
    (mount / "a/d").mkdir()
    assert (mount / "a").stat().st_nlink == 4
    with fails_with(errno.ENOTEMPTY):
        os.rmdir(mount / "a/b")
    os.rename(mount / "a/b", mount / "b")
    assert (mount / "a").stat().st_nlink == 3
    assert run("ls", "-a1", mount / "b").stdout.split() == [".", "..", "c"]
    os.rmdir(mount / "b/c")
    os.rmdir(mount / "b")
    assert os.listdir(mount) == ["a"]


def test_listing_gives_each_lasting_name_once_while_the_directory_changes(mount):
    lasting = {f"lasting-{number}" for number in range(700)}
    for number, name in enumerate(sorted(lasting)):
        os.mknod(mount / name)
        os.mknod(mount / f"doomed-{number}")
    seen = []
    for number, entry in enumerate(os.scandir(mount)):
        seen.append(entry.name)
        if number < 700:
            os.unlink(mount / f"doomed-{number}")
            os.mknod(mount / f"new-{number}")
            os.mknod(mount / f"newer-{number}")
    assert len(seen) == len(set(seen))
    assert lasting <= set(seen)


def test_hard_and_symbolic_links(mount):
    (mount / "f").write_text("shared")
    os.link(mount / "f", mount / "g")
    assert (mount / "g").stat().st_ino == (mount / "f").stat().st_ino
    assert (mount / "f").stat().st_nlink == 2
    os.unlink(mount / "f")
    os.symlink("g", mount / "near")
    os.symlink("t" * 4095, mount / "far")
    mount.remount()
    assert ((mount / "near").read_text(), (mount / "g").stat().st_nlink) == ("shared", 1)
    assert (os.readlink(mount / "far"), os.lstat(mount / "far").st_size) == ("t" * 4095, 4095)


def test_special_files_keep_their_type_and_device(mount):
    os.mkfifo(mount / "fifo")
    os.mknod(mount / "device", stat.S_IFCHR | 0o600, os.makedev(300, 70_000))
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(mount / "socket"))
    mount.remount()
    assert (mount / "fifo").is_fifo() and (mount / "socket").is_socket()
    assert (mount / "device").stat().st_rdev == os.makedev(300, 70_000)


def test_mode_owner_and_times_survive_a_remount(mount):
    for access in ACCESSES:
        with opened(mount / str(access), access | os.O_CREAT) as fd:
            os.write(fd, b"data")
            os.fchown(fd, 12, 34)
            os.fchmod(fd, 0o4751)
            os.utime(fd, ns=(-1_500_000_001, 5_000_000_000_123_456_789))
    mount.remount()
    for access in ACCESSES:
        found = (mount / str(access)).stat()
        assert (found.st_mode, found.st_uid, found.st_gid) == (stat.S_IFREG | 0o4751, 12, 34)
        assert (found.st_atime_ns, found.st_mtime_ns) == (-1_500_000_001, 5_000_000_000_123_456_789)


def test_every_kind_of_change_advances_the_modification_time(mount):
    def store(fd):
        with mmap.mmap(fd, 0) as mapping:
            mapping[0] = 7
            mapping.flush()

    make_file(mount / "f", b"data", os.O_RDWR)
    for change in lambda fd: os.write(fd, b"x"), lambda fd: os.ftruncate(fd, 9), store:
        os.utime(mount / "f", (1, 1))
        with opened(mount / "f") as fd:
            change(fd)
        assert (mount / "f").stat().st_mtime > time.time() - 60
    os.utime(mount, (1, 1))
    os.unlink(mount / "f")
    assert mount.path.stat().st_mtime > time.time() - 60


ACL = "system.posix_acl_access"


def acl_of(mode, named_user=None):
    entries = [(1, mode >> 6, -1), (4, mode >> 3 & 7, -1), (32, mode & 7, -1)]
    if named_user:
        entries += [(2, 7, named_user), (16, 7, -1)]
    return b"\2\0\0\0" + b"".join(struct.pack("<HHi", *entry) for entry in sorted(entries))


def test_acl_that_is_only_a_mode_sets_the_mode_at_once(make_mount):
    mount = make_mount()
    path = mount / "f"
    path.touch(0o4600)
    assert path.stat().st_mode & 0o7777 == 0o4600
    os.setxattr(path, ACL, acl_of(0o754))
    assert path.stat().st_mode & 0o7777 == 0o4754
    os.setxattr(path, ACL, acl_of(0o600))
    assert not os.access(path, os.X_OK)  # unlike stat, this trusts the kernel's copy of the mode
    assert os.listxattr(path) == []
    for mode, owner in (0o2600, 0), (0o600, 1000):
        os.chown(path, owner, 0)
        path.chmod(mode)
        with fails_with(errno.EOPNOTSUPP):
            os.setxattr(path, ACL, acl_of(0o777))
        assert path.stat().st_mode & 0o7777 == mode


def test_user_xattrs_are_kept_and_others_refused(mount):
    path = mount / "f"
    path.touch()
    os.setxattr(path, "user.small", b"")
    os.setxattr(path, "user.large", noise(3000))
    with fails_with(errno.EEXIST):
        os.setxattr(path, "user.small", b"x", os.XATTR_CREATE)
    with fails_with(errno.ENODATA):
        os.setxattr(path, "user.absent", b"x", os.XATTR_REPLACE)
    for name, value in ("trusted.x", b"1"), (ACL, acl_of(0o777, named_user=1000)):
        with fails_with(errno.EOPNOTSUPP):
            os.setxattr(path, name, value)
    mount.remount()
    assert sorted(os.listxattr(path)) == ["user.large", "user.small"]
    assert (os.getxattr(path, "user.small"), os.getxattr(path, "user.large")) == (b"", noise(3000))
    os.removexattr(path, "user.large")
    with fails_with(errno.ENODATA):
        os.getxattr(path, "user.large")


def test_statfs_gives_the_disk_and_counts_objects(mount):
    for name in "abc":
        (mount / name).touch()
    figures, disk = os.statvfs(mount), os.statvfs(mount.heap)
    assert (figures.f_blocks, figures.f_frsize) == (disk.f_blocks, disk.f_frsize)
    assert (figures.f_files - figures.f_ffree, figures.f_namemax) == (4, 255)


def test_locks_exclude_other_openers(mount):
    record = struct.pack("hhqqi4x", fcntl.F_WRLCK, os.SEEK_SET, 10, 5, 0)
    with opened(mount / "f") as first, opened(mount / "f") as second:
        for lock in (lambda fd: fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB),
                     lambda fd: fcntl.fcntl(fd, fcntl.F_OFD_SETLK, record)):
            lock(first)
            with fails_with(errno.EAGAIN):
                lock(second)


def test_odd_names_round_trip_and_long_ones_are_refused(mount):
    root = bytes(mount.path)
    for name in ODD_NAMES:
        (mount / os.fsdecode(name)).write_bytes(name)
    mount.remount()
    assert sorted(os.listdir(root)) == sorted(ODD_NAMES)
    assert all((mount / os.fsdecode(name)).read_bytes() == name for name in ODD_NAMES)
    too_long = mount / ("x" * 256)
    for attempt in too_long.touch, too_long.mkdir, lambda: os.rename(mount / "-dash", too_long):
        with fails_with(errno.ENAMETOOLONG):
            attempt()


def test_program_runs_from_the_mount(mount):
    run("cp", "/bin/echo", mount / "echo")
    assert run(mount / "echo", "hello").stdout == "hello\n"


def test_modes_bind_other_users(public_mount):
    mount = public_mount
    (mount / "secret").write_text("root's")
    (mount / "secret").chmod(0o600)
    (mount / "shared").mkdir()
    os.chown(mount / "shared", 0, 77)
    (mount / "shared").chmod(0o2777)
    with as_user(NOBODY):
        with fails_with(errno.EACCES):
            (mount / "secret").read_text()
        for attempt in (mount / "secret").unlink, lambda: (mount / "secret").chmod(0o666):
            with fails_with(errno.EPERM):
                attempt()
        with mapped(mount / "shared/own", 100) as mapping:
            mapping[:4] = b"mine"
    own = (mount / "shared/own").stat()
    assert (own.st_uid, own.st_gid) == (NOBODY, 77)
    assert (mount / "shared/own").read_bytes()[:4] == b"mine"


def test_private_mount_keeps_other_users_out(mount):
    mount.path.chmod(0o777)
    with as_user(NOBODY), fails_with(errno.EACCES):
        os.listdir(mount)


def test_set_id_bits_go_when_another_user_changes_the_file(public_mount):
    changes = [lambda fd: os.write(fd, b"x"), lambda fd: os.ftruncate(fd, 1),
               lambda fd: fallocate(fd, 0, 0, 100)]
    for access in ACCESSES:
        path = public_mount / str(access)
        make_file(path, b"program", access)
        for change in changes:
            for user, mode in (0, 0o6777), (NOBODY, 0o777):
                with opened(path, access) as fd:
                    os.write(fd, b"so that the kernel has seen it without the bits")
                    path.chmod(0o6777)
                    with as_user(user):
                        change(fd)
                assert stat.S_IMODE(path.stat().st_mode) == mode
        path.chmod(0o6755)
        os.chown(path, 5, 5)
        assert stat.S_IMODE(path.stat().st_mode) == 0o755


def test_many_files_are_open_at_once_under_a_low_descriptor_limit(mount, resources):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resources.callback(resource.setrlimit, resource.RLIMIT_NOFILE, limits)
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, limits[1]))
    mount.options.append("durability=process")
    mount.remount()
    resource.setrlimit(resource.RLIMIT_NOFILE, (limits[1], limits[1]))
    files = [resources.enter_context(opened(mount / str(number))) for number in range(1500)]
    for number, fd in enumerate(files):
        os.write(fd, b"%d" % number)
    assert all(os.pread(fd, 9, 0) == b"%d" % number for number, fd in enumerate(files))


@pytest.mark.threaded
def test_threads_open_write_and_close_the_same_files(mount):
    def work(lane):
        choose = random.Random(lane)
        for turn in range(120):
            path = mount / f"shared-{turn // 6}"
            with opened(path, choose.choice(ACCESSES) | os.O_CREAT) as fd:
                os.pwrite(fd, bytes([lane + 1]) * 100, lane * 15_000 + turn % 6 * 100)
                if turn % 40 == 0:
                    os.fsync(fd)
            assert path.read_bytes()[lane * 15_000] == lane + 1

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(work, range(6)))
    mount.remount()
    expected = b"".join((bytes([lane + 1]) * 600).ljust(15_000, b"\0") for lane in range(6))
    assert all(path.read_bytes() == expected.rstrip(b"\0") for path in mount.path.iterdir())
