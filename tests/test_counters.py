"""Cache line counters, from the library."""
import pytest

from support import MODES, assert_clean, c_cases, run_case


def marked(case):
    # ThreadSanitizer allows no new thread in the child of a threaded process.
    return pytest.param(case, marks=() if "forked" in case else pytest.mark.threaded)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("case", [marked(case) for case in c_cases("counters")])
def test_counters(case, mode, heap_path):
    run_case("counters", case, heap_path, env={"NVHEAP_DURABILITY": mode})
    assert_clean(heap_path)
