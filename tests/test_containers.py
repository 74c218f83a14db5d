"""The hash map and the B+ tree."""
import pytest

from support import BUILD, MODES, assert_clean, c_cases, run, run_case

FULL_DISK = "a_full_disk_stops_puts_but_not_deletes"
THREADED = "threads_write_while_another_scans"
KILLED = "killed_writers_lose_nothing_and_stop_nobody"


@pytest.fixture(params=["map", "tree"])
def container(request, monkeypatch):
    monkeypatch.setenv("CONTAINER", request.param)


@pytest.fixture
def heap(in_memory):
    """A heap whose syncs cost nothing, and which must be clean at the end."""
    yield in_memory / "data.heap"
    assert_clean(in_memory / "data.heap")


@pytest.mark.parametrize("case", [c for c in c_cases("containers") if c != FULL_DISK])
def test_contract(container, case, heap):
    run_case("containers", case, heap)


def test_a_full_disk_stops_puts_but_not_deletes(container, make_disk):
    heap = make_disk(48 << 20) / "data.heap"
    run_case("containers", FULL_DISK, heap)
    assert_clean(heap)


@pytest.mark.parametrize("mode, seed, keys, operations", [
    ("disk", 1, 300, 8000), ("pmem", 2, 2000, 15000), ("process", 3, 9000, 30000)])
def test_random_operations_agree_with_a_model(container, mode, seed, keys, operations, heap):
    run(BUILD / "tests/containers_model", heap, seed, keys, operations,
        env={"NVHEAP_DURABILITY": mode})


@pytest.mark.threaded
@pytest.mark.parametrize("mode", ["disk", "pmem"])
def test_threads_write_while_another_scans(container, mode, heap):
    run_case("containers_sharing", THREADED, heap, env={"NVHEAP_DURABILITY": mode})


@pytest.mark.parametrize("mode", MODES)
def test_killed_writers_lose_nothing_and_stop_nobody(container, mode, heap):
    run_case("containers_sharing", KILLED, heap, env={"NVHEAP_DURABILITY": mode})


@pytest.mark.parametrize("case", [c for c in c_cases("containers_sharing")
                                  if c not in (THREADED, KILLED)])
def test_sharing(container, case, heap):
    run_case("containers_sharing", case, heap)


def test_kv_example_stores_renames_and_lists(heap):
    def kv(*words, status=0):
        result = run(BUILD / "examples/kv", heap, *words, status=status)
        return result.stdout + result.stderr

    for key in "pear", "apple", "fig":
        kv("put", key, key.upper())
    kv("rename", "pear", "date")
    assert "already" in kv("rename", "date", "fig", status=1)
    assert kv("list") == "apple=APPLE\ndate=PEAR\nfig=FIG\n"
    assert kv("list", "b", "fig") == "date=PEAR\n"
    kv("delete", "fig")
    assert kv("get", "date") == "PEAR\n"
    assert "no such key" in kv("get", "fig", status=1)
    assert "usage" in kv("frobnicate", status=2)
