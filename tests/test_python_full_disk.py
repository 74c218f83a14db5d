"""The Python package on a real file system that it has filled."""
import errno
import itertools

import pytest

from support import assert_clean
from support.binding import MARKS, nvheap
from support.clients import KIB, MIB, fails_with

pytestmark = MARKS


def assign(heap, name, size):
    heap[name] = b"v" * size


def make_array(heap, name, size):
    array = heap.array(name, size, "u1")
    array[:] = ord("v")  # with no space reserved for it, this would be SIGBUS
    heap.persist(array)


def transact(heap, name, size):
    def body(transaction):
        transaction.view(heap["count"].cast("Q"))[0] += 1
        assign(heap, name, size)
    heap.transact(body)


def put_in_map(heap, name, size):
    assign(heap.map("map"), name, size)


def put_in_tree(heap, name, size):
    assign(heap.tree("tree"), name, size)


def fill(heap, write):
    """Returns the sizes of what was acknowledged, by name."""
    made, numbers = {}, itertools.count()
    for size in MIB, 60 * KIB, 4 * KIB:
        with fails_with(errno.ENOSPC):
            for name in map(str, numbers):
                write(heap, name, size)
                made[name] = size
    return made


@pytest.mark.parametrize("write", [assign, make_array, transact, put_in_map, put_in_tree])
def test_a_full_disk_is_enospc_and_loses_nothing_until_removing_makes_room(make_disk, write):
    with nvheap.open(make_disk(32 * MIB) / "data.heap") as heap:
        count = heap.create("count", 8).cast("Q")
        containers = {put_in_map: heap.map("map"), put_in_tree: heap.tree("tree")}
        mapping = containers.get(write, heap)
        others = len(mapping)

        made = fill(heap, write)
        assert sum(made.values()) > 8 * MIB and len(mapping) == others + len(made)
        assert count[0] == (len(made) if write is transact else 0)
        with pytest.raises(OSError, match="No space left|is full") as caught:
            write(heap, "another", MIB)
        assert caught.value.errno == errno.ENOSPC and "another" not in mapping
        with fails_with(errno.ENOSPC):
            mapping["0"] = b"w" * 2 * MIB

        for name, size in made.items():
            assert bytes(mapping[name]) == b"v" * size
            if write is transact:
                heap.transact(lambda _: heap.pop(name))
            else:
                del mapping[name]
        for name in "01234567":
            write(heap, name, MIB)
        assert bytes(mapping["7"]) == b"v" * MIB
    assert_clean(heap.path)
