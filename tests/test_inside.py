"""nvheap info's account of a heap's space and users, and nvheap map."""
import collections
import contextlib
import ctypes
import json
import os
import random
import re
import xml.etree.ElementTree as ElementTree

import pytest

from snapshot_rig import Load, add_ballast
from support import NVHEAP, nvheap, nvheap_json, run
from support.clients import KIB, MIB, opened
from support.damage import overwrite, spoil
from support.fixture import Library

CHUNK = 4 * MIB
SVG = "{http://www.w3.org/2000/svg}"


@pytest.fixture
def library(in_memory, monkeypatch):
    monkeypatch.setenv("NVHEAP_DURABILITY", "process")
    (in_memory / "heap").mkdir()
    (in_memory / "heap/nvheap.creating").touch()  # so that its first writer makes it
    with contextlib.closing(Library(in_memory / "heap")) as library:
        library.path = in_memory / "heap"
        yield library


def allocate(library, size, count=1):
    blocks = [library.pointer("reserve", ctypes.c_size_t(size)) for _ in range(count)]
    for block in blocks:
        library.call("activate", block, None, None, None, None)
    return blocks


def free(library, blocks):
    for block in blocks:
        library.call("free", block, None, None, None, None)


def grid(heap, columns=80):
    """The rows of the map's cells."""
    text = nvheap("map", heap, env={"COLUMNS": str(columns)}).stdout
    assert "\033" not in text
    return re.findall(r"^ +[\d.]+ \w*B (\S+)$", text, re.MULTILINE)


@pytest.mark.unsanitized
def test_info_counts_blocks_by_size_class(library):
    for size, count in [(300, 1000), (100 * KIB, 3), (120 * KIB, 2), (5 * MIB, 1)]:
        allocate(library, size, count)
    info = nvheap_json("info", library.path)
    rows = {row["size"]: (row["class"], row["blocks"], row["used_bytes"])
            for row in info["size_classes"]}
    assert rows[320] == ("small", 1000, 320000)
    assert rows[128 * KIB] == ("large", 5, 540 * KIB)
    assert rows[8 * MIB] == ("huge", 1, 5 * MIB)
    assert info["anonymous_bytes"] == 320000 + 540 * KIB + 5 * MIB
    assert all(row["used_bytes"] <= row["held_bytes"] for row in info["size_classes"])
    assert re.search(r"^small +512 B +1000 +312.5 KiB +\d+ KiB +\d\d%$",
                     nvheap("info", library.path).stdout, re.MULTILINE)


@pytest.mark.unsanitized
def test_fragmentation_is_the_free_space_between_blocks(library):
    small, large = allocate(library, 1024, 1000), allocate(library, 64 * KIB, 20)
    assert nvheap_json("info", library.path)["fragmentation"] < 8
    free(library, small[::2] + large[::2])
    info = nvheap_json("info", library.path)
    assert 48 <= info["fragmentation"] <= 56
    assert info["scattered_bytes"] == pytest.approx(500 * KIB + 10 * 68 * KIB, rel=0.15)


@pytest.mark.unsanitized
def test_written_chunks_that_hold_nothing_are_reclaimable(library):
    assert nvheap_json("info", library.path)["reclaimable_bytes"] == 0
    block = library.pointer("reserve", ctypes.c_size_t(3 * MIB))
    ctypes.memset(block, 1, 3 * MIB)
    assert 3 * MIB <= nvheap_json("info", library.path)["reclaimable_bytes"] <= CHUNK


