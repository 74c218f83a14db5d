"""NV-Heaps' six workloads, on transactions and safe pointers."""
from collections.abc import Iterator

from harness import Row, Setting
from trials import PMEM, PROCESS, Comparison, Trial

# The program; its elements and operations, in full and quick runs; the paper's gain on 8 threads.
WORKLOADS = {
    "array swaps": ("swaps", (1 << 21, 100_000), (1024, 500), 7.6),
    "B-tree": ("btree", (100_000, 50_000), (300, 2000), 7.0),
    "hash table": ("hash", (100_000, 50_000), (300, 500), 7.3),
    "red-black tree": ("red_black", (50_000, 20_000), (300, 2000), None),
    "six degrees": ("six_degrees", (8192, 3000), (256, 100), None),
    "SSCA centrality": ("ssca", (1024, 30), (64, 10), None),
}


def measure(setting: Setting) -> Iterator[Row]:
    for work, (program, full, quick, gain) in WORKLOADS.items():
        elements, count = setting.pick(full, quick)
        trial = Trial(f"workload_{program}", setting.memory, count, {**PMEM, "ELEMENTS": elements})
        papers = {"process mode": "0.6×, the mean of all six",
                  "emulated pmem, 2 threads": f"{1 / gain:.2f}× on 8 threads" if gain else ""}
        comparison = Comparison(setting, {"emulated pmem": trial,
                                          "process mode": trial.given(**PROCESS),
                                          "emulated pmem, 2 threads": trial.given(WORKERS=2)})
        comparison.probe("latency", ["emulated pmem"])
        for name in comparison.trials:
            yield comparison.row(f"{work}, {elements:,}", name, "operate",
                                 paper=papers.get(name, ""))
