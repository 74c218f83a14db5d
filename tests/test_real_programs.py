"""Other people's programs, unmodified, on a mount. Each one's results are checked, and checked
again after a remount."""
import itertools
import os
import random
import shutil
import stat
import subprocess
import sys

import numpy
import pytest

from support import PATIENCE, ROOT, assert_clean, run

pytestmark = pytest.mark.unsanitized

CLIENT = [sys.executable, ROOT / "tests/support/databases.py"]
DATABASES = ["sqlite", "lmdb", "lmdb_writemap"]


def assert_lasts(mount, check):
    check()
    mount.stop()
    assert_clean(mount.heap)
    mount.start()
    check()


# ---- Databases

@pytest.fixture
def start_writers(mount, resources):
    """Makes a database, and sets two writers off together."""
    def start(kind, *counts):
        run(*CLIENT, f"{kind}_create", mount / "database")
        writers = []
        for number, count in enumerate(counts):
            writers.append(resources.enter_context(subprocess.Popen(
                [*CLIENT, f"{kind}_write", mount / "database", str(number), str(count)],
                stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)))
            resources.callback(writers[-1].kill)
        assert [writer.stdout.readline() for writer in writers] == ["ready\n"] * len(writers)
        for writer in writers:
            writer.stdin.close()
        return writers
    return start


def records(mount, kind):
    """How many each writer has committed. Every one is checked, and so is their shared total."""
    return [int(word) for word in run(*CLIENT, f"{kind}_check", mount / "database").stdout.split()]


@pytest.mark.parametrize("kind", DATABASES)
def test_database_takes_two_writers_and_a_reader_at_once(mount, start_writers, kind):
    writers = start_writers(kind, 100, 100)
    assert writers[0].stdout.readline() == "0\n"
    assert records(mount, kind)[0] >= 1
    assert [writer.wait(PATIENCE) for writer in writers] == [0, 0]

    def check():
        assert records(mount, kind) == [100, 100]
    assert_lasts(mount, check)


@pytest.mark.parametrize("kind", DATABASES)
def test_database_keeps_its_commits_when_writers_and_daemon_are_killed(mount, start_writers, kind):
    writers = start_writers(kind, 2000, 2000)
    while writers[0].stdout.readline() not in ("40\n", ""):
        pass
    for writer in writers:
        writer.kill()
    mount.kill()
    acknowledged = [41 + len(writers[0].stdout.readlines()), len(writers[1].stdout.readlines())]
    for writer in writers:
        writer.wait(PATIENCE)
    mount.start()

    def check():
        for found, least in zip(records(mount, kind), acknowledged):
            assert found in (least, least + 1)
    assert_lasts(mount, check)


def test_sqlite_vacuum_shrinks_a_mapped_database(mount):
    def sqlite(script):
        return run("sqlite3", "-bail", "-init", "/dev/null", mount / "database",
                   f"PRAGMA mmap_size = 1000000000; {script}").stdout.split()[1:]

    sqlite("""PRAGMA journal_mode = WAL;
              CREATE TABLE t AS SELECT value, printf('%0999d', value) AS text
                  FROM generate_series(1, 4000)""")
    before = (mount / "database").stat().st_size
    sqlite("DELETE FROM t WHERE value % 10; VACUUM")

    def check():
        assert sqlite("PRAGMA integrity_check; SELECT count(*) FROM t WHERE text + 0 = value") == [
            "ok", "400"]
        assert (mount / "database").stat().st_size < before / 5
    assert_lasts(mount, check)


# ---- NumPy

