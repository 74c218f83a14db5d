"""The Python package: a heap as a mapping, and how long its buffers last."""
import contextlib
import ctypes
import errno
import gc
import os
import pickle
import sys
from pathlib import Path

import numpy
import pytest

import support
from support.binding import (MARKS, heap_fixture, is_mapped, nvheap, objects_in,  # noqa: F401
                             run_python)
from support.clients import await_closed

pytestmark = MARKS
SIZES = pytest.mark.parametrize("size", [1000, 1 << 17], ids=["packed", "mappable"])


def test_a_heap_maps_names_to_writable_buffers(heap):
    heap.create("zeros", 3)
    heap["models/small/a"] = b"abc"
    heap[Path("models/b")] = bytearray(b"x" * 100000)
    heap["zeros"][1] = 7
    heap.persist(heap["zeros"][1:2])
    assert list(heap) == ["zeros", "models/b", "models/small/a"] and len(heap) == 3
    assert "models/b" in heap and "models" not in heap and "zeros/a" not in heap
    with nvheap.open(heap.path) as other:
        assert {name: bytes(value) for name, value in other.items()} == {
            "zeros": b"\0\7\0", "models/small/a": b"abc", "models/b": b"x" * 100000}
    assert heap.setdefault("zeros", b"other") == b"\0\7\0"
    heap.setdefault("new", b"made")[0] = ord("f")
    assert heap.pop("new") == b"fade" and heap.get("new") is None
    heap.clear()
    assert not heap
    del heap["models/small"], heap["models"]
    assert objects_in(heap) == 1


@pytest.mark.parametrize("name", ["absent", "directory", "directory/file/below", "", "..",
                                  "x" * 256, "directory//file"])
def test_a_name_without_an_object_is_a_key_error_and_an_os_error(heap, name):
    heap["directory/file"] = b"x"

    def check(_=None):
        with pytest.raises(KeyError) as caught:
            heap[name]
        assert isinstance(caught.value, FileNotFoundError) and caught.value.strerror
        assert name not in heap
        heap["directory/file"] = b"the transaction goes on"
    check()
    heap.transact(check)


def test_errors_have_the_librarys_number_and_message(heap, tmp_path):
    heap["directory/file"] = b"x"
    for call, number, message in [
            (lambda: heap.create("directory/file", 1), errno.EEXIST, '"directory/file" exists'),
            (lambda: heap.create("new", 0), errno.EINVAL, "size of 0"),
            (lambda: heap.create("new", -1), errno.EINVAL, "negative"),
            (lambda: heap.create("new", 1 << 41), errno.EFBIG, "1 TiB"),
            (lambda: heap.__setitem__("directory/file", b""), errno.EINVAL, "size of 0"),
            (lambda: heap.__setitem__("directory", b"x"), errno.EISDIR, "directory"),
            (lambda: heap.__delitem__("directory"), errno.ENOTEMPTY, "directory"),
            (lambda: heap.__delitem__("absent"), errno.ENOENT, "absent"),
            (lambda: heap.persist(bytearray(8)), errno.EINVAL, "does not lie in"),
            (lambda: nvheap.open(tmp_path / "none", create=False), errno.ENOENT, "none")]:
        with pytest.raises(OSError, match=message) as caught:
            call()
        assert caught.value.errno == number
        assert type(pickle.loads(pickle.dumps(caught.value))) is caught.type
    assert dict(heap) == {"directory/file": b"x"}
    with pytest.raises(TypeError):
        heap["size"] = 5
    with pytest.raises(ValueError):
        heap["nul\0byte"] = b"x"


def test_names_need_not_be_utf8(heap):
    heap[b"caf\xe9/\xff"] = b"x"
    [name] = heap
    assert os.fsencode(name) == b"caf\xe9/\xff" and heap[name] == b"x"
    with pytest.raises(FileExistsError) as caught:
        heap.create(name, 1)
    assert name in caught.value.strerror


