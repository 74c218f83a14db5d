"""The object table, through the C programs that reach inside it."""
import pytest

from support import assert_clean, c_cases, program, run, run_case


# ThreadSanitizer cannot follow two handles, which map the same locks at different addresses.
@pytest.mark.parametrize("case", [
    pytest.param(case, marks=[pytest.mark.threaded] if "amid_resizes" in case else [])
    for case in c_cases("table")])
def test_table(case, heap_path):
    run_case("table", case, heap_path)
    assert_clean(heap_path)


@pytest.mark.parametrize("case", c_cases("table_damage"))
def test_damage_is_contained(case, heap_path):
    run_case("table_damage", case, heap_path)


@pytest.mark.parametrize("seed, mode, ending", [
    (1, "disk", "keep"), (2, "disk", "empty"), (3, "process", "keep"), (4, "pmem", "empty")])
def test_table_agrees_with_a_file_system(seed, mode, ending, tmp_path, heap_path):
    run(program("table_model"), tmp_path, seed, ending, env={"NVHEAP_DURABILITY": mode})
    assert_clean(heap_path)
