"""Counts syncs from outside a program, with strace. A sync is a call that waits for the medium:
fsync and its kin, msync with MS_SYNC, or a write to a descriptor opened O_SYNC or O_DSYNC."""
import collections
import re
from pathlib import Path

from harness import Word

SYNCS = {"fsync", "fdatasync", "sync", "syncfs", "sync_file_range"}
WRITES = {"write", "writev", "pwrite64", "pwritev", "pwritev2"}
CALL = re.compile(r"(\d+) +(?:<\.\.\. (\w+) resumed>|(\w+)\()(.*)")


def tracer(trace: Path) -> list[Word]:
    """The command to put before the program's."""
    calls = [*SYNCS, *WRITES, "msync", "?open", "openat", "close", "?access", "faccessat"]
    return ["strace", "-f", "-qq", "--seccomp-bpf", "-s0", "-o", trace, "-e",
            "trace=" + ",".join(calls)]


def count(trace: Path) -> collections.Counter[str]:
    """The syncs in each phase that bench/c/bench.c marked, and under "" those outside any."""
    counts: collections.Counter[str] = collections.Counter()
    phase = ""
    synchronous: set[str] = set()
    unfinished: dict[str, str] = {}
    for match in filter(None, map(CALL.match, trace.read_text().splitlines())):
        thread, resumed, name, rest = match.groups()
        if rest.endswith("<unfinished ...>"):
            unfinished[thread] = rest
            continue
        if resumed:
            name, rest = resumed, unfinished.pop(thread, "") + rest
        descriptor = re.split("[,) ]", rest)[0]

        if mark := re.search(r'"/dev/null/phase/(\w*)"', rest):
            phase = mark[1]
        elif name.startswith("open") and re.search(r"\bO_D?SYNC\b", rest):
            synchronous.add(rest.rpartition("= ")[2])
        elif name == "close":
            synchronous.discard(descriptor)
        elif name in SYNCS or re.search(r"\b(MS_SYNC|RWF_D?SYNC)\b", rest) or (
                name in WRITES and descriptor in synchronous):
            counts[phase] += 1
    return counts
