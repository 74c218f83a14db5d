"""Random file operations give the same results in a mount as in an ordinary directory.
NVHEAP_MODEL_EXAMPLES makes the search longer, and also makes it differ from run to run."""
import errno
import itertools
import mmap
import os
import random
import stat
import traceback
import zlib

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test

from support import SANITIZER, assert_clean, run
from support.clients import (KEEP_SIZE, PUNCH_HOLE, RENAME_EXCHANGE, RENAME_NOREPLACE, ZERO_RANGE,
                             fallocate, rename2)

paths = st.sampled_from(["a", "b", "c", "d", "d/a", "d/e", "d/e/a"])
sizes = st.one_of(st.integers(0, 300), st.integers(0, 150_000),
                  st.sampled_from([4095, 4096, 8192, 65_535, 65_536, 65_537]))
choices = st.integers(0, 1000)
xattr_names = st.sampled_from(["user.a", "user.b"])


def describe(path):
    found = os.lstat(path)
    facts = [found.st_mode, found.st_nlink]
    if stat.S_ISLNK(found.st_mode):
        return facts + [os.readlink(path)]
    facts.append({name: os.getxattr(path, name) for name in os.listxattr(path)})
    if stat.S_ISDIR(found.st_mode):
        return facts + [{inner.name: describe(inner) for inner in path.iterdir()}]
    return facts + [found.st_size, zlib.crc32(path.read_bytes())]


class Side:
    """One of the two directories, with the files and mappings that are open in it."""

    def __init__(self, root):
        self.root, self.files, self.mappings = root, [], []
        (root / "d").mkdir(parents=True)

    def __truediv__(self, name):
        return self.root / name

    def open(self, name, flags):
        fd = os.open(self / name, flags | os.O_NOFOLLOW, 0o644)
        if stat.S_ISREG(os.fstat(fd).st_mode):
            self.files.append(fd)
        else:
            os.close(fd)

    def file(self, choice):
        return self.files[choice % len(self.files)]

    def map(self, choice):
        if os.fstat(self.file(choice)).st_size:
            self.mappings.append(mmap.mmap(self.file(choice), 0))

    def reach(self, choice, offset, length):
        """A mapping, and a part of it that lies within the file and so cannot fault."""
        mapping = self.mappings[choice % len(self.mappings)]
        end = min(len(mapping), mapping.size())
        start = offset % end if end else 0
        return mapping, slice(start, min(start + length, end))

    def close_all(self):
        while self.mappings:
            self.mappings.pop().close()
        while self.files:
            os.close(self.files.pop())


