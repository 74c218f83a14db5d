"""Makes a file in a mount, protects its header, and tries to overwrite that through a mapping.

    python3 protect.py mnt/new-file
"""
import fcntl
import mmap
import os
import struct
import sys

# From nvheap_ioctl.h.
NVH_IOC_PROTECT, PROTECT_SIZE = 0xD0104ED0, 4112
NVH_IOC_PROTECTION_WAIT, PROTECTION_SIZE = 0xD0284ED3, 4136
VERSION = 1

path = sys.argv[1]
with open(path, "x+b") as file:
    file.truncate(1 << 20)
    with mmap.mmap(file.fileno(), 0) as data:
        data[:9] = b"version 1"
    batch = struct.pack("=IIIIQQ", VERSION, 0, 1, 0, 0, 4096)  # one range: 4096 bytes at 0
    fcntl.ioctl(file, NVH_IOC_PROTECT, bytearray(batch.ljust(PROTECT_SIZE, b"\0")))

# That open was probably direct. Enforcement begins once all such have gone.
directory = os.open(os.path.dirname(os.path.realpath(path)), os.O_RDONLY)
wait = struct.pack("=IIQQI", VERSION, 0, os.stat(path).st_ino, 0, 10_000)
fcntl.ioctl(directory, NVH_IOC_PROTECTION_WAIT, bytearray(wait.ljust(PROTECTION_SIZE, b"\0")))

with open(path, "r+b") as file, mmap.mmap(file.fileno(), 0) as data:
    data[:9] = b"scribbled"
    data[4096:4100] = b"free"
    try:
        data.flush()
    except PermissionError as error:
        print("refused:", error.strerror)

with open(path, "rb") as result:
    contents = result.read()
print(f"header: {contents[:9]!r}; body: {contents[4096:4100]!r}")
