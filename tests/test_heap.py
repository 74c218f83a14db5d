"""The allocator and the log, below the library, in each durability mode."""
import pytest

from support import c_cases, run_case


def cases(program):
    return [pytest.param(program, case, id=case,
                         marks=[pytest.mark.threaded] if case.startswith("threads_") else [])
            for case in c_cases(program)]


@pytest.mark.parametrize("mode", ["disk", "pmem", "process"])
@pytest.mark.parametrize("program,case", cases("allocator") + cases("log"))
def test_heap(program, case, mode, heap_path):
    run_case(program, case, heap_path, env={"NVHEAP_DURABILITY": mode})
