"""Finds the programs of the build that NVHEAP_BUILD names, and runs them with a time-out."""
import contextlib
import json
import os
import pty
import re
import subprocess
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("NVHEAP_BUILD", ROOT / "build" / "plain")).resolve()
NVHEAP = BUILD / "bin" / "nvheap"
FSCK = BUILD / "bin" / "nvheap-fsck"
MODES = ["disk", "pmem", "process"]

# "", "address,undefined" or "thread"
SANITIZER = re.search(r"^NVHEAP_SANITIZE:\w+=(.*)$", (BUILD / "CMakeCache.txt").read_text(),
                      re.MULTILINE).group(1)

# The seconds that any one wait may take. It is there to end a hang, and never to measure a speed,
# so it is far more than a slow and busy machine needs.
PATIENCE = 150


def run(*command, status=0, env=None, timeout=PATIENCE, **options):
    """Runs a command and asserts its exit status, unless `status` is None.

    `env` adds to the environment. The output is text, decoded as file names are.
    """
    words = [word if isinstance(word, bytes) else str(word) for word in command]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    result = subprocess.run(words, env={**os.environ, **(env or {})}, timeout=timeout,
                            encoding="utf-8", errors="surrogateescape", **options)
    if status is not None:
        assert result.returncode == status, (
            f"{words} exited with {result.returncode}, not {status}\n"
            + f"{(result.stdout or '')[-4000:]}{(result.stderr or '')[-4000:]}"
            .encode(errors="backslashreplace").decode())
    return result


def nvheap(*arguments, **options):
    return run(NVHEAP, *arguments, **options)


def nvheap_json(command, *arguments, **options):
    """The parsed output of a command with --json, which must be strict UTF-8."""
    return json.loads(nvheap(command, "--json", *arguments, **options).stdout.encode())


def fsck(*arguments, **options):
    return run(FSCK, *arguments, **options)


def assert_clean(heap):
    """Asserts that a full check finds nothing wrong with the heap."""
    fsck("-n", "-f", heap)


def program(name):
    """The program built from tests/c/NAME.c."""
    return BUILD / "tests" / name


def c_cases(name):
    """The cases of a program that uses RUN_CASES, for pytest.mark.parametrize."""
    cases = run(program(name), "--list").stdout.split()
    assert cases
    return cases


def marked_cases(*names):
    """(program, case) for those programs. A case named threads_... also runs under TSan."""
    return [pytest.param(name, case, id=case,
                         marks=[pytest.mark.threaded] if case.startswith("threads_") else [])
            for name in names for case in c_cases(name)]


def run_case(name, case, path, **options):
    return run(program(name), case, path, **options)


def wait_until(condition, what="the condition", timeout=PATIENCE):
    """Polls until `condition()` is true, and returns its value."""
    deadline = time.monotonic() + timeout
    pause = 0.001
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {timeout} s in vain for {what}"
        time.sleep(pause)
        pause = min(pause * 1.5, 0.05)
    return value


@contextlib.contextmanager
def terminal():
    """Yields a terminal's descriptor, and a function that gives all that has been written to it."""
    def shown():
        os.write(theirs, b"<end>")  # what is written reaches the other side a moment later
        text = b""
        while not text.endswith(b"<end>"):
            text += os.read(ours, 4096)
        return text.removesuffix(b"<end>")

    ours, theirs = pty.openpty()
    try:
        yield theirs, shown
    finally:
        os.close(ours)
        os.close(theirs)


def disk_usage(path):
    """The bytes of disk that a tree takes."""
    return int(run("du", "-sxB1", path).stdout.split()[0])
