"""What the tests share: the built programs, mounts and loop disks. Fixtures are in conftest.py."""
from .disk import LoopDisk
from .mount import Mount, detach_below, mount_points
from .tools import (BUILD, FSCK, NVHEAP, ROOT, SANITIZER, assert_clean, c_cases, disk_usage, fsck,
                    marked_cases, nvheap, nvheap_json, program, run, run_case, wait_until)

__all__ = ["BUILD", "FSCK", "NVHEAP", "ROOT", "SANITIZER", "LoopDisk", "Mount", "assert_clean",
           "c_cases", "detach_below", "disk_usage", "fsck", "mount_points", "nvheap", "nvheap_json",
           "program", "run", "run_case", "marked_cases", "wait_until"]
