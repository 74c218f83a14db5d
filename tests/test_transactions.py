"""Transactions, in each durability mode."""
import pytest

from support import BUILD, MODES, assert_clean, marked_cases, nvheap, run, run_case


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("program,case", marked_cases("transactions", "isolation"))
def test_transactions(program, case, mode, heap_path):
    run_case(program, case, heap_path, env={"NVHEAP_DURABILITY": mode})
    assert_clean(heap_path)


@pytest.mark.threaded
@pytest.mark.parametrize("program,case", marked_cases("lingering"))
def test_isolation_while_seats_linger(program, case, in_memory):
    run_case(program, case, in_memory / "data.heap")


@pytest.mark.unsanitized
@pytest.mark.long
def test_one_transaction_writes_a_gibibyte(heap_path):
    run_case("transactions", "a_transaction_can_be_larger_than_the_log", heap_path,
             env={"NVHEAP_TEST_MIB": "1024"})


def test_bank_example_moves_money_or_refuses(heap_path):
    bank = BUILD / "examples" / "bank"
    assert "insufficient funds" in run(bank, heap_path, 0, 1, 101, status=1).stderr
    assert nvheap("ls", heap_path).stdout.count("bank") == 0
    run(bank, heap_path, 0, 1, 25)
    assert run(bank, heap_path, 1, 2, 125).stdout.split() == ["75", "0", "225"] + ["100"] * 7


@pytest.mark.parametrize("mode", ["disk", "pmem"])
def test_a_full_disk_aborts_a_transaction_cleanly(mode, make_disk):
    heap = make_disk(48 << 20).path / "data.heap"
    run_case("transactions_full", "a_full_disk_aborts", heap, env={"NVHEAP_DURABILITY": mode})
    assert_clean(heap)
