"""Safe pointers: their behaviours, their rigs, their repair and their example."""
import json

import pytest

from support import BUILD, MODES, assert_clean, c_cases, fsck, program, run, run_case
from support.damage import spoil

FULL_DISK = "full_disk_refuses_objects_and_allows_their_destruction"
ONE_MODE = {"destruction_of_a_long_list_goes_on_after_a_kill": ["process"],
            "a_repair_leaves_counts_that_free_everything": ["process"]}
CASES = ([("safe", case, "disk") for case in c_cases("safe")]
         + [("safe_stress", case, mode) for case in c_cases("safe_stress") if case != FULL_DISK
            for mode in ONE_MODE.get(case, MODES)])


@pytest.fixture
def heap_path(in_memory):
    return in_memory / "data.heap"


@pytest.mark.parametrize("name,case,mode", [
    pytest.param(name, case, mode, id=f"{case}-{mode}",
                 marks=[pytest.mark.threaded] if case.startswith("threads_") else [])
    for name, case, mode in CASES])
def test_safe_pointers(name, case, mode, heap_path):
    run_case(name, case, heap_path, env={"NVHEAP_DURABILITY": mode})
    assert_clean(heap_path)


def test_full_disk_refuses_objects_and_allows_their_destruction(make_disk):
    heap = make_disk(32 << 20, None) / "data.heap"
    run_case("safe_stress", FULL_DISK, heap)
    assert_clean(heap)


def codes(heap, flag, status):
    report = json.loads(fsck(flag, "--json", heap, status=status).stdout)
    return [problem["code"].removeprefix("typed-") for problem in report["problems"]]


def roots(heap):
    return sorted(run(program("spoil"), "--roots", heap).stdout.splitlines())


WHOLE = ["4 objects", "list: 4 3 2 1"]


@pytest.mark.parametrize("found,left", [
    (["prefix", "pointer", "unrooted"], ["3 objects", "list: 4", "lost+found: 2 1"]),
    (["record", "unrooted"], ["4 objects", "lost+found: 4 3 2 1"]),
    (["pointer"], WHOLE),
    (["unrooted"], ["4 objects", "list: 4 3", "lost+found: 2 1"]),
    (["count"], WHOLE),
    (["cycle"], WHOLE),
    (["cycle-watched"], WHOLE),
    (["lists"], WHOLE),
], ids=lambda value: value[0])
def test_repair_keeps_every_object_that_was_not_hit(heap_path, found, left):
    spoil(f"typed-{found[0]}", heap_path)
    assert codes(heap_path, "-y", 1) == found
    assert roots(heap_path) == left


def test_lost_type_costs_nothing_once_it_is_registered_again(heap_path):
    spoil("typed-type", heap_path)
    assert codes(heap_path, "-y", 4) == ["record", "type"]
    assert codes(heap_path, "-y", 4) == ["type"]
    assert roots(heap_path) == WHOLE
    assert_clean(heap_path)


def test_graph_example_keeps_what_is_needed_and_no_more(heap_path):
    def graph(*words, status=0):
        return run(BUILD / "examples/graph", heap_path, *words, status=status).stdout

    graph("add", "libc")
    graph("add", "zlib", "libc")
    graph("add", "git", "zlib")
    graph("add", "vim", "absent", status=1)
    graph("drop", "zlib")
    assert graph("show", "git") == ("git, last needed by nobody\n  zlib, last needed by git\n"
                                    "    libc, last needed by zlib\n")
    graph("drop", "git")
    assert graph("show", "libc") == "libc, last needed by nobody\n"
    assert_clean(heap_path)
