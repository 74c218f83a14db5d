"""The Python package: write protection."""
import faulthandler
import resource
import signal

import pytest

from support.binding import MARKS, heap_fixture, in_child, objects_in  # noqa: F401

pytestmark = MARKS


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
