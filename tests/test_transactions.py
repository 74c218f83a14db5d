"""Transactions, in each durability mode."""
import pytest

from support import assert_clean, c_cases, run_case

CASES = [pytest.param(program, case, id=case,
                      marks=[pytest.mark.threaded] if case.startswith("threads_") else [])
         for program in ("transactions", "isolation") for case in c_cases(program)]


@pytest.mark.parametrize("mode", ["disk", "pmem", "process"])
@pytest.mark.parametrize("program,case", CASES)
def test_transactions(program, case, mode, heap_path):
    run_case(program, case, heap_path, env={"NVHEAP_DURABILITY": mode})
    assert_clean(heap_path)


@pytest.mark.unsanitized
def test_one_transaction_writes_a_gibibyte(heap_path):
    run_case("transactions", "a_transaction_can_be_larger_than_the_log", heap_path,
             env={"NVHEAP_TEST_MIB": "1024"})