def test_numpy_memmap_is_shared_grown_and_kept(mount):
    rows, columns = 300, 1002
    expected = numpy.arange(2 * rows * columns, dtype="f8").reshape(-1, columns)
    matrix = numpy.memmap(mount / "matrix", "f8", "w+", shape=(rows, columns))
    assert not matrix.any()
    matrix[:, 0::2] = expected[:rows, 0::2]
    run(*CLIENT, "numpy_fill_odd_columns", mount / "matrix", rows, columns)
    assert (matrix == expected[:rows]).all()

    longer = numpy.memmap(mount / "matrix", "f8", "r+", shape=expected.shape)
    longer[rows:] = expected[rows:]
    numpy.memmap(mount / "matrix", "f8", "c")[:] = -1  # copy-on-write, so it changes nothing
    numpy.save(mount / "small.npy", expected[0])
    numpy.load(mount / "small.npy", "r+")[:] *= 2
    del matrix, longer

    def check():
        assert numpy.array_equal(numpy.memmap(mount / "matrix", "f8", "r"), expected.ravel())
        assert numpy.array_equal(numpy.load(mount / "small.npy", "r"), expected[0] * 2)
    assert_lasts(mount, check)


# ---- Trees

@pytest.fixture
def tree(tmp_path):
    """Some source code, and one of everything that an archive can hold."""
    root = tmp_path / "tree"
    shutil.copytree(ROOT / "tx/safe", root / "code")
    (root / "deep/er/empty").mkdir(parents=True)
    for size in (0, 1, 4096, 65536, 65537, 300_000):
        (root / f"deep/{size}").write_bytes(random.Random(size).randbytes(size))
    for name in ("with space", "-dash", "new\nline", "naïve", os.fsdecode(b"\xff"), "n" * 255):
        (root / name).write_bytes(os.fsencode(name))
    with open(root / "sparse", "wb") as file:
        file.seek(1 << 20)
        file.write(b"middle")
        file.truncate(3 << 19)
    os.link(root / "deep/4096", root / "hard")
    os.symlink("deep/65537", root / "soft")
    os.symlink("/no/where", root / "dangling")
    os.mkfifo(root / "fifo")
    os.setxattr(root / "deep/1", "user.note", b"on a file")
    os.setxattr(root / "deep", "user.note", b"on a directory")
    os.chown(root / "deep/65536", 1234, 5678)
    os.chmod(root / "deep/65536", 0o2751)
    os.chmod(root / "deep/er", 0o555)
    os.utime(root / "deep/0", ns=(0, 86_400_123_456_789))
    return root


def describe(root):
    """All that a faithful copy of a tree keeps."""
    def facts(path):
        status = path.lstat()
        body = None
        if stat.S_ISREG(status.st_mode):
            body = status.st_nlink, path.read_bytes()
        elif stat.S_ISLNK(status.st_mode):
            body = os.readlink(path)
        attributes = {name: os.getxattr(path, name)
                      for name in os.listxattr(path, follow_symlinks=False)}
        return status.st_mode, status.st_uid, status.st_gid, status.st_mtime_ns, attributes, body
    return {path.relative_to(root): facts(path) for path in [root, *root.rglob("*")]}


def test_tar_extracts_and_archives_a_tree_faithfully(mount, tree, tmp_path):
    def tar(*arguments):
        assert run("tar", "--format=posix", "--xattrs", "--sparse", *arguments).stderr == ""

    tar("-cf", mount / "tree.tar", "-C", tmp_path, "tree")
    for _ in range(2):  # the second time over what is there
        tar("-xf", mount / "tree.tar", "-C", mount)

    def check():
        assert describe(mount / "tree") == describe(tree)
        tar("--compare", "-f", mount / "tree.tar", "-C", mount)
    assert_lasts(mount, check)

    (tmp_path / "back").mkdir()
    tar("-cf", tmp_path / "back.tar", "-C", mount, "tree")
    tar("-xf", tmp_path / "back.tar", "-C", tmp_path / "back")
    assert describe(tmp_path / "back/tree") == describe(tree)


