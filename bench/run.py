"""Runs nvheap and its baselines side by side, and prints a Markdown table of medians."""
import argparse
import dataclasses
import json
import os
import platform
import re
import signal
import tempfile
from pathlib import Path

from harness import Row, Setting, run
from suites import SUITES

PAGE = Path(__file__).resolve().parents[1] / "docs" / "performance.md"


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def machine(disk: Path) -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    file_system = run("findmnt", "-nfo", "FSTYPE", "-T", disk).strip()
    return (f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}, "
            f"Linux {platform.release()}, {file_system}, load {os.getloadavg()[0]:.1f} before.")


def table_line(row: Row, baseline: Row) -> str:
    ratio = None if row is baseline else row.median / baseline.median
    targets = []
    if row.at_most is not None:
        targets.append(f"≤ {row.at_most:,.4g}: {'met' if row.median <= row.at_most else 'MISSED'}")
    if row.at_most_ratio is not None and ratio is not None:
        verdict = "met" if ratio <= row.at_most_ratio else "MISSED"
        targets.append(f"≤ {row.at_most_ratio:.3g}×: {verdict}")
    low, high = min(row.samples), max(row.samples)
    cells = [row.work if row is baseline else "", row.contender,
             f"{figure(row.median)} {row.unit}",
             f"{figure(low)} to {figure(high)}" if low < high else "",
             "" if ratio is None else f"{ratio:.2f}×",
             "" if row.syncs is None else f"{row.syncs:.2f}", "; ".join(targets)]
    return "| " + " | ".join(cells) + " |"


def update_page(table: str) -> None:
    """Replaces the section "Figures"."""
    before, heading, rest = PAGE.read_text().partition("## Figures\n")
    PAGE.write_text(f"{before}{heading}\n{table}\n" + rest[rest.index("\n## "):])


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE",
                        help=f"any of {', '.join(SUITES)}; all by default")
    parser.add_argument("--quick", action="store_true",
                        help="one round of small sizes: it shows that all runs, and no more")
    parser.add_argument("--rounds", type=int, default=7, help="(default: %(default)s)")
    parser.add_argument("--directory", type=Path, default=Path("/var/tmp"),
                        help="a directory on the disk to measure (default: %(default)s)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write every sample there")
    parser.add_argument("--update-docs", action="store_true",
                        help="put the table in docs/performance.md")
    parser.add_argument("--build", type=Path, required=True, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    for name in set(arguments.suites) - set(SUITES):
        parser.error(f"no such suite: {name}")
    if not arguments.directory.is_dir():
        parser.error(f"not a directory: {arguments.directory}")
    if arguments.update_docs and (arguments.suites or arguments.quick):
        parser.error("--update-docs needs a full run")
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    if arguments.quick:
        arguments.rounds = 1
    return arguments


def main() -> None:
    arguments = parse_arguments()
    os.environ.pop("NVHEAP_DURABILITY", None)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that mounts are cleared
    description = f"{machine(arguments.directory)} Rounds: {arguments.rounds}."
    lines = [description, "", "| Work | With | Median | Range | Ratio | Syncs each | Target |",
             "|---|---|--:|--:|--:|--:|---|"]
    print(*lines, sep="\n", flush=True)

    rows: list[Row] = []
    baselines: dict[str, Row] = {}
    for name in arguments.suites or SUITES:
        with (tempfile.TemporaryDirectory(prefix="nvheap-bench-", dir=arguments.directory) as disk,
              tempfile.TemporaryDirectory(prefix="nvheap-bench-", dir="/dev/shm") as memory):
            setting = Setting(arguments.build, Path(disk).resolve(), Path(memory), arguments.quick,
                              arguments.rounds)
            for row in SUITES[name](setting):
                rows.append(row)
                lines.append(table_line(row, baselines.setdefault(row.work, row)))
                print(lines[-1], flush=True)

    if arguments.update_docs:
        update_page("\n".join(lines))
    if arguments.json:
        results = [{**dataclasses.asdict(row), "median": row.median} for row in rows]
        arguments.json.write_text(json.dumps({"machine": description, "rows": results}, indent=2))


if __name__ == "__main__":
    main()
