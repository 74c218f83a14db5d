"""Cuts the power of a LoopDisk. A copy of its image holds just what has been written to the device,
so the page cache is lost."""
import os
from pathlib import Path

from .tools import SANITIZER, run, wait_until

CUTS = int(os.environ.get("NVHEAP_POWER_CUTS", 1 if SANITIZER else 3))


def write_back_some(path, generator):
    """Does what the kernel may do at any time: writes some of a file's dirty pages early."""
    with open(path, "rb") as file:
        pages = os.fstat(file.fileno()).st_size // 4096
        for _ in range(generator.randrange(8)):
            os.posix_fadvise(file.fileno(), generator.randrange(pages) * 4096,
                             4096 << generator.randrange(10), os.POSIX_FADV_DONTNEED)


def copy_device(disk, image):
    """Copies the image, again if the kernel wrote to it meanwhile, so as to catch one instant."""
    device = os.stat(disk).st_dev
    counters = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")

    def copied_at_rest():
        before = counters.read_text().split()
        run("cp", "--sparse=always", disk.image, image)
        in_flight = before[8]
        return in_flight == "0" and counters.read_text().split() == before

    wait_until(copied_at_rest, "the device to rest")
