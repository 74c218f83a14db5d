"""libnvheap-malloc.so under our own programs and other people's. The sanitizers replace malloc
themselves, so none of this runs under them."""
import contextlib
import os
import random
import re
import resource
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from support import BUILD, PATIENCE, c_cases, run, run_case, wait_until

pytestmark = pytest.mark.unsanitized

LIBRARY = BUILD / "lib" / "libnvheap-malloc.so"
MISUSE = {"misuse_double_free": "was freed already", "misuse_inner_pointer": "never was one",
          "misuse_underrun": "header of the block at 0x[0-9a-f]+ is damaged"}
SMALL_DISK = "small_disk_gives_null_and_recovers"


def preload(directory):
    return {"LD_PRELOAD": str(LIBRARY), "NVHEAP_MALLOC_DIR": str(directory)}


def space_used(directory):
    status = os.statvfs(directory)
    return (status.f_blocks - status.f_bfree) * status.f_frsize


def mount_tmpfs(path, size):
    path.mkdir()
    run("mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", path)
    return path


@pytest.fixture
def directory(tmp_path):
    """A file system of its own, so that its space can be counted. Nothing may be left in it."""
    yield mount_tmpfs(tmp_path / "memory", "2g")
    assert os.listdir(tmp_path / "memory") == []
    wait_until(lambda: space_used(tmp_path / "memory") == 0, "the space to come back")


@pytest.fixture
def start(directory, resources):
    """Starts a program on the library, with pipes."""
    def launch(*command):
        process = resources.enter_context(subprocess.Popen(
            command, env={**os.environ, **preload(directory)}, stdin=subprocess.PIPE,
            stdout=subprocess.PIPE))
        resources.callback(process.kill)
        return process
    return launch


@contextlib.contextmanager
def stopped(process):
    """Any call of malloc or free may change a process's mappings, so they are read at rest."""
    process.send_signal(signal.SIGSTOP)
    try:
        state = os.waitid(os.P_PID, process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
        assert state.si_code == os.CLD_STOPPED
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def files_hold(process, directory, text):
    """Whether the text is in one of the directory's files that the process has mapped shared. It
    reads the files, and not the process's memory."""
    with stopped(process):
        shared = [line.split()[0]
                  for line in Path(f"/proc/{process.pid}/maps").read_text().splitlines()
                  if " rw-s " in line and f" {directory}/" in line]
        return any(text in Path(f"/proc/{process.pid}/map_files/{addresses}").read_bytes()
                   for addresses in shared)


def tell(process, text):
    process.stdin.write(text)
    process.stdin.flush()


# ---- The functions

@pytest.mark.parametrize("name, case", [
    pytest.param(name, case, id=case) for name in ("malloc", "malloc_fork")
    for case in c_cases(name) if case not in [*MISUSE, SMALL_DISK]])
def test_case(directory, tmp_path, name, case):
    assert run_case(name, case, tmp_path / "file", env=preload(directory)).stderr == ""


@pytest.mark.parametrize("case", MISUSE)
def test_misuse_ends_the_program_with_a_message(directory, tmp_path, case):
    result = run_case("malloc", case, tmp_path, env=preload(directory), status=-signal.SIGABRT,
                      cwd=tmp_path)
    assert re.match(f"nvheap-malloc: .*{MISUSE[case]}", result.stderr)


@pytest.mark.parametrize("kind", ["ext4", "tmpfs"])
def test_full_disk_gives_null_and_recovers(make_disk, tmp_path, kind):
    disk = make_disk(36 << 20) if kind == "ext4" else mount_tmpfs(tmp_path / "small", "26m")
    assert run_case("malloc", SMALL_DISK, tmp_path, env=preload(disk)).stderr == ""


def test_library_needs_only_glibc_and_exports_only_replacements():
    needed = re.findall(r"NEEDED.*\[(.*)\]", run("readelf", "-d", LIBRARY).stdout)
    assert [name for name in needed if not name.startswith("ld-")] == ["libc.so.6"]
    # Thread-local storage that is found at run time can call malloc.
    assert not re.search("DTPMOD|TLSDESC", run("readelf", "-rW", LIBRARY).stdout)
    assert set(run("nm", "-Dj", "--defined-only", LIBRARY).stdout.split()) == set(
        "malloc calloc realloc reallocarray free free_sized free_aligned_sized aligned_alloc "
        "memalign posix_memalign valloc pvalloc malloc_usable_size malloc_trim _Fork".split())


def test_installed_library_works(directory, tmp_path):
    run("cmake", "--install", BUILD, "--component", "malloc", "--prefix", tmp_path / "prefix")
    [library] = tmp_path.rglob(LIBRARY.name)
    maps = run("cat", "/proc/self/maps", env={**preload(directory), "LD_PRELOAD": str(library)})
    assert f" {directory}/" in maps.stdout


# ---- The directory

@pytest.mark.parametrize("path, cause", [
    ("absent", "No such file"), ("file", "Not a directory"), ("read-only", "Read-only")])
def test_bad_directory_is_named_and_the_program_does_not_start(tmp_path, path, cause):
    (tmp_path / "file").touch()
    mount_tmpfs(tmp_path / "read-only", "8m,ro")
    result = run("echo", "started", env=preload(tmp_path / path), status=127)
    assert result.stdout == "" and str(tmp_path / path) in result.stderr and cause in result.stderr


def test_bad_setting_is_named(directory):
    result = run("true", env={**preload(directory), "NVHEAP_WEAR_DELAY_MS": "soon"}, status=127)
    assert "NVHEAP_WEAR_DELAY_MS" in result.stderr


def test_directory_defaults_to_the_temporary_one(directory):
    maps = run("cat", "/proc/self/maps", env={**preload(""), "TMPDIR": str(directory)})
    assert f" {directory}/" in maps.stdout


def test_relative_directory_holds_for_programs_started_elsewhere(directory):
    maps = run("sh", "-c", "cd / && cat /proc/self/maps", env=preload(directory.name),
               cwd=directory.parent)
    assert f" {directory}/" in maps.stdout


def test_directory_may_be_a_mount_which_has_no_nameless_files(mount):
    assert run("sort", input="b\na\n", env=preload(mount)).stdout == "a\nb\n"
    assert os.listdir(mount) == []


def test_losing_the_directory_is_reported_once_and_survived(directory):
    directory.chmod(0o700)
    result = run(sys.executable, "-Sc", "import os; os.setuid(65534);"
                 "print(sum(map(len, [b'x' * 5_000_000 for _ in range(2)])))",
                 env=preload(directory))
    assert result.stdout == "10000000\n"
    assert result.stderr.count("Permission denied); using ordinary memory") == 1


def test_it_runs_in_little_address_space(directory):
    maps = run("cat", "/proc/self/maps", env=preload(directory),
               preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (100 << 20, 100 << 20)))
    assert f" {directory}/" in maps.stdout


