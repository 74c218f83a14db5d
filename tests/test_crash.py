"""Simulated power cuts: a short share of each workload, and proof that the rig notices."""
import re
import tempfile

import pytest

from support import BUILD, SANITIZER, program, run

WORKLOADS = sorted(path.name for path in (BUILD / "tests").glob("crash*") if path.is_file())
IMAGES = 40 if SANITIZER else 70


@pytest.fixture
def place():
    with tempfile.TemporaryDirectory(prefix="nvheap-crash-", dir="/dev/shm") as directory:
        yield directory


@pytest.mark.parametrize("mode", ["disk", "pmem"])
@pytest.mark.parametrize("workload", WORKLOADS)
def test_every_image_recovers(workload, mode, place):
    images = IMAGES * (2 if workload == "crash" else 1)
    assert int(run(program(workload), place, mode, 1, images).stdout.split()[0]) >= images


def test_a_commit_that_reserves_and_then_shrinks_leaves_little_behind(place):
    run(program("crash_atomic"), place, "disk", 208900, 80)


def test_process_mode_is_durable_once_closed(place):
    assert int(run(program("crash"), place, "process", 1, 12).stdout.split()[0]) >= 12


# scripts/soak leaves out every sync and fence in turn. These are the quickest to be missed.
@pytest.mark.unsanitized
@pytest.mark.parametrize("mode,site", [("disk", "commit"), ("disk", "checkpoint chunks"),
                                       ("disk", "file directory"), ("pmem", "commit"),
                                       ("pmem", "checkpoint anchor")])
def test_a_missing_sync_is_noticed_and_its_token_replays(mode, site, place):
    failure = run(program("crash"), place, mode, 1, 1000, site, status=1).stderr
    token = re.search(r"^token (\S+)", failure, re.MULTILINE)[1]
    again = run(program("crash"), place, token, site, status=1).stderr
    assert again.splitlines()[0] == failure.splitlines()[0] and f"token {token}\n" in again
    run(program("crash"), place, token)
