"""The benchmarks run, and what they count is right. Nothing here depends on a time."""
import importlib
import json
import platform
import sys
from xml.etree import ElementTree

import pytest

from support import BUILD, ROOT, run

pytestmark = pytest.mark.unsanitized


@pytest.fixture
def bench(monkeypatch):
    """Imports a module of bench/."""
    monkeypatch.syspath_prepend(ROOT / "bench")
    return importlib.import_module


def check_syncs_and_fences(rows):
    for work in ("allocate and link", "free and unlink", "small transaction"):
        assert rows[f"{work}, disk", "pwrite + fdatasync"]["syncs"] == 1
        assert rows[f"{work}, disk", "LMDB"]["syncs"] == 2  # one is a write with O_DSYNC
        assert 1 <= rows[f"{work}, disk", "nvheap"]["syncs"] <= 1.05
        assert rows[f"{work}, disk", "nvheap"]["p99"] > 0
        assert 1 / 16 <= rows[f"{work}, disk, together", "nvheap, 16 processes"]["syncs"] <= 1.5
        assert rows[f"{work}, emulated pmem", "nvheap"]["syncs"] <= 0.01
        if platform.machine() == "x86_64":
            assert rows[f"{work}, emulated pmem", "nvheap"]["fences"] == 1
            assert rows[f"{work}, emulated pmem", "libpmemobj"]["fences"] >= 2
    for log, waits in ("torn bits", 1), ("commit record", 2):
        assert waits <= rows["log append, 64 B, disk", log]["syncs"] <= waits + 0.2
        if platform.machine() == "x86_64":
            assert rows["log append, 64 B", log]["fences"] == waits
    assert rows["durable insert, disk", "LMDB"]["syncs"] == 2
    for contender in ("Berkeley DB tree", "nvheap tree", "nvheap map"):
        assert 1 <= rows["durable insert, disk", contender]["syncs"] <= 1.1


def check_wear(rows):
    def median(work, contender):
        return rows[work, contender]["median"]

    # Some 1,500 blocks of 32 lines on average, and a few lines for each of 3,000 operations.
    for store in "glibc", "libpmemobj", "nvheap":
        assert 48_000 < median("writes in all", store) < 75_000
    parts = [row["median"] for (work, _), row in rows.items()
             if work == "nvheap's hottest line among"]
    assert max(parts) == median("writes to the hottest line", "nvheap")
    assert max(parts) < median("writes to the hottest line", "libpmemobj")
    for part in "run headers and bitmaps", "log records":
        assert median("nvheap's hottest line among", part) > 0
    assert median("soonest reuse of a freed line", "nvheap") >= 100
    assert median("soonest reuse of a freed line", "glibc") < 100
    assert 0.7 < median("fragmentation, 3 allocations to a free", "glibc") < 10


def check_mount(rows):
    assert rows["direct: fio, random read", "nvheap, direct"]["median"] > 0
    assert rows["busy daemon: allocated memory", "200 files"]["median"] <= 32
    assert 0 < rows["copy in 500 small files: syncs, mount to umount", "nvheap"]["median"] <= 50
    assert rows["empty heap, mounted: disk", "nvheap"]["median"] <= 16
    assert rows["idle daemon, empty heap: private memory", "nvheap"]["median"] <= 32


@pytest.mark.timeout(600)
def test_quick_benchmark_runs_and_its_counts_are_right(tmp_path, bench):
    printed = run(sys.executable, ROOT / "bench/run.py", "--build", BUILD, "--quick", "--directory",
                  tmp_path, "--output", tmp_path, timeout=600).stdout
    results = json.loads((tmp_path / "results.json").read_text())["rows"]
    rows = {(row["work"], row["contender"]): row for row in results}
    assert len(rows) == len(results)
    assert {row["suite"] for row in results} == set(bench("suites").SUITES)
    assert all(work in printed for work, _ in rows)
    check_syncs_and_fences(rows)
    check_wear(rows)
    check_mount(rows)

    plots = list((tmp_path / "plots").iterdir())
    assert {plot.stem for plot in plots} >= {"link", "transact", "process", "wear", "log"}
    for plot in plots:
        words = "".join(ElementTree.parse(plot).getroot().itertext())
        assert "nvheap" in words or "torn bits" in words


def test_targets_are_judged_by_the_medians(bench):
    row = bench("harness").Row
    lines = bench("table").markdown([
        row("work", "floor", [10, 10, 90], "µs"),
        row("work", "ours", [1, 12, 13], "µs", at_most=11, at_least=12, at_most_ratio=1.3,
            versus={"peer": 0.25}),
        row("work", "peer", [40], "µs")]).splitlines()
    assert lines[0] == "| Work | With | Median | Range | Ratio | Target |"
    assert lines[3] == ("|  | ours | 12 µs | 1 to 13 | 1.2× | "
                        "≤ 11: MISSED; ≥ 12: met; ≤ 1.3×: met; ≤ 0.25× peer: MISSED |")


def test_a_rerun_rewrites_only_its_own_figures_and_the_list_of_losses(bench):
    page = bench("page")
    before = (ROOT / "docs/performance.md").read_text()
    after = page.update(before, "links", "| slow work | a | |\n|  | b | ≤ 1×: MISSED |")
    old, new = dict(page.BLOCK.findall(before)), dict(page.BLOCK.findall(after))
    assert set(old) == {"machine", "targets", *bench("suites").SUITES}
    assert {name for name in old if old[name] != new[name]} == {"links", "targets"}
    assert "- `links`: slow work\n" in new["targets"]
    assert page.BLOCK.sub("", after) == page.BLOCK.sub("", before)
