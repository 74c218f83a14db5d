"""A disk that really fails a write."""
import os
import struct

from support import BUILD, LoopDisk, assert_clean, run, run_case


def test_commits_outlive_a_failed_write_back(tmp_path):
    memory = tmp_path / "memory"
    memory.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=49m", "tmpfs", memory)
    disk = LoopDisk(memory / "disk.img", tmp_path / "disk", 48 << 20)
    run("fallocate", "-l", "48m", disk.image)
    heap = disk / "data.heap"
    with disk:
        link, block = map(int, run_case(
            "bad_sector", "a_checkpoint_learns_of_a_failure_that_another_sync_took", heap,
            env={"BAD_SECTOR_IMAGE": str(disk.image)}).stdout.split())
        # The kernel has marked the lost page clean, so only the replay can make it be written.
        run(BUILD / "examples/counter", heap)
        assert_clean(heap)
    with disk, open(heap / "chunks", "rb") as chunks:
        assert struct.unpack("<Q", os.pread(chunks.fileno(), 8, link)) == (block,)
