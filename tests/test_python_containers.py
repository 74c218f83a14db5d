"""The Python package: maps and trees."""
import errno
import json
import random

import pytest

from support import fsck
from support.binding import MARKS, heap_fixture, nvheap  # noqa: F401

pytestmark = MARKS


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
