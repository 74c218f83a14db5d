"""The benchmarks run, and what they count is right. Nothing here depends on a time."""
import json
import sys

import pytest

from support import BUILD, ROOT, run


@pytest.mark.unsanitized
def test_quick_benchmark_runs_and_counts_syncs(tmp_path):
    table = run(sys.executable, ROOT / "bench/run.py", "--build", BUILD, "--quick", "--directory",
                tmp_path, "--json", tmp_path / "results.json").stdout
    rows = {(row["work"], row["contender"]): row
            for row in json.loads((tmp_path / "results.json").read_text())["rows"]}
    assert all(work in table for work, _ in rows)

    for work in ("allocate and link", "free and unlink"):
        assert rows[f"{work}, disk", "pwrite + fdatasync"]["syncs"] == 1
        assert rows[f"{work}, disk", "LMDB"]["syncs"] == 2  # one is a write with O_DSYNC
        assert 1 <= rows[f"{work}, disk", "nvheap"]["syncs"] <= 1.05
        assert rows[f"{work}, emulated pmem", "nvheap"]["syncs"] <= 0.01
    assert rows["durable insert, disk", "LMDB"]["syncs"] == 2
    for contender in ("Berkeley DB tree", "nvheap tree", "nvheap map"):
        assert 1 <= rows["durable insert, disk", contender]["syncs"] <= 1.1
    assert 0 < rows["copy in 500 small files: syncs, mount to umount", "nvheap"]["median"] <= 50
    assert rows["empty heap, mounted: disk", "nvheap"]["median"] <= 16
    assert rows["idle daemon, empty heap: private memory", "nvheap"]["median"] <= 32
