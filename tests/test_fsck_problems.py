"""Each row of fsck's table of problems has a damaged heap, made by tests/fsck/spoil.c."""
import json
import re

import pytest

from support import ROOT, assert_clean, fsck, program, run
from support.damage import contents, spoil, verify

COSTS = dict(line.split() for line in run(program("spoil"), "--codes").stdout.splitlines())
MAPPABLE = ["models/index", "models/weights", "models/journal", "sealed"]

# The objects that the finding must name, and what is not whole after the repair.
HIT = {
    "flipped-bit": (["docs/readme", "docs/large"], []),
    "object-header": (["models/index"], []),
    "packed-header": (["docs/readme"], []),
    "object-misplaced": (["docs/large"], []),
    "data-lost": (["models/huge"], ["models/huge", "block 0"]),
    "entry": (["docs", "docs/readme", "models/index", "link"], []),
    "entry-duplicate": (["docs/readme"], []),
    "data-unowned": ([], ["docs/large"]),
    "link-target": (["link"], ["link"]),
    "objects-directory": ([], MAPPABLE),
    "file-missing": (["models/index"], ["models/index"]),
    "file-short": (["models/index"], ["models/index"]),
    "file-shared": (["models/weights"], ["models/weights"]),
    "journal": (["models/journal"], []),
    "window-overlap": (["models/weights"], []),
    "name-record": ([], ["docs/large"]),
    "name-dangling": (["docs/large"], ["docs/large"]),
    "name-impossible": (["docs/readme/large"], ["docs/large"]),
    "name-type": (["docs/large"], []),
    "directory-lost": (["docs"], []),
    "directory-loop": (["#3"], ["docs/deep", "docs/deep/note"]),
    "unnamed": (["#7"], ["docs/large"]),
    "names-lost": (["docs"], ["docs/large"]),
    "attributes-lost": (["docs/readme"], ["the attribute of docs/readme"]),
    "counts": (["docs"], []),
}


@pytest.fixture
def heap_path(in_memory):
    return in_memory / "data.heap"


def test_undamaged_sample_is_clean_and_whole(heap_path):
    spoil("none", heap_path)
    before = contents(heap_path)
    for flag in "-n", "-p", "-y":
        assert ": clean;" in fsck(flag, "--data", heap_path).stdout
    assert contents(heap_path) == before
    assert verify(heap_path) == []


@pytest.mark.parametrize("code", [code for code in COSTS if COSTS[code] != "none"])
def test_problem_is_found_and_repaired(heap_path, code):
    named, lost = HIT.get(code, ([], []))
    spoil(code, heap_path)
    before = contents(heap_path)

    found = json.loads(fsck("--json", heap_path, status=4).stdout)["problems"]
    assert code in [problem["code"] for problem in found]
    assert sorted(problem["name"] for problem in found
                  if problem["code"] == code and "name" in problem) == sorted(named)

    safe = all(COSTS[problem["code"]] == "safe" for problem in found)
    assert not (safe and lost)
    if not safe:
        fsck("-p", heap_path, status=4)
    assert contents(heap_path) == before

    fsck("-p" if safe else "-y", heap_path, status=1)
    assert_clean(heap_path)
    assert verify(heap_path) == lost
    assert_clean(heap_path)


@pytest.mark.parametrize("code", ["superblock", "log-lost", "data-lost", "entry", "file-short",
                                  "objects-directory", "file-stray", "file-stray-empty"])
def test_undo_brings_back_every_byte(heap_path, code):
    spoil(code, heap_path)
    before = contents(heap_path, volatile=False)
    fsck("-y", heap_path, status=1)
    assert contents(heap_path, volatile=False) != before
    fsck("--undo", heap_path)
    after = contents(heap_path, volatile=False)
    assert after == before


def test_changed_seal_is_found_only_with_data_and_is_not_hidden_by_a_repair(heap_path):
    spoil("seal", heap_path)
    assert_clean(heap_path)
    for flag in "-n", "-y", "-n":
        report = json.loads(fsck(flag, "--data", "--json", heap_path, status=4).stdout)
        assert report["seals_checked"] == 2
        assert [(problem["code"], problem["name"]) for problem in report["problems"]] == [
            ("seal", "sealed"), ("seal", "sealed-small")]


def test_manual_lists_every_problem_and_whether_preening_fixes_it():
    rows = re.findall(r"^\| `([a-z-]+)` \|.*\| (yes|no|never) \|$",
                      (ROOT / "docs" / "fsck.md").read_text(), re.MULTILINE)
    words = {"safe": "yes", "lossy": "no", "none": "never"}
    assert rows == [(code, words[cost]) for code, cost in COSTS.items()]
