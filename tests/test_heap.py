"""The allocator and the log, below the library, in each durability mode."""
import pytest

from support import MODES, marked_cases, run_case


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("program,case", marked_cases("allocator", "log"))
def test_heap(program, case, mode, heap_path):
    run_case(program, case, heap_path, env={"NVHEAP_DURABILITY": mode})


@pytest.mark.parametrize("mode", ["pmem", "process"])
@pytest.mark.parametrize("case", ["chunks_are_kept_only_while_they_are_missed",
                                  "a_spare_that_was_passed_over_still_goes_back",
                                  "the_spares_of_the_dead_go_back",
                                  "an_unlinked_block_needs_no_record_and_outlives_a_kill"])
def test_churn(case, mode, in_memory):
    run_case("churn", case, in_memory / "data.heap", env={"NVHEAP_DURABILITY": mode})


@pytest.mark.unsanitized
def test_half_filled_runs_are_found_again(in_memory):
    run_case("churn", "half_filled_runs_are_found_again", in_memory / "data.heap",
             env={"NVHEAP_DURABILITY": "process"})
