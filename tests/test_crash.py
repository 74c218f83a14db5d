"""Simulated power cuts: a short share of each workload, and proof that the rig notices."""
import re

import pytest

from support import BUILD, SANITIZER, program, run

WORKLOADS = sorted(path.name for path in (BUILD / "tests").glob("crash*") if path.is_file())
IMAGES = 40 if SANITIZER else 70


def assert_images_recover(workload, directory, mode, seed, images):
    assert int(run(program(workload), directory, mode, seed, images).stdout.split()[0]) >= images


@pytest.mark.parametrize("mode", ["disk", "pmem"])
@pytest.mark.parametrize("workload", WORKLOADS)
def test_every_image_recovers(workload, mode, in_memory):
    images = IMAGES * (2 if workload == "crash" else 1)
    assert_images_recover(workload, in_memory, mode, 1, images)


def test_a_commit_that_reserves_and_then_shrinks_leaves_little_behind(in_memory):
    assert_images_recover("crash_atomic", in_memory, "disk", 208900, 80)


def test_process_mode_is_durable_once_closed(in_memory):
    assert_images_recover("crash", in_memory, "process", 1, 12)


# scripts/soak leaves out every sync and fence in turn. These are the quickest to be missed.
@pytest.mark.unsanitized
@pytest.mark.parametrize("mode,site", [("disk", "commit"), ("disk", "checkpoint chunks"),
                                       ("disk", "file directory"), ("pmem", "commit"),
                                       ("pmem", "checkpoint anchor")])
def test_a_missing_sync_is_noticed_and_its_token_replays(mode, site, in_memory):
    failure = run(program("crash"), in_memory, mode, 1, 1000, site, status=1).stderr
    token = re.search(r"^token (\S+)", failure, re.MULTILINE)[1]
    again = run(program("crash"), in_memory, token, site, status=1).stderr
    assert again.splitlines()[0] == failure.splitlines()[0] and f"token {token}\n" in again
    run(program("crash"), in_memory, token)
