"""An ordinary mmap program for the tests of atomic objects, and the model of what it commits.

    atomic_writer.py FILE LEDGER

Transaction n depends on n alone, and stores n at the file's start. The ledger gets n once its msync
has returned.
"""
import mmap
import os
import random
import sys

PAGE = 4096
FIRST_SIZE = 64 * PAGE


def transaction(number):
    """Returns the new size, and the stores. Some are too many for one log record."""
    generator = random.Random(number)
    size = random.Random(number // 5).randrange(40 * PAGE, 120 * PAGE)
    stores = [(generator.randrange(8, size - 64), generator.randbytes(64))
              for _ in range(generator.choice([2, 2, 5, 90]))]
    return size, [*stores, (0, number.to_bytes(8, "little"))]


def number_of(contents):
    return int.from_bytes(contents[:8], "little")


def contents_after(count):
    contents = bytearray(FIRST_SIZE)
    for number in range(1, count + 1):
        size, stores = transaction(number)
        contents = contents[:size].ljust(size, b"\0")
        for offset, data in stores:
            contents[offset:offset + len(data)] = data
    return contents


def main():
    fd, ledger = os.open(sys.argv[1], os.O_RDWR), os.open(sys.argv[2], os.O_WRONLY)
    number = number_of(os.pread(fd, 8, 0))
    with mmap.mmap(fd, 0) as mapping:
        # A writer that has only truncated commits as it dies, so first show that this one maps.
        mapping[0] = mapping[0]
        mapping.flush()
    while True:
        number += 1
        size, stores = transaction(number)
        if size != os.fstat(fd).st_size:
            os.ftruncate(fd, size)
        with mmap.mmap(fd, size) as mapping:
            for offset, data in stores:
                mapping[offset:offset + len(data)] = data
            mapping.flush()
        os.pwrite(ledger, number.to_bytes(8, "little"), 0)


if __name__ == "__main__":
    main()
