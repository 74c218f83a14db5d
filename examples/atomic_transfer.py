"""Moves money between two accounts in an atomic object, with only the standard library.

    nvheap create --atomic mnt/accounts 8K
    python3 atomic_transfer.py mnt/accounts 25
"""
import fcntl
import mmap
import struct
import sys

NVH_IOC_COMMIT = 0x40084EF0  # from nvheap_ioctl.h


def add(accounts: mmap.mmap, offset: int, amount: int) -> int:
    balance: int = struct.unpack_from("q", accounts, offset)[0] + amount
    struct.pack_into("q", accounts, offset, balance)
    return balance


with open(sys.argv[1], "r+b") as file, mmap.mmap(file.fileno(), 8192) as mapping:
    balances = add(mapping, 0, -int(sys.argv[2])), add(mapping, 4096, int(sys.argv[2]))
    # mapping.flush() commits too. The ioctl differs in failing on a file that is not atomic.
    fcntl.ioctl(file, NVH_IOC_COMMIT, struct.pack("II", 1, 0))
    print(*balances)
