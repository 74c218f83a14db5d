"""Write protection in the library."""
import pytest

from support import assert_clean, c_cases, run_case


@pytest.mark.parametrize("case", [
    pytest.param(case, marks=[pytest.mark.threaded] if "threads" in case else [])
    for case in c_cases("protect")])
def test_protection(case, heap_path):
    run_case("protect", case, heap_path)
    assert_clean(heap_path)