class Comparison(RuleBasedStateMachine):
    def __init__(self, mount, model, name):
        super().__init__()
        self.mount, self.steps_since_mount = mount, 0
        self.sides = Side(model / name), Side(mount / name)
        self.both(lambda side: side.open("a", os.O_WRONLY | os.O_CREAT))
        self.both(lambda side: side.open("b", os.O_RDWR | os.O_CREAT))
        self.both(lambda side: os.ftruncate(side.files[1], 20_000))

    def both(self, action):
        self.steps_since_mount += 1
        outcomes = []
        for side in self.sides:
            try:
                outcomes.append(action(side))
            except OSError as error:
                outcomes.append(errno.errorcode[error.errno])
        assert outcomes[0] == outcomes[1]

    def teardown(self):
        try:
            self.compare()
        except Exception:
            traceback.print_exc()  # hypothesis hides it if the example was being abandoned
            raise
        finally:
            for side in self.sides:
                side.close_all()

    with_files = precondition(lambda self: self.sides[0].files)
    with_mappings = precondition(lambda self: self.sides[0].mappings)

    @rule()
    def compare(self):
        assert describe(self.sides[1].root) == describe(self.sides[0].root)

    @precondition(lambda self: self.steps_since_mount >= 20)
    @rule(killed=st.booleans())
    def remount(self, killed):
        self.steps_since_mount = 0
        for side in self.sides:
            side.close_all()
        self.mount.crash() if killed else self.mount.remount()
        self.compare()

    @rule(name=paths, access=st.sampled_from([os.O_RDWR, os.O_WRONLY, os.O_RDONLY]),
          more=st.sampled_from([os.O_CREAT, 0, os.O_CREAT | os.O_EXCL, os.O_TRUNC, os.O_APPEND]))
    def open(self, name, access, more):
        self.both(lambda side: side.open(name, access | more))

    @with_files
    @rule(choice=choices)
    def close(self, choice):
        self.both(lambda side: os.close(side.files.pop(choice % len(side.files))))

    @with_files
    @rule(choice=choices, offset=sizes, length=sizes)
    def write(self, choice, offset, length):
        data = random.Random(choice).randbytes(length)
        self.both(lambda side: os.pwrite(side.file(choice), data, offset))

    @with_files
    @rule(choice=choices, offset=sizes, length=sizes)
    def read(self, choice, offset, length):
        self.both(lambda side: os.pread(side.file(choice), length, offset))
        self.both(lambda side: os.fstat(side.file(choice))[3:7])

    @with_files
    @rule(choice=choices, size=sizes)
    def truncate(self, choice, size):
        self.both(lambda side: os.ftruncate(side.file(choice), size))

    @with_files
    @rule(choice=choices, offset=sizes, length=sizes, mode=st.sampled_from(
        [0, KEEP_SIZE, PUNCH_HOLE | KEEP_SIZE, ZERO_RANGE, ZERO_RANGE | KEEP_SIZE]))
    def allocate(self, choice, mode, offset, length):
        self.both(lambda side: fallocate(side.file(choice), mode, offset, length))

    @with_files
    @rule(choice=choices)
    def sync(self, choice):
        self.both(lambda side: os.fsync(side.file(choice)))

    @with_files
    @rule(choice=choices, offset=sizes, length=sizes)
    def map_and_store(self, choice, offset, length):
        self.both(lambda side: side.map(choice))
        if self.sides[0].mappings:
            self.store(-1, offset, length, False)

    @with_mappings
    @rule(choice=choices, offset=sizes, length=sizes, synced=st.booleans())
    def store(self, choice, offset, length, synced):
        def action(side):
            mapping, part = side.reach(choice, offset, length)
            before = mapping[part]
            mapping[part] = random.Random(offset).randbytes(len(before))
            if synced:
                mapping.flush()
            return before
        self.both(action)

    @with_mappings
    @rule(choice=choices)
    def unmap(self, choice):
        self.both(lambda side: side.mappings.pop(choice % len(side.mappings)).close())

    @rule(name=paths, call=st.sampled_from([os.unlink, os.mkdir, os.rmdir]))
    def make_or_remove(self, name, call):
        self.both(lambda side: call(side / name))

    @rule(old=paths, new=paths, flags=st.sampled_from([0, RENAME_NOREPLACE, RENAME_EXCHANGE]))
    def rename(self, old, new, flags):
        self.both(lambda side: rename2(side / old, side / new, flags))

    @rule(old=paths, new=paths, symbolic=st.booleans())
    def link(self, old, new, symbolic):
        self.both(lambda side: os.symlink(old, side / new) if symbolic
                  else os.link(side / old, side / new, follow_symlinks=False))

    @rule(name=paths, mode=st.integers(0, 0o7777))
    def chmod(self, name, mode):
        self.both(lambda side: os.chmod(side / name, mode))

    @rule(name=paths, key=xattr_names, value=st.none() | st.binary(max_size=200),
          flags=st.sampled_from([0, os.XATTR_CREATE, os.XATTR_REPLACE]))
    def change_xattr(self, name, key, value, flags):
        self.both(lambda side: os.removexattr(side / name, key) if value is None
                  else os.setxattr(side / name, key, value, flags))


@pytest.mark.timeout(0 if "NVHEAP_MODEL_EXAMPLES" in os.environ else 300)
def test_mount_behaves_as_an_ordinary_directory(mount, tmp_path):
    examples, numbers = os.environ.get("NVHEAP_MODEL_EXAMPLES"), itertools.count()
    quick = 8 if SANITIZER else 25
    run_state_machine_as_test(
        lambda: Comparison(mount, tmp_path / "model", str(next(numbers))),
        settings=settings(max_examples=int(examples or quick), stateful_step_count=50,
                          deadline=None, derandomize=not examples, database=None,
                          suppress_health_check=list(HealthCheck)))
    mount.stop()
    assert_clean(mount.heap)


@pytest.mark.threaded
def test_fio_verifies_what_it_wrote(mount, tmp_path):
    def fio(*options):
        run("fio", f"--directory={mount}", "--size=3m", "--bsrange=4k-64k", "--rw=randwrite",
            "--verify=crc32c", "--verify_fatal=1", "--randseed=1", "--thread", *options,
            "--name=calls", "--ioengine=psync", "--fsync=32", "--name=mapping", "--ioengine=mmap",
            "--name=uncached", "--ioengine=psync", "--direct=1", cwd=tmp_path)

    fio()
    mount.remount()
    fio("--verify_only")


STRESSORS = {"access": 50, "chmod": 10, "chown": 10, "copy-file": 5, "dentry": 300, "dir": 300,
             "fallocate": 3, "fcntl": 50, "filename": 50, "flock": 200, "hdd": 100, "iomix": 200,
             "link": 1, "lockf": 500, "msync": 30, "rename": 300, "seek": 200, "symlink": 1,
             "utime": 100, "xattr": 1}


@pytest.mark.threaded
def test_stress_ng_finds_no_fault(mount):
    options = [f"--{name}{option}" for name, count in STRESSORS.items()
               for option in ("=1", f"-ops={count}")]
    options += [f"--{name}-bytes=4m" for name in ("fallocate", "hdd", "iomix", "msync")]
    run("stress-ng", "--verify", "--timeout=2", f"--temp-path={mount}", "--copy-file-bytes=128m",
        "--seek-size=4m", *options, cwd=mount)
    mount.stop()
    assert_clean(mount.heap)
