"""nvheap/objects.h and the other calls that a binding needs."""
import pytest

from support import assert_clean, c_cases, run_case


@pytest.mark.parametrize("case", c_cases("objects"))
def test_objects(case, heap_path):
    run_case("objects", case, heap_path)
    assert_clean(heap_path)