@pytest.mark.parametrize("ending", [
    "pass", "os._exit(0)", "os.kill(os.getpid(), 9)", "os.execve('/bin/cat', ['cat'], {})"])
def test_nothing_is_left_however_a_program_ends(directory, start, ending):
    process = start(sys.executable, "-Sc",
                    f"import os; kept = b'x' * 9_000_000; print(flush=True); input(); {ending}")
    process.stdout.readline()
    assert space_used(directory) > 9_000_000 and os.listdir(directory) == []
    tell(process, b"\n")
    wait_until(lambda: space_used(directory) == 0, "the space to come back")


# ---- Other people's programs

def test_sort_runs_on_it(directory, start):
    source = random.Random(1)
    lines = [b"%020d\n" % source.getrandbits(60) for _ in range(200_000)]
    process = start("sort", "--parallel=2", "-S", "40M")
    tell(process, b"".join(lines))
    assert files_hold(process, directory, lines[1000][:-1])
    assert process.communicate()[0] == b"".join(sorted(lines))
    assert process.returncode == 0


def test_sqlite_runs_on_it(directory, start):
    process = start("sqlite3", "-bail", ":memory:")
    tell(process, b"""
        CREATE TABLE t AS SELECT value, printf('row %0200d', value) AS text
            FROM generate_series(1, 20000);
        CREATE INDEX by_text ON t (text);
        DELETE FROM t WHERE value % 2;
        SELECT count(*), sum(value) FROM t;\n""")
    assert process.stdout.readline() == b"10000|100010000\n"
    assert files_hold(process, directory, b"row %0200d" % 12346)
    assert process.communicate(b"VACUUM; PRAGMA integrity_check;\n")[0] == b"ok\n"
    assert process.returncode == 0


def test_memcached_runs_on_it(directory, start, tmp_path):
    path = tmp_path / "socket"
    process = start("memcached", "-u", "root", "-t", "2", "-s", path)
    values = [random.Random(key).randbytes(key * 100 + 1) for key in range(300)]
    with socket.socket(socket.AF_UNIX) as client, client.makefile("rb") as replies:
        wait_until(lambda: client.connect_ex(str(path)) == 0, "memcached")
        for key, value in enumerate(values):
            client.sendall(b"set %d 0 0 %d\r\n%s\r\n" % (key, len(value), value))
            assert replies.readline() == b"STORED\r\n"
        for key, value in enumerate(values):
            client.sendall(b"get %d\r\n" % key)
            expected = b"VALUE %d 0 %d\r\n%s\r\nEND\r\n" % (key, len(value), value)
            assert replies.read(len(expected)) == expected
    assert files_hold(process, directory, values[200])
    process.terminate()
    assert process.wait(PATIENCE) == 0


PYTHON = """
import concurrent.futures, json, multiprocessing, subprocess, time
table = {str(number): [number] * 5 for number in range(20000)}

def total(step):
    table.clear() if step == 0 else None
    return sum(row[0] for row in json.loads(json.dumps(table)).values())

with concurrent.futures.ThreadPoolExecutor(3) as threads:
    assert list(threads.map(total, [1, 2, 3])) == [199990000] * 3
with multiprocessing.get_context("fork").Pool(2, maxtasksperchild=1) as pool:
    assert pool.map(total, [0, 1, 2], chunksize=1) == [0, 199990000, 199990000]
assert subprocess.check_output("echo a | tr a b", shell=True) == b"b\\n" and len(table) == 20000
time.sleep(0.25)
kept = "-".join(table)
print("done", flush=True)
input()
"""


def test_python_runs_on_it_with_threads_and_forked_workers(directory, start, monkeypatch):
    monkeypatch.setenv("PYTHONMALLOC", "malloc")
    process = start(sys.executable, "-Sc", PYTHON)
    assert process.stdout.readline() == b"done\n"
    assert files_hold(process, directory, b"-19997-19998-19999")
    process.communicate(b"\n")
    assert process.returncode == 0