def test_a_read_only_heap_gives_read_only_buffers(heap):
    heap.array("array", 3, "i4")[:] = 5
    heap.map("map")["key"] = "value"
    with nvheap.open(heap.path, readonly=True) as reader:
        assert reader["array"].readonly and not reader.array("array").flags.writeable
        assert reader.transact(lambda tx: tx.view(reader.array("array"))[2]) == 5
        assert reader.map("map")["key"] == b"value"
        assert pickle.loads(pickle.dumps(reader)).readonly
        for change in [lambda: reader.create("new", 1), lambda: reader.array("new", 1),
                       lambda: reader.pop("array"), lambda: reader.update(array=b"x"),
                       lambda: reader.map("map").clear(), lambda: reader.protect(reader["array"]),
                       lambda: reader.transact(lambda tx: tx.write(reader["array"][:1], b"x"))]:
            with pytest.raises(OSError) as caught:
                change()
            assert caught.value.errno == errno.EROFS
        with pytest.raises(KeyError):
            reader.tree("absent")


def test_the_mount_and_the_package_see_the_same_objects(make_mount, heap_path):
    mount = make_mount()
    (mount / "empty").touch()
    (mount / "link").symlink_to("empty")
    for name, size in ("small", 10), ("large", 1 << 17):
        (mount / name).write_bytes(b"s" * size)
        await_closed(mount / name)
        support.nvheap("seal", mount / name)
    (mount / "growing").write_bytes(b"1")
    numpy.arange(6, dtype=">i4").tofile(mount / "plain")
    await_closed(mount / "growing", mount / "plain")
    with nvheap.open(heap_path) as heap:
        assert list(heap) == ["empty", "growing", "large", "plain", "small"]
        assert "link" not in heap and heap["empty"] == b"" and "growing" in heap
        os.truncate(mount / "growing", 2)  # asking has not fixed its size
        assert heap["small"].readonly and heap["large"].readonly
        with pytest.raises(PermissionError, match="sealed"):
            heap.transact(lambda tx: tx.write(heap["small"][:1], b"x"))

        heap.array("plain", (2, 3), ">i4")
        assert heap.array("plain").tolist() == [[0, 1, 2], [3, 4, 5]]
        array = heap.array("matrix", (200, 100), "f4")
        mapped = numpy.memmap(mount / "matrix", "f4", shape=(200, 100))
        array[3, 4], mapped[5, 6] = 1.5, 2.5
        assert (mapped[3, 4], array[5, 6]) == (1.5, 2.5)
        del mapped
        assert (mount / "matrix").stat().st_size == array.nbytes
        description = os.getxattr(mount / "matrix", "user.nvheap.array")
        assert description == b'{"shape": [200, 100], "dtype": "<f4"}'

        for bad in [b"[", b'{"shape": [1], "dtype": "O"}', b'{"shape": [200, 101], "dtype": "f4"}',
                    b'{"shape": [-200, -100], "dtype": "f4"}', b'{"shape": 1, "dtype": 5}',
                    b'{"shape": [200, 100], "dtype": "<f4", "order": "F"}']:
            os.setxattr(mount / "matrix", "user.nvheap.array", bad)
            with pytest.raises(nvheap.MismatchError):
                heap.array("matrix")


def in_aborted_transaction(heap):
    def body(_):
        kept.append(heap.create("object", len(kept.pop())))
        raise ZeroDivisionError
    kept = [heap.pop("object")]
    with pytest.raises(ZeroDivisionError):
        heap.transact(body)
    return kept.pop()


def through_released_memoryview(heap):
    with heap["object"] as view:
        return numpy.ndarray(len(view), "u1", view)


