"""The Python package: NumPy arrays, and the record of their shape and dtype."""
import numpy
import pytest

from support.binding import MARKS, heap_fixture, nvheap, objects_in, run_python  # noqa: F401

pytestmark = MARKS
DTYPES = ["?", ">i2", "<c16", "g", "S3", ">U2", "V5", "M8[25ms]", ">m8[D]",
          [("é", ">f4", (2, 3)), ("inner", [("a", "u1"), (("title", "b"), "<M8[s]")], 2)],
          numpy.dtype([("a", "u1"), ("b", "f8")], align=True),
          {"names": ["high", "all"], "formats": ["u1", "<u4"], "offsets": [3, 0], "itemsize": 9}]


def test_another_process_finds_shape_dtype_and_contents(heap):
    arrays = [heap.array(f"{i:02}", (2, 3), dtype) for i, dtype in enumerate(DTYPES)]
    arrays += [heap.array("a", ()), heap.array("b", (0, 4), "i2"), heap.array("c", 2, "(3,)i2")]
    assert [array.dtype for array in arrays] == [*map(numpy.dtype, DTYPES), "f8", "i2", "i2"]
    assert [array.shape for array in arrays[-4:]] == [(2, 3), (), (0, 4), (2, 3)]
    for name, array in zip(heap, arrays):
        assert not any(heap[name]) and not array.flags.owndata
        heap[name][0] = 1
        heap.persist(array)
    found = run_python("""
heap = nvheap.open(sys.argv[1])
for array in map(heap.array, heap):
    print(array.shape, ascii(array.dtype), array.tobytes()[:1])
""", heap.path).stdout.splitlines()
    assert found == [f"{a.shape} {ascii(a.dtype)} {bytes([1][:a.size])}" for a in arrays]


def test_an_array_is_only_opened_as_what_it_is(heap):
    heap.array("array", (2, 3), "<i4")[1, 2] = 5
    heap["plain"] = bytes(24)
    assert heap.array("array", [2, 3])[1, 2] == heap.array("array", dtype="<i4")[1, 2] == 5
    for name, shape, dtype in [("array", (3, 2), "<i4"), ("array", (2, 3), ">i4"),
                               ("array", None, "f4"), ("plain", None, None), ("plain", 3, None),
                               ("plain", 2, "f8"), ("plain", 4, "f8")]:
        with pytest.raises(nvheap.MismatchError, match=name):
            heap.array(name, shape, dtype)
    heap["array"] = numpy.arange(6, dtype="u1").reshape(2, 3).T
    assert list(heap["array"]) == [0, 3, 1, 4, 2, 5]
    with pytest.raises(nvheap.MismatchError):
        heap.array("array")


def test_an_impossible_array_leaves_nothing(heap):
    for shape, dtype, error in [(None, "f8", KeyError), (1, object, TypeError), (1, "U", TypeError),
                                (1, [("a", "O")], TypeError), ((-1, -1), "u1", ValueError),
                                (1.5, "u1", TypeError), ((1,) * 99, "u1", ValueError),
                                (1 << 41, "u1", OSError)]:
        with pytest.raises(error):
            heap.array("array", shape, dtype)
    assert objects_in(heap) == 1
