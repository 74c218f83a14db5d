"""The allocator and the log, below the library, in each durability mode."""
import pytest

from support import marked_cases, run_case


@pytest.mark.parametrize("mode", ["disk", "pmem", "process"])
@pytest.mark.parametrize("program,case", marked_cases("allocator", "log"))
def test_heap(program, case, mode, heap_path):
    run_case(program, case, heap_path, env={"NVHEAP_DURABILITY": mode})
