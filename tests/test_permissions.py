"""With allow_other, owners and modes bind a second user: in file operations, and in every ioctl."""
import errno
import itertools
import mmap
import os
import re
import struct

import pytest

from support import ROOT, nvheap
from support.clients import (IOC_SEAL, IOC_STATUS, IOC_SYNC, IOC_UNSEAL, NAME_LAYOUT, NOBODY, PAGE,
                             as_user, fails_with, ioctl, opened, seal, status)
from test_atomic import COMMIT_NAME, commit
from test_counters_mount import poll, submit, wait
from test_mount_protection import PROTECT, QUERY, UNPROTECT, WAIT, ask, send

OTHER = 61002

# How NOBODY stands to a file: its owner, its group and its mode.
ROLES = {"owner": (NOBODY, OTHER, 0o600), "writer": (OTHER, NOBODY, 0o660),
         "reader": (OTHER, OTHER, 0o664), "stranger": (OTHER, OTHER, 0o660)}


def share(mount):
    mount.path.chmod(0o755)
    return mount


def give(path, owner, group, mode):
    os.chown(path, owner, group)
    path.chmod(mode)


def outcome(call, *arguments):
    """What NOBODY gets: "ok", or the name of an error."""
    with as_user(NOBODY):
        try:
            call(*arguments)
        except OSError as error:
            return errno.errorcode[error.errno]
    return "ok"


def on_descriptor(call):
    """Makes the call on the best descriptor that the user can get."""
    def attempt(path):
        writable = os.access(path, os.W_OK, effective_ids=True)
        with opened(path, os.O_RDWR if writable else os.O_RDONLY) as fd:
            call(fd)
    return attempt


def by_number(call):
    def attempt(path):
        with opened(path.parent, os.O_RDONLY) as directory:
            call(directory, path.stat().st_ino)
    return attempt


def by_name(command):
    return lambda path: ioctl(path.parent, command,
                              struct.pack(NAME_LAYOUT, 1, 0, path.name.encode()))


def store(fd):
    with mmap.mmap(fd, 0) as mapping:
        mapping[:1] = b"x"


# What each of the roles gets, in their order.
READERS = ["ok", "ok", "ok", "EACCES"]
WRITERS = ["ok", "ok", "EACCES", "EACCES"]
WRITING_DESCRIPTORS = ["ok", "ok", "EBADF", "EACCES"]
OWNER = ["ok", "EPERM", "EPERM", "EPERM"]
OWNERS_DESCRIPTOR = ["ok", "EPERM", "EPERM", "EACCES"]

FILE_CALLS = {
    "read": (lambda path: path.read_bytes(), READERS),
    "write": (lambda path: path.write_bytes(bytes(PAGE)), WRITERS),
    "map and store": (on_descriptor(store), WRITERS),
    "truncate": (lambda path: os.truncate(path, 2 * PAGE), WRITERS),
    "setxattr": (lambda path: os.setxattr(path, "user.note", b"mine"), WRITERS),
    "make atomic": (lambda path: os.setxattr(path, "user.nvheap.atomic", b"1"), WRITERS),
    "chmod": (lambda path: path.chmod(0o666), OWNER),
    "set times": (lambda path: os.utime(path, (1, 1)), OWNER),
    "give away": (lambda path: os.chown(path, 1, -1), ["EPERM"] * 4),
    "remove from a sticky directory": (lambda path: path.unlink(), OWNER),
    "rename in one": (lambda path: path.rename(f"{path}.new"), OWNER),
}

# Each way to use an ioctl, by its name in the header.
IOCTLS = {
    "STATUS": [(status, READERS),
               (lambda path: status(path.parent, path.stat().st_ino), OWNER)],
    "SYNC": [(lambda path: ioctl(path, IOC_SYNC, 0), READERS)],
    "SEAL": [(by_name(IOC_SEAL), OWNER)],
    "UNSEAL": [(by_name(IOC_UNSEAL), OWNER)],
    "PROTECT": [(on_descriptor(lambda fd: send(fd, PROTECT, (0, 8))), OWNERS_DESCRIPTOR)],
    "UNPROTECT": [(on_descriptor(lambda fd: send(fd, UNPROTECT, (0, 8))), OWNERS_DESCRIPTOR)],
    "PROTECTION": [(on_descriptor(lambda fd: ask(fd, QUERY)), READERS),
                   (by_number(lambda fd, inode: ask(fd, QUERY, inode)), OWNER)],
    "PROTECTION_WAIT": [(on_descriptor(lambda fd: ask(fd, WAIT)), READERS),
                        (by_number(lambda fd, inode: ask(fd, WAIT, inode)), OWNER)],
    "GROUP": [(on_descriptor(lambda fd: wait(fd, submit(fd, [(0, 8)], store=(8, 1)))),
               WRITING_DESCRIPTORS)],
    "WAIT": [(on_descriptor(lambda fd: wait(fd, 0)), READERS)],
    "POLL": [(on_descriptor(lambda fd: poll(fd, 0)), READERS)],
    "COMMIT": [(on_descriptor(commit), WRITING_DESCRIPTORS)],
    "COMMIT_NAME": [(by_name(COMMIT_NAME), OWNER)],
}


