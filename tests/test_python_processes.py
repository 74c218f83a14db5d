"""The Python package among processes: multiprocessing, fork, races and kills."""
import multiprocessing
import os
import signal
import sys
import time

import pytest

import python_workers
from support import PATIENCE, wait_until
from support.binding import MARKS, heap_fixture, in_child, nvheap, objects_in  # noqa: F401

pytestmark = MARKS


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_workers_are_given_heaps_and_containers(heap, method, monkeypatch, tmp_path):
    monkeypatch.chdir(os.path.dirname(heap.path))
    relative = nvheap.open("data.heap")
    monkeypatch.chdir(tmp_path)
    words, counts = relative.create("words", 40).cast("Q"), relative.map("counts")
    context = multiprocessing.get_context(method)
    process = context.Process(target=python_workers.count, args=(relative, counts, 3, 100))
    process.start()
    with context.Pool(2) as pool:
        pool.starmap(python_workers.count, [(relative, counts, n, 100) for n in range(3)], 1)
        with pytest.raises(nvheap.NotFoundError, match="absent"):
            pool.apply(python_workers.read_absent, [relative])
    process.join()
    assert list(words) == [400, 100, 101, 102, 103]
    assert counts["total"] == b"400" and len(counts) == 5


def test_a_forked_child_keeps_a_buffer_that_its_parent_drops(heap):
    heap["object"] = b"\7" * (1 << 16)
    view = heap["object"]
    reading, writing = os.pipe()
    child = os.fork()
    if not child:
        os.close(writing)
        os.read(reading, 1)
        os._exit(view[-1])
    try:
        del heap["object"], view
        assert objects_in(heap) == 2
    finally:
        os.close(writing)
        os.close(reading)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7


def test_a_child_forked_in_a_body_cannot_commit_its_parents_transaction(heap):
    counts = heap.map("counts")
    parent = os.getpid()

    def body(_):
        counts["parent"] = "x"
        child = os.fork()
        if child:
            assert os.waitpid(child, 0)[1] == 0
            raise ZeroDivisionError
        with pytest.raises(OSError, match="forked within"):
            counts["child"] = "x"

    try:
        heap.transact(body)
    except ZeroDivisionError:
        pass
    finally:
        if os.getpid() != parent:
            os._exit("forked within" not in str(sys.exc_info()[1]))
    assert not counts


@pytest.mark.parametrize("size", [8, 1 << 16], ids=["packed", "mappable"])
def test_racing_creators_get_one_array(heap, size):
    context = multiprocessing.get_context("fork")
    barrier = context.Barrier(3, timeout=PATIENCE)
    outcomes = heap.array("outcomes", (20, 3), "u1")

    def create(worker):
        for number in range(20):
            barrier.wait()
            try:
                heap.array(f"array {number}", size, "u1" if worker else "i1")[worker] = 1
                outcomes[number, worker] = 1
            except nvheap.MismatchError:
                pass

    workers = [context.Process(target=create, args=[n]) for n in range(3)]
    for step in context.Process.start, context.Process.join:
        for worker in workers:
            step(worker)
    assert [worker.exitcode for worker in workers] == [0] * 3
    for number in range(20):
        array = heap.array(f"array {number}")
        expected = [0, 1, 1] if array.dtype == "u1" else [1, 0, 0]
        assert array[:3].tolist() == outcomes[number].tolist() == expected
    assert objects_in(heap) == 22


def test_a_kill_after_any_step_leaves_an_array_whole_or_absent(heap):
    heap.array("warm", 1)

    def create_until(steps):
        def count(_, event, function):
            nonlocal steps
            if event == "c_return" and type(function.__self__).__module__ == "nvheap._native":
                steps -= 1
                if not steps:
                    os.kill(os.getpid(), signal.SIGKILL)
        sys.setprofile(count)
        heap.array("array", (2, 3), ">u2")

    found = []
    while in_child(lambda: create_until(len(found) + 1)) == -signal.SIGKILL:
        found.append("array" in heap)
        if found[-1]:
            assert (heap.array("array").shape, heap.array("array").dtype) == ((2, 3), ">u2")
            del heap["array"]
    assert found.count(False) >= 2 and found[-1]


def test_a_kill_leaves_an_assigned_value_old_or_new(heap):
    started = heap.create("started", 10)
    for round_number in range(10):
        child = os.fork()
        if not child:
            try:
                while True:
                    for fill, size in (1, 100), (2, 70000):
                        heap["value"] = bytes([fill]) * size
                        started[round_number] = 1
            finally:
                os._exit(1)
        try:
            wait_until(lambda: started[round_number], "the first assignment")
            time.sleep(0.001 * round_number)
        finally:
            os.kill(child, signal.SIGKILL)
        assert os.waitpid(child, 0)[1] == signal.SIGKILL
        assert bytes(heap["value"]) in (b"\1" * 100, b"\2" * 70000)
