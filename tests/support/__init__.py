"""What the tests share: the built programs, mounts and loop disks. Fixtures are in conftest.py."""
from .disk import LoopDisk
from .mount import LIFETIME, Mount, detach_below, mount_points, scratch_directory
from .tools import (BUILD, FSCK, MODES, NVHEAP, PATIENCE, ROOT, SANITIZER, assert_clean, c_cases,
                    disk_usage, fsck, marked_cases, nvheap, nvheap_json, program, run, run_case,
                    terminal, wait_until)

__all__ = ["BUILD", "FSCK", "LIFETIME", "MODES", "NVHEAP", "PATIENCE", "ROOT", "SANITIZER",
           "LoopDisk", "Mount", "assert_clean", "c_cases", "detach_below", "disk_usage", "fsck",
           "marked_cases", "mount_points", "nvheap", "nvheap_json", "program", "run", "run_case",
           "scratch_directory", "terminal", "wait_until"]
