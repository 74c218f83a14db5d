"""Runs nvheap and its peers side by side, and writes the results as tables, JSON and plots."""
import argparse
import dataclasses
import json
import os
import platform
import re
import signal
import sys
import tempfile
import time
from pathlib import Path

import page
import table
from harness import Row, Setting, run
from plots import Plot
from suites import SUITES

DOCS = Path(__file__).resolve().parents[1] / "docs"
PLOTS = "plots"


def machine(disk: Path) -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    file_system = run("findmnt", "-nfo", "FSTYPE", "-T", disk).strip()
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2 ** 30
    return (f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}, "
            f"{memory:.0f} GiB, Linux {platform.release()}, {file_system}.")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE",
                        help=f"any of {', '.join(SUITES)}; all by default")
    parser.add_argument("--quick", action="store_true",
                        help="one round of small sizes: it shows that all runs, and no more")
    parser.add_argument("--rounds", type=int, default=3, help="(default: %(default)s)")
    parser.add_argument("--directory", type=Path, default=Path("/var/tmp"),
                        help="a directory on the disk to measure (default: %(default)s)")
    parser.add_argument("--output", type=Path, metavar="DIR",
                        help="for results.md, results.json and plots/ "
                             "(default: build/plain/results)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="in place of results.json")
    parser.add_argument("--update-docs", action="store_true",
                        help="rewrite these suites' figures in docs/performance.md")
    parser.add_argument("--build", type=Path, required=True, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    for name in set(arguments.suites) - set(SUITES):
        parser.error(f"no such suite: {name}")
    if not arguments.directory.is_dir():
        parser.error(f"not a directory: {arguments.directory}")
    if arguments.update_docs and arguments.quick:
        parser.error("--quick gives no figures for --update-docs")
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    if arguments.quick:
        arguments.rounds = 1
    return arguments


def measure(name: str, arguments: argparse.Namespace) -> tuple[list[Row], list[Plot]]:
    with (tempfile.TemporaryDirectory(prefix="nvheap-bench-", dir=arguments.directory) as disk,
          tempfile.TemporaryDirectory(prefix="nvheap-bench-", dir="/dev/shm") as memory):
        results = list(SUITES[name](Setting(arguments.build, Path(disk).resolve(), Path(memory),
                                            arguments.quick, arguments.rounds)))
    return ([row for row in results if isinstance(row, Row)],
            [plot for plot in results if isinstance(plot, Plot)])


def write_plots(plots: list[Plot], *directories: Path) -> str:
    """Returns the Markdown that shows them."""
    for plot in plots:
        svg = plot.svg()
        for directory in directories:
            (directory / PLOTS).mkdir(exist_ok=True)
            (directory / PLOTS / f"{plot.name}.svg").write_text(svg, encoding="utf-8")
    return "".join(f"\n\n![{plot.title}]({PLOTS}/{plot.name}.svg)" for plot in plots)


def update_docs(name: str, text: str) -> None:
    path = DOCS / "performance.md"
    path.write_text(page.update(path.read_text(encoding="utf-8"), name, text), encoding="utf-8")


def main() -> None:
    arguments = parse_arguments()
    for variable in [name for name in os.environ if name.startswith(("NVHEAP_", "PMEM"))]:
        del os.environ[variable]
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that mounts are cleared
    output = arguments.output or arguments.build / "results"
    output.mkdir(parents=True, exist_ok=True)
    description = machine(arguments.directory)
    print(description, flush=True)

    sections, results = [description], []
    for name in arguments.suites or SUITES:
        load, start = os.getloadavg()[0], time.monotonic()
        rows, plots = measure(name, arguments)
        text = (f"{table.markdown(rows)}\n\nRounds: {arguments.rounds}, in "
                f"{time.monotonic() - start:.0f} s. Load before: {load:.1f}.")
        print(f"\n## {name}\n\n{text}", flush=True)

        # Everything is written after each suite, so a later failure loses nothing.
        text += write_plots(plots, output, *([DOCS] if arguments.update_docs else []))
        sections.append(f"## {name}\n\n{text}")
        results += [{"suite": name, **dataclasses.asdict(row), "median": row.median}
                    for row in rows]
        (output / "results.md").write_text("\n\n".join(sections) + "\n", encoding="utf-8")
        (arguments.json or output / "results.json").write_text(json.dumps(
            {"machine": description, "rounds": arguments.rounds, "rows": results}, indent=2))
        if arguments.update_docs:
            update_docs("machine", description)
            update_docs(name, text)
    print(f"\nThe results and plots are in {output}", file=sys.stderr)


if __name__ == "__main__":
    main()