def make(path, for_call):
    path.write_bytes(bytes(PAGE))
    if for_call.startswith("COMMIT"):
        os.setxattr(path, "user.nvheap.atomic", b"1")
    return path


def state(path):
    """All that a refused call must leave as it was."""
    found = path.stat()
    with opened(path, os.O_RDONLY) as fd:
        ranges = ask(fd).ranges
    try:
        with opened(path, os.O_WRONLY):
            sealed = False
    except PermissionError:
        sealed = True
    return (found.st_mode, found.st_uid, found.st_mtime_ns, path.read_bytes(), os.listxattr(path),
            ranges, sealed)


def assert_outcomes(directory, name, call, expected):
    directory.mkdir()
    directory.chmod(0o1777)
    for (role, rights), wanted in zip(ROLES.items(), expected, strict=True):
        path = make(directory / role, name)
        give(path, *rights)
        if name == "UNSEAL":
            seal(path)
        elif name == "UNPROTECT":
            nvheap("protect", path, "0:8")
        before = state(path)
        assert outcome(call, path) == wanted, (name, role)
        assert wanted == "ok" or state(path) == before, (name, role)


@pytest.fixture(params=["direct", "cached"])
def mount(request, make_mount, in_memory):
    return share(make_mount(in_memory / "heap", direct=request.param == "direct",
                            options=["allow_other"]))


def test_modes_hold_for_files(mount):
    for name, (call, expected) in FILE_CALLS.items():
        assert_outcomes(mount / name, name, call, expected)


def test_every_ioctl_of_the_header_is_tried():
    header = (ROOT / "include/nvheap_ioctl.h").read_text()
    assert set(re.findall(r"#define (\w+)[\s\\]+_IO", header)) == {
        f"NVH_IOC_{name}" for name in IOCTLS}


def test_modes_hold_for_every_ioctl(mount):
    for name, ways in IOCTLS.items():
        for number, (call, expected) in enumerate(ways):
            assert_outcomes(mount / f"{name}{number}", name, call, expected)


def test_owner_cannot_change_a_file_through_a_read_only_descriptor(mount):
    give(make(mount / "file", ""), NOBODY, NOBODY, 0o400)
    for name in "PROTECT", "UNPROTECT", "GROUP":
        assert outcome(IOCTLS[name][0][0], mount / "file") == "EBADF"


def test_counter_is_of_no_use_to_another_user(mount):
    path = make(mount / "file", "")
    give(path, 0, 0, 0o644)
    with opened(path) as fd:
        counter = submit(fd, [(0, 8)])
        for call in poll, wait:
            assert outcome(on_descriptor(lambda own: call(own, counter)), path) == "ESTALE"


def test_ioctl_by_name_needs_the_right_to_search_the_directory(mount):
    (mount / "d").mkdir()
    path = make(mount / "d/file", "COMMIT")
    give(path, NOBODY, NOBODY, 0o600)
    owners = [(NOBODY, OTHER, 0o100), (OTHER, NOBODY, 0o010), (OTHER, OTHER, 0o001)]
    for (owner, group, search), command in itertools.product(
            owners, [COMMIT_NAME, IOC_SEAL, IOC_UNSEAL]):
        give(path.parent, owner, group, 0o555 & ~search)
        assert outcome(by_name(command), path) == "EACCES"
        give(path.parent, owner, group, 0o444 | search)
        assert outcome(by_name(command), path) == "ok"
        seal(path, IOC_UNSEAL)


def test_supplementary_group_gives_the_right_to_search(mount):
    (mount / "d").mkdir()
    give(make(mount / "d/file", ""), NOBODY, NOBODY, 0o600)
    give(mount / "d", 0, OTHER, 0o754)
    with as_user(NOBODY, groups=[1, OTHER]):
        seal(mount / "d/file")
    with fails_with(errno.EPERM):
        (mount / "d/file").write_text("sealed")


def test_without_allow_other_nobody_else_gets_in(make_mount):
    mount = share(make_mount())
    give(make(mount / "file", ""), NOBODY, NOBODY, 0o666)
    assert outcome(os.stat, mount / "file") == outcome(ioctl, mount, IOC_STATUS) == "EACCES"
    assert outcome(os.listdir, mount.heap) == "EACCES"
