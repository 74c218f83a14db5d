#!/usr/bin/env python3
"""Appends lines to a journal on an nvheap mount without waiting for the disk, then prints it.

usage: journal.py FILE [LINE...]

The first word of the file is the length of the text after it. The mount stores that word only once
the text is durable, so no crash leaves half a line.
"""
import fcntl
import mmap
import os
import struct
import sys

# From nvheap_ioctl.h. The group here has one range, and zeros for the rest.
NVH_IOC_GROUP, NVH_IOC_WAIT, NVH_GROUP_STORE = 0xC1284EE0, 0x40084EE1, 1
GROUP = struct.Struct("=QIIQQQQ248x")
SIZE, TEXT = 1 << 20, 8

fd = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT, 0o666)
fcntl.flock(fd, fcntl.LOCK_EX)
os.ftruncate(fd, SIZE)
with mmap.mmap(fd, SIZE) as journal:
    length, = struct.unpack_from("=Q", journal)
    counter = bytes(8)
    for line in map(os.fsencode, sys.argv[2:]):
        start, size = TEXT + length, len(line) + 1
        journal[start:start + size] = line + b"\n"
        length += size
        group = GROUP.pack(0, NVH_GROUP_STORE, 1, 0, length, start, size)
        counter = fcntl.ioctl(fd, NVH_IOC_GROUP, group)[:8]

    fcntl.ioctl(fd, NVH_IOC_WAIT, counter)  # groups finish in order, so the last will do
    length, = struct.unpack_from("=Q", journal)
    sys.stdout.buffer.write(journal[TEXT:TEXT + length])
