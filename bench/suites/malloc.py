"""One program's malloc and free, with glibc's allocator and with libnvheap-malloc.so preloaded."""
import functools
from collections.abc import Iterator

from harness import Row, Setting, timed


def measure(setting: Setting) -> Iterator[Row]:
    once = functools.partial(timed, setting.program("malloc"), "-", setting.pick(2_000_000, 10_000))
    preload = {"LD_PRELOAD": str(setting.build / "lib" / "libnvheap-malloc.so"),
               "NVHEAP_MALLOC_DIR": str(setting.memory)}
    samples = setting.interleave({"glibc": once,
                                  "libnvheap-malloc.so": functools.partial(once, env=preload)})
    for name, values in samples["replace"].items():
        yield Row("free, malloc and fill 16 to 512 B: processor time", name, values, "ns")
