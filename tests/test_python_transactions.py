"""The Python package: transactions, containers, counters and protection."""
import errno
import faulthandler
import gc
import json
import random
import resource
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy
import pytest

from support import fsck
from support.binding import MARKS, heap_fixture, in_child, nvheap, objects_in  # noqa: F401

pytestmark = MARKS


def on_another_thread(function, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def add(transaction, words, amount):
    view = transaction.view(words)
    view[0] += amount
    return view[0]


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

    gc.collect()  # a finalizer of another test's garbage would swallow the exception
    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    main, draw = threading.get_ident(), random.Random(1)
    try:
        for _ in range(40):
            timer = threading.Timer(draw.uniform(0, 3e-4), signal.pthread_kill,
                                    [main, signal.SIGUSR1])
            go = threading.Lock()
            go.acquire()
            timer.run = lambda run=timer.run: (go.acquire(), run())
            timer.start()
            try:
                go.release()
                while True:
                    assert heap.transact(body) == "ran"
            except KeyboardInterrupt:
                timer.join()
    finally:
        signal.signal(signal.SIGUSR1, before)
    words = heap.pop("words").cast("Q")
    assert words[0] == words[500] > 0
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
            while not queue:
                time.sleep(0.001)
            heap.close()
            list(results)
    finally:
        sys.setswitchinterval(interval)


# ---- Containers

@pytest.mark.parametrize("kind", ["map", "tree"])
def test_a_container_behaves_as_a_dict(heap, kind):
    container, model, draw = getattr(heap, kind)("container"), {}, random.Random(2)
    for _ in range(2000):
        key = draw.randbytes(draw.randrange(3))
        value = draw.randbytes(draw.choice([0, 5, 400, 401, 9000]))
        method, arguments = draw.choice([("__setitem__", [value]), ("setdefault", [value]),
                                         ("pop", [None]), ("get", []), ("__contains__", [])])
        assert getattr(container, method)(key, *arguments) == getattr(model, method)(
            key, *arguments)
    assert container == model and len(container) == len(model) > 256
    assert sorted(container.values()) == sorted(model.values())
    key, value = container.popitem()
    assert model.pop(key) == value and sorted(container) == sorted(model)

    container.clear()
    for call in container.popitem, *(lambda f=f: f(b"") for f in (
            container.pop, container.__getitem__, container.__delitem__)):
        with pytest.raises(nvheap.NotFoundError):
            call()
    with pytest.raises(OSError) as caught:
        container.update({"short": "", "x" * 4097: ""})
    assert caught.value.errno == errno.E2BIG and not container
    container["é"] = memoryview(b"text")
    assert dict(container) == {"é".encode(): b"text"}


def test_a_tree_gives_ranges_in_order(heap):
    tree = heap.tree("tree")
    keys = sorted(b"%03d" % i + tail for i in range(350) for tail in (b"", b"\0"))
    tree.update((key, key) for key in [b"", *keys])
    assert list(tree) == [b"", *keys] and list(reversed(tree)) == [*keys[::-1], b""]
    assert list(tree.range("010", "300")) == [(key, key) for key in keys[20:600]]
    assert list(tree.range("010", "300", reverse=True)) == [(key, key) for key in keys[599:19:-1]]
    assert list(tree.range(high="")) == []
    for key in tree:
        del tree[key]
    assert not tree


@pytest.mark.parametrize("remove", [lambda heap: heap.__delitem__("container"),
                                    lambda heap: heap.update(container=b"x" * 64),
                                    lambda heap: heap.transact(lambda _: heap.pop("container"))],
                         ids=["del", "replace", "transaction"])
@pytest.mark.parametrize("kind,other", [("map", "tree"), ("tree", "map")])
def test_removing_a_container_frees_its_pairs(heap, kind, other, remove):
    container = getattr(heap, kind)("container")
    container["key"] = "value"
    with pytest.raises(OSError, match=other):
        getattr(heap, other)("container")
    remove(heap)
    with pytest.raises(OSError, match=f"there is no {kind}"):
        container["key"] = "value"
    heap.clear()
    heap.close()
    info = json.loads(fsck("-f", "--json", heap.path).stdout)
    assert (info["objects"], info["anonymous_blocks"]) == (1, 0)


# ---- Counters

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
    nvheap.open(heap_path).create("words", 128)
    monkeypatch.setenv("NVHEAP_WRITE_LATENCY_NS", str(150 * 1000 * 1000))
    with nvheap.open(heap_path) as heap:
        words = heap["words"].cast("Q")
        result, counter = heap.transact_relaxed(add, words, 5)
        with pytest.raises(TimeoutError):
            counter.wait(0.001)
        counter.wait(20)
        assert result == words[0] == 5
        with heap.group() as group:
            group.store(words[8:9], 6)
    assert words[8] == 6


# ---- Protection

def store_in_child(heap, name, index=0):
    def store():
        faulthandler.disable()
        signal.signal(signal.SIGSEGV, signal.SIG_DFL)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        heap[name][index] = 1
    return in_child(store)


def test_protection_stops_stray_stores_and_lasts_without_a_buffer(heap):
    heap.create("model", 1 << 16)
    heap.protect_delay(0.001)
    heap.protect_metadata()
    heap.protect(heap["model"][:8192])
    heap.protect_wait()
    assert store_in_child(heap, "model") == -signal.SIGSEGV
    assert store_in_child(heap, "model", 8192) == 0

    with heap.writing(heap["model"][:8192]):
        heap["model"][5000] = 2
    heap.transact(lambda transaction: transaction.write(heap["model"][:1], b"\3"))
    heap.protect_wait()
    assert store_in_child(heap, "model", 5000) == -signal.SIGSEGV
    assert (heap["model"][0], heap["model"][5000]) == (3, 2)

    heap.unprotect(heap["model"][:4096])
    heap.protect_wait()
    assert store_in_child(heap, "model") == 0
    assert store_in_child(heap, "model", 5000) == -signal.SIGSEGV
    del heap["model"]
    assert objects_in(heap) == 1

    heap.map("map").protect()
    heap.protect_wait()
    assert store_in_child(heap, "map") == -signal.SIGSEGV
    heap.map("map")["key"] = "value"
    with pytest.raises(OSError):
        heap.protect_delay(-1)
