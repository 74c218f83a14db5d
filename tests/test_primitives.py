"""Statics, flush and fence, and the torn-bit log, in each durability mode."""
import pytest

from support import MODES, assert_clean, marked_cases, run_case


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("program,case", marked_cases("primitives"))
def test_primitives(program, case, mode, heap_path):
    run_case(program, case, heap_path, env={"NVHEAP_DURABILITY": mode})
    assert_clean(heap_path)
