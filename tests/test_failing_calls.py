"""Each allocation, write, sizing, sync, mapping and open fails once, from each call stack that the
workloads reach, in the library, its higher modules and the daemon. The failure is reported or got
round, a failed sync stays failed, and afterwards all that was acknowledged is there and nothing has
leaked.

To be quick, the slower runs take only every Nth call stack, unless NVHEAP_FAULT_STRIDE=1."""
import itertools
import os
import shutil
import signal
from functools import partial

import pytest

from support import PATIENCE, SANITIZER, Mount, assert_clean, c_cases, nvheap, program, run
from support.crew import STOPPED, Seat, assert_nothing_leaked
from support.mount import DaemonExited

KINDS = ["allocation", "write", "space", "sync", "mapping", "open"]
LIBRARY_STRIDE = int(os.environ.get("NVHEAP_FAULT_STRIDE", 11 if SANITIZER else 2))
DAEMON_STRIDE = int(os.environ.get("NVHEAP_FAULT_STRIDE", 20 if SANITIZER else 6))
# Most of the stacks of these two end in paths that the others have tried.
MODULE_STRIDE = int(os.environ.get("NVHEAP_FAULT_STRIDE", 61 if SANITIZER else 37))
FEATURE_STRIDE = int(os.environ.get("NVHEAP_FAULT_STRIDE", 61))
DISK = {"NVHEAP_DURABILITY": "disk"}


def try_each_stack(attempt, kind, directory, stride, first=1):
    """Calls attempt(directory, environment, witness) until the fault is past the last stack."""
    for tried, number in enumerate(itertools.count(first, stride)):
        place = directory / str(number)
        place.mkdir()
        witness = place / "fault"
        try:
            attempt(place, {**DISK, "NVHEAP_FAULT": f"{kind} {number} {witness}"}, witness)
        except BaseException:
            print(f"fault {kind} {number}:", witness.read_text() if witness.exists() else "unmet")
            raise
        if not witness.exists():
            assert tried > 0
            print(f"{tried} failing calls")
            return
        shutil.rmtree(place)


def failed_kind(witness):
    """A daemon may be in the middle of writing it, and then its call has yet to fail."""
    return witness.read_text().partition(" ")[0] if witness.exists() else ""


def check_outcome(result, witness):
    kind = failed_kind(witness)
    assert result.returncode in (0, STOPPED), result.stdout + result.stderr
    if not kind:
        assert (result.returncode, result.stdout) == (0, "")
    if kind == "sync" and "while working" in result.stdout:
        assert result.returncode == STOPPED, "a sync worked after one had failed"
    if kind not in ("sync", "write"):
        assert result.returncode == 0, f"a passing shortage stopped the heap: {result.stdout}"


@pytest.mark.parametrize("kind", KINDS)
def test_library_survives_each_failing_call(in_memory, kind):
    def attempt(place, fault, witness):
        heap = place / "data.heap"
        seat = Seat("library", 1, heap, place, DISK)
        result = seat.run(3, "endure", 150, env=fault, status=None)
        check_outcome(result, witness)
        if failed_kind(witness) == "sync":
            assert result.stdout.startswith("EIO"), "a failed sync went unreported"
        assert_clean(heap)
        seat.drain()
        assert_nothing_leaked(heap)

    try_each_stack(attempt, kind, in_memory, LIBRARY_STRIDE)


@pytest.mark.parametrize("subject", c_cases("subjects"))
def test_higher_module_survives_each_failing_call(in_memory, subject):
    def attempt(place, fault, witness):
        heap = place / "data.heap"
        errors = run(program("subjects"), subject, heap, env=fault).stdout
        kind = failed_kind(witness)
        assert kind or not errors
        if kind == "sync":
            assert errors.startswith("EIO"), "a failed sync went unreported"
        elif kind != "write":
            assert "EIO" not in errors, "a passing shortage stopped the heap"
        assert_nothing_leaked(heap)

    try_each_stack(attempt, "any", in_memory, MODULE_STRIDE, first=MODULE_STRIDE // 2 + 1)


def serve(mount, seat, witness):
    try:
        mount.start()
    except DaemonExited:
        assert witness.exists() and mount.daemon.returncode > 0 and "nvheap" in mount.log()
        return
    result = seat.run(3, "endure", 80, status=None)
    # A page that a cached mapping cannot be given is a SIGBUS, as on any file system.
    if result.returncode != -signal.SIGBUS or not witness.exists():
        check_outcome(result, witness)
    assert mount.daemon.poll() is None
    unmounting = nvheap("umount", mount, status=None)
    assert mount.daemon.wait(PATIENCE) >= 0
    if failed_kind(witness) == "sync":
        assert unmounting.returncode != 0, "a failed sync was forgotten"


def attempt_with_daemon(slots, way, place, fault, witness):
    heap = place / "data.heap"
    mount = Mount(heap, place / "mnt", direct=way == "direct", env=fault,
                  tool=program("nvheap-faulty"))
    seat = Seat(slots, 0, mount.path, place)
    try:
        serve(mount, seat, witness)
    finally:
        mount.close(failed=True)
    with Mount(heap, mount.path, direct=way == "direct"):
        seat.drain()
    assert_nothing_leaked(heap)


@pytest.mark.parametrize("way", ["direct", "cached"])
@pytest.mark.parametrize("kind", KINDS)
def test_daemon_survives_each_failing_call(in_memory, kind, way):
    try_each_stack(partial(attempt_with_daemon, "mount", way), kind, in_memory, DAEMON_STRIDE,
                   first=1 if way == "direct" else min(2, DAEMON_STRIDE))


@pytest.mark.parametrize("slots, way", [("atomic", "direct"), ("ioctls", "direct"),
                                        ("ioctls", "cached")])
def test_atomic_objects_and_ioctls_survive_each_failing_call(in_memory, slots, way):
    try_each_stack(partial(attempt_with_daemon, slots, way), "any", in_memory, FEATURE_STRIDE,
                   first=FEATURE_STRIDE)