def test_rsync_mirrors_a_tree_and_then_its_changes(mount, tree, tmp_path):
    def rsync(source, target, *options):
        return run("rsync", "-aHXi", "--delete", "--no-whole-file", "--modify-window=-1", *options,
                   f"{source}/", target).stdout

    rsync(tree, mount / "tree", "--sparse")
    (tree / "code").rename(tree / "moved")
    (tree / "soft").unlink()
    (tree / "soft").mkdir()
    for step, manner in enumerate(["--no-inplace", "--inplace"], 1):
        with open(tree / "deep/300000", "r+b") as file:
            file.seek(step * 100_000)
            file.write(b"changed")
        os.truncate(tree / "deep/65537", 70_000 - step * 4000)
        os.truncate(tree / "deep/4096", step * 50_000)
        rsync(tree, mount / "tree", manner)
        assert describe(mount / "tree") == describe(tree)

    def check():
        assert describe(mount / "tree") == describe(tree)
        assert rsync(tree, mount / "tree", "--checksum", "--dry-run") == ""
    assert_lasts(mount, check)

    rsync(mount / "tree", tmp_path / "back")
    assert describe(tmp_path / "back") == describe(tree)


def git(directory, *arguments):
    return run("git", "-C", directory, "-c", "user.name=test", "-c", "user.email=test@localhost",
               *arguments).stdout


def test_git_clones_commits_collects_and_finds_nothing_wrong(mount, tree):
    git(tree, "init", "-b", "main")
    git(tree, "add", ".")
    git(tree, "commit", "-m", "First")
    first, second = mount / "first", mount / "second"
    git(mount, "clone", "--no-local", tree, first)
    for number, path in enumerate(sorted((first / "code").iterdir())[:5]):
        path.write_text(f"{path.read_text()}/* {number} */\n")
        git(first, "commit", "-am", f"Change {number}")
    git(first, "mv", "code", "moved")
    git(first, "commit", "-m", "Move")
    git(mount, "clone", first, second)  # by hard links
    git(first, "gc", "--aggressive", "--prune=now")
    assert git(first, "count-objects").startswith("0 objects")
    git(second, "checkout", "HEAD~6")
    git(first, "update-index", "--refresh")

    def check():
        for clone in (first, second):
            assert git(clone, "fsck", "--full", "--strict") == ""
            # This trusts the index, so inode numbers and times must not have changed.
            assert git(clone, "diff-files") == ""
        assert git(first, "rev-list", "--count", "HEAD") == "7\n"
        run("diff", "-r", "--no-dereference", "-x.git", "-xfifo", "-xer", tree, second)
    assert_lasts(mount, check)


# ---- A build

@pytest.mark.long
def test_this_project_builds_and_the_result_runs(make_mount, tmp_path):
    """A build is dear, so the two ways of mapping share one: each compiles and links a part."""
    mount = make_mount()
    source, build, heap = mount / "source", mount / "build", tmp_path / "other.heap"
    shutil.copytree(ROOT, source, ignore=lambda directory, names: [
        name for name in names
        if directory == str(ROOT) and (name in ("build", "tests", "bench") or name[0] == ".")])
    run("cmake", "-S", source, "-B", build, "-G", "Ninja", "-DCMAKE_BUILD_TYPE=None",
        "-DCMAKE_C_FLAGS=-O0 -pipe")
    targets, runs = [], itertools.count(1)

    def check():
        assert "no work to do" in run("ninja", "-C", build, *targets).stdout
        assert run(build / "counter", heap).stdout == f"run {next(runs)}\n"
        if "nvheap" in targets:
            assert "stats" in run(build / "bin/nvheap", "ls", heap).stdout
            run(build / "bin/nvheap-fsck", "-n", "-f", heap)

    for mount.direct, more in ((True, ["nvheap_shared"]), (False, ["nvheap", "nvheap-fsck"])):
        mount.remount()
        targets += more
        run("ninja", "-C", build, *targets)
        run("cc", "-I", source / "include", source / "examples/counter.c", "-o", build / "counter",
            "-L", build / "lib", "-lnvheap", f"-Wl,-rpath,{build}/lib")
        assert_lasts(mount, check)
