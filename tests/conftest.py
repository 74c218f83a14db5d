"""The fixtures. Every test gets a directory that is cleared of mounts and removed when it ends,
and fails if any program that it started wrote a sanitizer report."""
import collections
import contextlib
import gc
import itertools
import os
import signal
import tempfile
import zlib
from pathlib import Path

import pytest

pytest.register_assert_rewrite("support")

from support import BUILD, ROOT, SANITIZER, LoopDisk, Mount, run, scratch_directory  # noqa: E402

# Nothing that the caller has set up for other work may change what the tests' programs do.
for variable in list(os.environ):
    if variable.startswith(("GIT_", "PMEM", "NVHEAP_DURABILITY", "NVHEAP_WEAR", "NVHEAP_WRITE")):
        del os.environ[variable]
os.environ.update(PATH=os.environ["PATH"] + ":/usr/sbin:/sbin", LC_ALL="C.UTF-8",
                  GIT_CONFIG_GLOBAL="/dev/null", GIT_CONFIG_NOSYSTEM="1")
os.umask(0o022)
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:  # as in a shell's background job
    signal.signal(signal.SIGINT, signal.default_int_handler)

# Parameters that name a test of its own. Any other runs one test again, as a variant.
SEPARATE = ("program", "case", "workload")


def one_variant_of_each(items):
    """The choice follows from the test's name, so that all variants get their share of tests.
    Starting programs is slow under ASan, which gets only half of those that are not C cases."""
    tests = collections.defaultdict(list)
    for item in items:
        params = item.callspec.params if hasattr(item, "callspec") else {}
        separate = [params[name] for name in SEPARATE if isinstance(params.get(name), str)]
        name = f"{item.path.name} {item.originalname} {separate}"
        if separate or SANITIZER == "thread" or zlib.adler32(name.encode()) % 2:
            tests[name].append(item)
    return {variants[zlib.crc32(name.encode()) % len(variants)] for name, variants in tests.items()}


def pytest_collection_modifyitems(config, items):
    """But for a soak, only the plain build has time for every variant, and none for long tests."""
    def suits_the_build(item):
        if SANITIZER and item.get_closest_marker("unsanitized"):
            return False
        return SANITIZER != "thread" or item.get_closest_marker("threaded")

    chosen = set(filter(suits_the_build, items))
    if "NVHEAP_SOAK" not in os.environ:
        short = [item for item in items if item in chosen and not item.get_closest_marker("long")]
        chosen = one_variant_of_each(short) if SANITIZER else set(short)

    config.hook.pytest_deselected(items=[item for item in items if item not in chosen])
    items[:] = [item for item in items if item in chosen]


@pytest.fixture(autouse=True)
def sanitizer_reports(monkeypatch):
    """Reports go to files, since a daemon or a forked child has nobody to read its stderr."""
    if not SANITIZER:
        yield
        return
    with tempfile.TemporaryDirectory(prefix="nvheap-reports-") as directory:
        os.chmod(directory, 0o1777)
        log = f"log_path={directory}/report"
        # Beside ASan, gcc's UBSan writes only to stderr. So it aborts, and ASan reports that.
        monkeypatch.setenv("ASAN_OPTIONS", f"{log}:handle_abort=1:allocator_may_return_null=1")
        monkeypatch.setenv("UBSAN_OPTIONS", f"{log}:abort_on_error=1:print_stacktrace=1")
        monkeypatch.setenv("LSAN_OPTIONS",
                           f"suppressions={ROOT}/tests/support/leaks.supp:print_suppressions=0")
        monkeypatch.setenv("TSAN_OPTIONS", f"{log}:halt_on_error=1:die_after_fork=0")
        yield
        reports = [path.read_text(errors="replace") for path in Path(directory).iterdir()]
        reports = [text for text in reports if "Sanitizer:" in text or "runtime error" in text]
        if reports:
            print(*reports)  # pytest shows only the first failure of a teardown
            pytest.fail("a sanitizer made a report", pytrace=False)


@pytest.fixture
def tmp_path(sanitizer_reports):
    """Unlike pytest's own, other users can enter it."""
    with scratch_directory() as path:
        path.chmod(0o755)
        yield path


@pytest.fixture
def in_memory(sanitizer_reports):
    """A directory on tmpfs, where syncs cost nothing."""
    with scratch_directory("/dev/shm") as path:
        yield path


@pytest.fixture(scope="session")
def installed():
    """The prefix of an installation of the build, to be left as it is. It has been moved."""
    with tempfile.TemporaryDirectory(prefix="nvheap-installed-") as directory:
        run("cmake", "--install", BUILD, "--prefix", f"{directory}/first")
        yield Path(directory, "first").rename(f"{directory}/usr")


@pytest.fixture
def heap_path(tmp_path):
    """Where a heap can be made."""
    return tmp_path / "data.heap"


@pytest.fixture
def resources(tmp_path):
    """Unwinds mounts and disks in the reverse of the order in which they were made."""
    with contextlib.ExitStack() as stack:
        yield stack
        gc.collect()  # a file or mapping that a test has dropped must not keep a mount busy


@pytest.fixture
def make_mount(tmp_path, heap_path, resources):
    """make_mount(heap=heap_path, path=a new one, direct=True, options=(), env=None)"""
    numbers = itertools.count()

    def make(heap=heap_path, path=None, **options):
        path = path or tmp_path / f"mnt{next(numbers) or ''}"
        return resources.enter_context(Mount(heap, path, **options))
    return make


@pytest.fixture(params=["direct", "cached"])
def mount(request, make_mount):
    """A new heap at heap_path, mounted. The test runs once for each way of mapping."""
    return make_mount(direct=request.param == "direct")


@pytest.fixture
def make_disk(tmp_path, resources):
    """make_disk(size, inodes=None) mounts a new ext4, and make_disk(image=path) an old one."""
    numbers = itertools.count()

    def make(size=None, inodes=None, image=None):
        path = tmp_path / f"disk{next(numbers)}"
        disk = LoopDisk(image or path.with_suffix(".img"), path, size, inodes)
        return resources.enter_context(disk)
    return make
