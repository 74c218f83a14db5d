"""The Python package: update groups and relaxed commits."""
import errno

import pytest

from support import PATIENCE, wait_until
from support.binding import MARKS, add, heap_fixture, nvheap  # noqa: F401

pytestmark = MARKS


def test_a_group_makes_its_stores_unless_its_block_raises(heap):
    records, lengths = heap.array("records", 100, "f8"), heap.array("lengths", 2, ">i8")
    raw = heap.create("raw", 24)
    for n in range(100):
        with heap.group() as group:
            records[n] = n
            group.wrote(records[n:n + 1])
            group.store(lengths[:1], n + 1)
            group.store(raw[:8], n + 1)
            group.store(raw.cast("d")[1:2], n / 2)
            with pytest.raises(OSError, match="not been submitted"):
                group.wait()
    group.wait()
    assert group.done() and group.pending() == 0
    assert (lengths[0], raw.cast("Q")[0], raw.cast("d")[1]) == (100, 100, 49.5)

    with pytest.raises(nvheap.ClosedError):
        group.wrote(records)
    for bad in raw[1:9], raw[:4], bytearray(8):
        with pytest.raises(OSError) as caught, heap.group() as group:
            group.store(lengths[1:], 1)
            group.store(bad, 1)
        assert caught.value.errno == errno.EINVAL
    heap.sync()
    assert lengths[1] == 0


def test_relaxed_commits_and_groups_are_in_place_after_a_wait_or_a_close(heap_path, monkeypatch):
    def commit_and_time_out():
        """A thread that is kept off the processor for long enough finds its commit done."""
        expected = words[0] + 5
        result, counter = heap.transact_relaxed(add, words, 5)
        timed_out = False
        try:
            counter.wait(0.001)
        except TimeoutError:
            timed_out = True
        counter.wait(PATIENCE)
        assert result == words[0] == expected
        return timed_out

    nvheap.open(heap_path).create("words", 128)
    monkeypatch.setenv("NVHEAP_WRITE_LATENCY_NS", str(150 * 1000 * 1000))
    with nvheap.open(heap_path) as heap:
        words = heap["words"].cast("Q")
        wait_until(commit_and_time_out, "a wait to time out")
        with heap.group() as group:
            group.store(words[8:9], 6)
    assert words[8] == 6
