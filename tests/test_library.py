"""nvheap.h and nvm_malloc.h, as programs use them."""
import pytest

from support import BUILD, MODES, assert_clean, c_cases, marked_cases, run, run_case
from support.damage import contents

EXAMPLES = BUILD / "examples"
SHARING = c_cases("library_sharing")
THREADED = "threads_share_a_handle"
# A sanitizer's own locks do not survive a fork among threads.
FORK_AMID_THREADS = "a_fork_amid_busy_threads_gives_a_working_child"


def check_case(name, case, heap, mode=None):
    """With no mode, a case that makes many commits may choose to skip the syncs."""
    run_case(name, case, heap, env=mode and {"NVHEAP_DURABILITY": mode})
    assert_clean(heap)


@pytest.mark.parametrize("name, case", marked_cases("library", "library_links"))
def test_library(name, case, heap_path):
    check_case(name, case, heap_path)


@pytest.mark.parametrize("mode", ["disk", "process"])
@pytest.mark.parametrize("case", [c for c in SHARING if c not in (THREADED, FORK_AMID_THREADS)])
def test_sharing(case, mode, heap_path):
    check_case("library_sharing", case, heap_path, mode)


@pytest.mark.threaded
@pytest.mark.parametrize("mode", MODES)
def test_threads_share_a_handle(mode, heap_path):
    check_case("library_sharing", THREADED, heap_path, mode)


@pytest.mark.unsanitized
@pytest.mark.parametrize("mode", MODES)
def test_a_fork_amid_busy_threads_gives_a_working_child(mode, heap_path):
    check_case("library_sharing", FORK_AMID_THREADS, heap_path, mode)


@pytest.mark.parametrize("case", c_cases("nvm_malloc"))
def test_nvm_malloc(case, heap_path):
    check_case("nvm_malloc", case, heap_path)


@pytest.mark.parametrize("case", [c for c in c_cases("library_space") if "full_disk" in c])
def test_small_disk(case, make_disk):
    heap = make_disk(48 << 20) / "data.heap"
    check_case("library_space", case, heap)


@pytest.mark.unsanitized
@pytest.mark.parametrize("case", [
    pytest.param(case, marks=[pytest.mark.long] if "million" in case else [])
    for case in c_cases("library_space") if "full_disk" not in case])
def test_scale(case, heap_path):
    check_case("library_space", case, heap_path)


def test_counter_example_counts_its_runs(heap_path):
    outputs = [run(EXAMPLES / "counter", heap_path).stdout for _ in range(3)]
    assert outputs == ["run 1\n", "run 2\n", "run 3\n"]


def test_stack_example_pops_what_was_pushed(heap_path):
    for text in "first", "second":
        run(EXAMPLES / "stack", heap_path, text)
    outputs = [run(EXAMPLES / "stack", heap_path).stdout for _ in range(3)]
    assert outputs == ["second\n", "first\n", ""]
    assert_clean(heap_path)


@pytest.mark.parametrize("kind, cause", [("file", "directory"), ("folder", "not a heap")])
def test_a_path_that_is_no_heap_is_named_and_untouched(kind, cause, heap_path):
    if kind == "folder":
        heap_path.mkdir()
    (heap_path / "notes" if kind == "folder" else heap_path).write_text("mine")
    before = contents(heap_path.parent)
    message = run(EXAMPLES / "counter", heap_path, status=1).stderr
    assert str(heap_path) in message and cause in message
    assert contents(heap_path.parent) == before
