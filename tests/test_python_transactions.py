"""The Python package: transactions, and threads."""
import errno
import gc
import random
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy
import pytest

from support import wait_until
from support.binding import MARKS, add, heap_fixture, nvheap, objects_in  # noqa: F401

pytestmark = MARKS


def on_another_thread(function, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


@pytest.mark.parametrize("error", [None, ValueError, KeyboardInterrupt, SystemExit])
def test_a_transaction_changes_bytes_names_and_containers_as_one(heap, error):
    heap.update(data=b"old", doomed=b"x")
    pairs = heap.map("pairs")

    def body(transaction, value):
        transaction.write(heap["data"], value)
        assert transaction.read(heap["data"]) == value and heap["data"] == b"old"
        pairs["key"] = heap["made"] = heap.tree("tree")["key"] = value
        transaction.view(heap.array("array", 2, "i2"))[1] = 3
        del heap["doomed"]
        assert heap["made"] == value and "doomed" not in heap
        assert on_another_thread(lambda: (list(heap), dict(pairs))) == (
            ["data", "doomed", "pairs"], {})
        if error:
            raise error("mine")
        return "result"

    if error:
        with pytest.raises(error, match="mine"):
            heap.transact(body, b"new")
        assert list(heap) == ["data", "doomed", "pairs"] and heap["data"] == b"old" and not pairs
    else:
        assert heap.transact(body, b"new") == "result"
        assert list(heap) == ["array", "data", "made", "pairs", "tree"]
        assert heap["data"] == heap["made"] == pairs["key"] == heap.tree("tree")["key"] == b"new"
        assert heap.array("array").tolist() == [0, 3]
    assert objects_in(heap) == len(heap) + 1


def test_a_view_is_indexed_like_its_array(heap):
    array = heap.array("array", (4, 5), ">i4")
    records = heap.array("records", 3, [("a", "u1"), ("b", "f8"), ("c", "M8[s]")])
    records["b"] = 1.5
    model = array.copy()

    def body(transaction):
        view = transaction.view(array)
        for value, index in enumerate([..., 2, (1, -1), (slice(None), 2), (..., slice(4, 0, -2)),
                                       slice(0, 0), (None, 3, slice(2))]):
            view[index] = model[index] = model[index] + value
            assert numpy.array_equal(view[index], model[index])
        with pytest.raises(ValueError, match="read-only"):
            view[0][0] = 1
        with pytest.raises(OSError, match="is it a copy"):
            view[[0, 1]] = 1
        with pytest.raises(OSError, match="differ in size"):
            transaction.write(array[0], b"short")
        transaction.view(records)[["a", "c"]] = (7, 60)
        transaction.view(records["a"])[1] += 1

        words = transaction.view(heap.create("words", 24).cast("q"))
        words[-1] = -5
        words[:2] = words[1:]
        with pytest.raises(IndexError):
            words[3]
    heap.transact(body)
    assert numpy.array_equal(array, model) and list(heap["words"].cast("q")) == [0, -5, -5]
    assert records["a"].tolist() == [7, 8, 7] and records["b"].tolist() == [1.5] * 3


@pytest.mark.parametrize("reaction", ["pass on", "swallow", "wrap", "interrupt"])
def test_a_conflict_runs_the_body_again_unless_it_is_interrupted(heap, reaction):
    words = heap.create("words", 8).cast("Q")
    runs = []

    def body(transaction):
        runs.append(transaction.view(words)[0])
        if len(runs) == 1:
            on_another_thread(heap.transact, add, words, 10)
        try:
            return add(transaction, words, 1)
        except nvheap.ConflictError as conflict:
            if reaction != "swallow":
                raise {"wrap": RuntimeError, "interrupt": KeyboardInterrupt}.get(reaction, conflict)

    if reaction == "interrupt":
        with pytest.raises(KeyboardInterrupt):
            heap.transact(body)
        assert (runs, words[0]) == ([0], 10)
    else:
        assert (heap.transact(body), runs, words[0]) == (11, [0, 10], 11)


def test_a_signals_exception_at_any_moment_leaves_transactions_whole_and_no_pin(heap):
    heap.create("words", 4096)

    def body(transaction):
        view = transaction.view(heap["words"].cast("Q"))
        view[0] += 1
        view[500] += 1
        return "ran"

    def interrupt(go, delay):
        go.acquire()
        time.sleep(delay)
        signal.pthread_kill(main, signal.SIGUSR1)

    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    main, draw = threading.get_ident(), random.Random(1)
    gc.disable()  # a finalizer that it ran would swallow the exception
    try:
        for _ in range(40):
            assert heap.transact(body) == "ran"
            go = threading.Lock()
            go.acquire()
            thread = threading.Thread(target=interrupt, args=[go, draw.uniform(0, 3e-4)])
            thread.start()
            try:
                go.release()
                while True:
                    assert heap.transact(body) == "ran"
            except KeyboardInterrupt:
                thread.join()
    finally:
        gc.enable()
        signal.signal(signal.SIGUSR1, before)
    words = heap.pop("words").cast("Q")
    assert words[0] == words[500] >= 40
    del words
    assert objects_in(heap) == 1


def test_an_inner_transaction_joins_and_its_exception_aborts_all(heap):
    words = heap.create("words", 8).cast("Q")
    assert heap.transact(lambda tx: (add(tx, words, 1), heap.transact(add, words, 2))) == (1, 3)

    def swallow(transaction):
        add(transaction, words, 1)
        with pytest.raises(ZeroDivisionError):
            heap.transact(lambda _: 1 / 0)
    with pytest.raises(OSError, match="one within it raised"):
        heap.transact(swallow)
    with nvheap.open(heap.path) as other, pytest.raises(OSError) as caught:
        heap.transact(lambda _: other.transact(print))
    assert caught.value.errno == errno.EXDEV and words[0] == 3


def test_a_transaction_is_refused_after_its_run_and_on_another_thread(heap):
    data = heap.create("data", 1)
    stale = heap.transact(lambda transaction: transaction)
    for call in [lambda: stale.read(data), lambda: heap.transact(lambda _: stale.write(data, b"x")),
                 lambda: heap.transact(lambda tx: on_another_thread(tx.write, data, b"x"))]:
        with pytest.raises(nvheap.ClosedError):
            call()
    assert data[0] == 0


def test_a_body_may_drop_its_buffers_and_close_the_heap(heap):
    cycle = [heap.create("mappable", 1 << 16)]
    cycle.append(cycle)
    held = [cycle]
    del cycle

    def body(transaction):
        transaction.write(held.pop()[0][:3], b"new")
        gc.collect()
        heap.close()
    heap.transact(body)
    assert nvheap.open(heap.path)["mappable"][:3] == b"new"


def test_threads_share_a_heap_until_one_closes_it(heap):
    words = heap.create("words", 8).cast("Q")
    queue = heap.tree("queue")
    queue.update((b"%03d" % i, b"") for i in range(300))

    def work(number):
        taken = []
        for _ in range(75):
            heap.transact(add, words, 1)
            taken.append(queue.popitem()[0])
            heap["shared"] = bytes([number]) * (1 << 16 if len(taken) % 16 == 0 else 64)
            view = heap["shared"]
            assert view[0] == view[-1]
        return taken

    def until_closed(_):
        with pytest.raises(nvheap.ClosedError):
            while True:
                queue["key"] = heap["shared"][:1]

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert len(set(sum(pool.map(work, range(4)), []))) == words[0] == 300
            assert objects_in(heap) == 4
            results = pool.map(until_closed, range(4))
            with heap:
                wait_until(lambda: queue, "a thread's put")
            list(results)
    finally:
        sys.setswitchinterval(interval)
