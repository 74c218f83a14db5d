"""A short share of the kill rig, and proof that its checks can fail."""
import pytest

from kill_rig import WAYS, Round
from support import MODES, nvheap_json, program, run
from support.crew import Seat
from support.damage import overwrite


@pytest.mark.parametrize("mode, way", [
    pytest.param(mode, way, marks=() if row == column else pytest.mark.unsanitized)
    for row, mode in enumerate(MODES) for column, way in enumerate(WAYS)])
def test_kills_lose_nothing_leak_nothing_and_stop_nobody(tmp_path, mode, way):
    game = Round(tmp_path, 1, mode, way)
    assert game.play(15).total() >= 15
    assert all(seat.steps and seat.checks for seat in game.seats)


@pytest.fixture
def seat(tmp_path, heap_path):
    seat = Seat("library", 0, heap_path, tmp_path)
    seat.run(1, "run", 60)
    return seat


def test_workload_notices_one_lost_byte(seat, heap_path):
    name = nvheap_json("ls", heap_path, "library0")[0]["name"]
    place = nvheap_json("stat", heap_path, f"library0/{name}")
    overwrite(heap_path / place["data_file"], place["data_offset"], b"\0")
    assert f"slot {name} lost word 0" in seat.run(0, "run", 0, status=1).stderr


def test_workload_notices_a_leaked_block(seat, heap_path):
    seat.ledger.write_bytes(bytes(4096))
    assert "was emptied, and is back" in seat.run(0, "run", 0, status=1).stderr
    assert "is left over" in run(program("workload"), "empty", heap_path, status=1).stderr