@pytest.mark.unsanitized
def test_info_shows_removed_files_in_use_the_log_and_who_is_attached(in_memory):
    with Load(in_memory, way="direct", workers=1) as load:
        with opened(load.mount / "removed") as fd:
            os.write(fd, b"x" * MIB)
            (load.mount / "removed").unlink()
            info = nvheap_json("info", load.mount)
        assert (info["nameless"], info["reclaimable_bytes"] // MIB) == (1, 1)
        assert (info["backing_files"], info["backing_bytes"] // MIB) == (2, 4)
        assert 0 < info["log_bytes"] < info["log_capacity"] == CHUNK and info["log_epoch"] > 1

        load.start()
        load.await_progress()
        worker = load.workers[0].pid
        assert nvheap_json("info", load.heap)["attached"] == [
            {"pid": load.mount.pid, "role": "mount", "command": "nvheap"},
            {"pid": worker, "role": "writer", "command": "snapshot_load"}]
        assert re.search(rf"^{worker} +writer +snapshot_load$", nvheap("info", load.heap).stdout,
                         re.MULTILINE)
        apart = json.loads(run("unshare", "-pf", NVHEAP, "info", "--json", load.heap).stdout)
        assert [(user["pid"], user["command"]) for user in apart["attached"]] == [(None, None)] * 2
        assert grid(load.mount)
        load.await_progress()
        load.kill()
        assert [user["role"] for user in nvheap_json("info", load.heap)["attached"]] == ["mount"]


@pytest.mark.unsanitized
def test_map_draws_each_class_where_it_lies(library):
    allocate(library, 4096, 256)
    large = allocate(library, MIB)
    gone, _ = allocate(library, 3 * MIB), allocate(library, 5 * MIB)
    free(library, gone)
    first, *rest = grid(library.path)
    counts = collections.Counter(first)
    assert len(first) == 64 and first.startswith("M" * 8) and first.endswith("." * 16)
    assert 15 <= counts["S"] <= 17 and 15 <= counts["L"] <= 17
    offset = ctypes.c_uint64()
    library.call("offset", large[0], ctypes.byref(offset))
    assert first[offset.value // (64 * KIB) + 1] == "L"
    assert rest == ["_" * 64, "H" * 64, "H" * 16 + "h" * 48]
    assert [len(grid(library.path, columns)[0]) for columns in (20, 60, 200)] == [16, 32, 128]

    plain = nvheap("map", library.path).stdout
    coloured = nvheap("map", "--color", library.path).stdout
    assert coloured != plain and re.sub(r"\033\[[\d;]*m", "", coloured) == plain


@pytest.mark.unsanitized
def test_map_of_a_large_heap_fits_a_screen_and_its_svg_is_well_formed(library, in_memory):
    allocate(library, 64)
    library.call("sync")
    heap = in_memory / os.fsdecode(b"<&\x01\xff>")
    nvheap("snapshot", library.path, heap)
    os.truncate(heap / "chunks", 1001 * CHUNK)
    rows = grid(heap)
    assert len(rows) == 63 and len(rows[-1]) == 9 * 4 and set("".join(rows[1:])) == {"_"}

    image = ElementTree.fromstring(nvheap("map", "--svg", heap).stdout.encode())
    texts = [text.text for text in image.iter(f"{SVG}text")]
    assert texts[0].endswith("/<&??>") and "1001 chunks" in texts[1]
    boxes = list(image.iter(f"{SVG}rect"))
    assert 251 < len(boxes) < 300
    for side, start in [("width", "x"), ("height", "y")]:
        extent = max(int(box.get(start)) + int(box.get(side)) for box in boxes)
        assert extent == int(image.get(side))


def test_damage_shows_in_info_and_map(in_memory):
    for code in ("block-map", "counters"):
        spoil(code, in_memory / code)
        assert nvheap_json("info", in_memory / code)["state"] == "damaged"
    assert nvheap_json("info", in_memory / "block-map")["damaged_bytes"]
    assert "!" in "".join(grid(in_memory / "block-map"))


@pytest.mark.unsanitized
def test_no_damage_crashes_info_map_or_export(in_memory):
    """Each round adds to the damage of the one before."""
    load = Load(in_memory, workers=1)  # with no wear delay, the layout does not depend on speed
    load.run(200)
    heap, chance = load.heap, random.Random(3)
    add_ballast(heap, 5)
    length = (heap / "chunks").stat().st_size
    for round in range(6):
        for _ in range(60):
            overwrite(heap / "chunks", chance.randrange(2, 400) * 4096, chance.randbytes(40))
        chunk = chance.randrange(length // CHUNK)
        overwrite(heap / "chunks", chunk * CHUNK + chance.randrange(576), chance.randbytes(8))
        if round == 4:
            os.truncate(heap / "chunks", length - 5 * MIB)
        if round == 5:
            overwrite(heap / "chunks", 32768, chance.randbytes(8))
        for command in (["info"], ["map"], ["map", "--svg"], ["export"]):
            with open(os.devnull, "wb") as output:
                nvheap(*command, heap, stdout=output)