HOLDERS = {
    "slice": lambda heap: heap["object"][10:],
    "array": lambda heap: heap.array("object", len(heap["object"]), "u1")[::-2],
    "ctypes": lambda heap: (ctypes.c_ubyte * 1000).from_buffer(heap["object"]),
    "released": through_released_memoryview,
    "committed": lambda heap: heap.transact(lambda _: heap["object"]),
    "aborted": in_aborted_transaction,
}


@SIZES
@pytest.mark.parametrize("holder", HOLDERS)
def test_a_buffer_outlives_its_name_and_its_heap(heap, size, holder):
    heap.create("object", size)
    held = HOLDERS[holder](heap)
    held[0] = 7
    heap.persist(held)
    heap["object"] = b"\1" * size
    heap.transact(lambda _: heap.pop("object"))
    assert objects_in(heap) == 2
    heap.close()
    held[1] = 8
    assert list(held[:3]) == [7, 8, 0] and is_mapped(heap)
    del held
    if holder == "aborted":
        gc.collect()
    assert not is_mapped(heap) and objects_in(heap) == 1


@SIZES
def test_space_returns_with_the_last_buffer_and_stores_after_closing_count(heap, size):
    first, second, kept = heap.create("object", size), heap["object"], heap.create("kept", size)
    del heap["object"], first
    assert objects_in(heap) == 3
    del second
    assert objects_in(heap) == 2
    heap.close()
    kept[0] = 9
    assert nvheap.open(heap.path)["kept"][0] == 9


def test_a_closed_heap_refuses_calls_and_containers_do_not_hold_it_open(heap):
    tree = heap.tree("tree")
    heap.protect(heap.create("object", 1))
    heap.close()
    heap.close()
    assert heap.closed and not is_mapped(heap)
    for call in [lambda: heap["object"], lambda: list(heap), lambda: tree["key"], heap.sync,
                 lambda: "object" in heap, lambda: heap.transact(print)]:
        with pytest.raises(nvheap.ClosedError):
            call()


def test_a_heap_that_is_dropped_closes(heap):
    heap.close()
    nvheap.open(heap.path).map("map")["key"] = "value"
    assert not is_mapped(heap)


def test_calls_leak_no_python_objects(heap):
    tree, words = heap.tree("tree"), heap.create("words", 8)

    def exercise():
        for _ in range(100):
            heap["object"] = tree["key"] = b"x" * 500
            assert tree["key"] and list(heap) and list(tree.items()) and not tree.get("absent")
            heap.transact(lambda tx: tx.write(words, tx.read(heap.array("array", 1))))
            with contextlib.suppress(KeyError):
                heap.transact(lambda _: heap["object"] and heap["absent"])
            with heap.group() as group:
                group.store(words, 1)
        gc.collect()
        return sys.getallocatedblocks()
    # A leak shows in every round. What pytest's own threads allocate does not.
    counts = [exercise() for _ in range(4)]
    assert min(after - before for before, after in zip(counts, counts[1:])) < 50


def test_exit_is_quiet_with_buffers_and_threads_in_use_and_needs_no_numpy(heap_path):
    result = run_python("""
import hashlib, os, threading
sys.modules["numpy"] = None
with nvheap.open(sys.argv[1]) as heap:
    heap.create("data", 1 << 20), heap.map("counts")
os.environ["NVHEAP_WRITE_LATENCY_NS"] = "100000000"
heap = nvheap.open(sys.argv[1])
data, counts = heap["data"], heap.map("counts")
started = threading.Barrier(3)

def repeat(call):
    started.wait()
    while True:
        call()

class Late:
    def __del__(self):
        self.data[8] = 2

for call in lambda: hashlib.md5(data), lambda: heap.transact(lambda _: len(counts)):
    threading.Thread(target=repeat, args=[call], daemon=True).start()
started.wait()
late = sys.late = Late()
late.data, late.cycle = data, late
with heap.group() as group:
    group.wrote(data[4096:])
    group.store(data[:8], 1)
""", heap_path)
    assert result.stderr == "" and nvheap.open(heap_path)["data"][0] == 1
