"""Statics, flush and fence, and the torn-bit log, in each durability mode."""
import pytest

from support import assert_clean, marked_cases, run_case


@pytest.mark.parametrize("mode", ["disk", "pmem", "process"])
@pytest.mark.parametrize("program,case", marked_cases("primitives"))
def test_primitives(program, case, mode, heap_path):
    run_case(program, case, heap_path, env={"NVHEAP_DURABILITY": mode})
    assert_clean(heap_path)
