"""nvheap ls, stat, info, create, seal and unseal, and the command line itself."""
import mmap
import os
import re

import pytest

from support import ROOT, assert_clean, disk_usage, fsck, nvheap, nvheap_json, run
from support.clients import await_closed
from support.damage import contents, overwrite

COMMANDS = ["mount", "umount", "ls", "stat", "info", "map", "snapshot", "export", "import",
            "create", "protect", "unprotect", "commit", "seal", "unseal"]
BIG = bytes(range(256)) * 12289


@pytest.fixture
def filled(make_mount):
    mount = make_mount()
    (mount / "dir/deep").mkdir(parents=True)
    (mount / "dir/deep/note").write_text("a packed object")
    (mount / "big").write_bytes(BIG)
    await_closed(mount / "dir/deep/note", mount / "big")
    (mount / "big").chmod(0o4750)
    os.chown(mount / "dir", 12, 34)
    os.utime(mount / "big", ns=(1, 1_500_000_000_123_456_789))
    (mount / "link").symlink_to("dir/deep")
    return mount


@pytest.fixture(params=["mount point", "mounted", "unmounted", "daemon killed"])
def heap(request, filled):
    """The operand that names the filled heap, in each of the states that it can be in."""
    if request.param == "unmounted":
        filled.stop()
    elif request.param == "daemon killed":
        filled.kill()
    return filled.heap if request.param.endswith("mounted") else filled.path


def test_help_names_every_command_and_each_has_help_and_docs():
    assert re.findall(r"^  (\w+) ", nvheap("--help").stdout, re.MULTILINE) == COMMANDS
    manual = (ROOT / "docs/commands.md").read_text()
    for command in COMMANDS:
        assert nvheap(command, "--help").stdout.lower().startswith(f"usage: nvheap {command} ")
        assert f"nvheap {command} " in manual


def test_version_is_that_of_the_header():
    version = re.search(r'NVH_VERSION "(.*)"', (ROOT / "include/nvheap.h").read_text())[1]
    assert nvheap("--version").stdout.split()[:2] == ["nvheap", version]


@pytest.mark.parametrize("arguments, cause", [
    ([], "usage: nvheap"), (["frob"], 'unknown command "frob"'), (["-x"], 'unknown option "-x"'),
    (["ls"], "needs another operand"), (["info", "a", "b"], 'extra operand "b"'),
    (["ls", "--frob", "a"], '"--frob"'), (["ls", "--json", "-xR", "a"], '"-x"'),
    (["ls", "--json=1", "a"], '"--json=1"'), (["stat", "-R", "a"], '"-R"'),
    (["create", "a", "1.5G"], 'invalid size "1.5G"'), (["\033[2J"], r'"\x1b[2J"')])
def test_wrong_command_line_exits_2_and_names_the_cause(arguments, cause):
    result = nvheap(*arguments, status=2)
    assert cause in result.stderr and not result.stdout


def test_output_that_cannot_be_written_is_an_error():
    with open("/dev/full", "w") as full:
        assert "No space left" in nvheap("--help", stdout=full, status=1).stderr


def test_ls_stat_and_info_work_in_every_state(heap, heap_path):
    assert [item["name"] for item in nvheap_json("ls", heap)] == ["big", "dir", "link"]
    assert [item["name"] for item in nvheap_json("ls", "-R", heap, "dir")] == ["deep", "deep/note"]
    assert nvheap("ls", heap, env={"TZ": "UTC"}).stdout.splitlines()[0].split() == [
        "-rwsr-x---", "mappable", str(len(BIG)), "2017-07-14", "02:40:00", "big"]

    big = nvheap_json("stat", heap, "big")
    expected = {"name": "big", "type": "file", "size": len(BIG), "class": "huge", "mode": 0o4750,
                "home": "mappable", "mtime": 1_500_000_000, "mtime_nsec": 123_456_789}
    assert {key: big[key] for key in expected} == expected
    directory = nvheap_json("stat", heap, "dir")
    assert (directory["type"], directory["uid"], directory["gid"]) == ("directory", 12, 34)
    assert nvheap_json("stat", heap, "link")["target"] == "dir/deep"
    assert re.search(r"^size: +15$", nvheap("stat", heap, "dir/deep/note").stdout, re.MULTILINE)

    info = nvheap_json("info", heap)
    assert (info["heap"], info["objects"]) == (str(heap_path), 6)
    assert "no such object" in nvheap("stat", heap, "absent", status=1).stderr


def test_path_in_a_mount_stands_for_heap_and_name(filled):
    assert nvheap_json("stat", filled / "dir/deep/note")["name"] == "dir/deep/note"
    assert nvheap_json("stat", "deep", "note", cwd=filled / "dir")["name"] == "dir/deep/note"
    assert [item["name"] for item in nvheap_json("ls", filled / "dir")] == ["deep"]
    assert [item["size"] for item in nvheap_json("ls", filled / "big")] == [len(BIG)]


def test_stat_says_where_the_data_and_header_lie(filled):
    filled.stop()
    for name, content in (("big", BIG), ("dir/deep/note", b"a packed object")):
        place = nvheap_json("stat", filled.heap, name)
        assert (filled.heap / place["data_file"]).read_bytes()[place["data_offset"]:].startswith(
            content)

    overwrite(filled.heap / place["header_file"], place["header_offset"], b"\xff" * 64)
    assert "dir/deep/note" in fsck(filled.heap, status=4).stdout


def test_ls_goes_on_past_a_damaged_object(filled):
    filled.stop()
    place = nvheap_json("stat", filled.heap, "big")
    for record in ("header", "entry"):
        overwrite(filled.heap / place[f"{record}_file"], place[f"{record}_offset"], b"\xff" * 64)
    result = nvheap("ls", filled.heap, status=1)
    assert [line.split()[-1] for line in result.stdout.splitlines()] == ["dir", "link"]
    assert '"big"' in result.stderr and "nvheap-fsck" in result.stderr


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_looking_changes_nothing_stored(filled, end):
    getattr(filled, end)()
    before = contents(filled.heap, volatile=False)
    nvheap("ls", "-R", filled.heap)
    nvheap("stat", filled.heap, "big")
    info = nvheap_json("info", filled.heap)
    assert contents(filled.heap, volatile=False) == before
    assert (info["mounted"], info["processes"], info["mapping"]) == (False, 0, None)
    assert info["state"] == ("closed" if end == "stop" else "left open")
    assert info["daemon_pid"] is None
    assert info["disk_bytes"] == pytest.approx(disk_usage(filled.heap), rel=0.1)


def test_info_and_stat_say_how_objects_are_mapped_and_why(mount):
    nvheap("create", mount / "object", "1M")
    (mount / "packed").write_text("small")
    way = "direct" if mount.direct else "cached"
    for operand in (mount.path, mount.heap):
        info = nvheap_json("info", operand)
        assert (info["mount_point"], info["daemon_pid"]) == (str(mount), mount.pid)
        assert (info["mounted"], info["processes"], info["durability"]) == (True, 1, "disk")
        for report in (info, nvheap_json("stat", operand, "object")):
            assert report["mapping"] == way
            assert not report["mapping_reason"] if mount.direct else (
                "nodirect" in report["mapping_reason"])
    packed = nvheap_json("stat", mount, "packed")
    assert packed["mapping"] == "cached"
    assert ("packed" if mount.direct else "nodirect") in packed["mapping_reason"]


def test_awkward_names_are_escaped_and_round_trip(make_mount):
    mount = make_mount()
    names = [b"a b", b"line\nbreak", b"-rf", "日本語".encode(), b"\xff\xfe", b"\033[2J", b"x" * 255]
    for name in names:
        (mount / os.fsdecode(name)).write_bytes(name)
    listed = [bytes.fromhex(item["name_hex"]) if "name_hex" in item else item["name"].encode()
              for item in nvheap_json("ls", mount)]
    assert listed == sorted(names)
    assert [line.split(maxsplit=5)[5] for line in nvheap("ls", mount).stdout.splitlines()] == [
        r"\x1b[2J", "-rf", "a b", r"line\nbreak", "x" * 255, "日本語", r"\xff\xfe"]
    for name in names:
        assert nvheap_json("stat", mount, "--", name)["size"] == len(name)
    assert "255" in nvheap("stat", mount, "x" * 256, status=1).stderr


@pytest.mark.parametrize("command", [["ls"], ["info"], ["stat", "name"], ["seal", "name"]])
def test_what_is_no_heap_is_named_and_left_alone(tmp_path, command):
    (tmp_path / "file").write_text("text")
    (tmp_path / "empty").mkdir()
    before = sorted(tmp_path.rglob("*"))
    for path in (tmp_path / "absent", tmp_path / "file", tmp_path / "empty", tmp_path):
        result = nvheap(command[0], path, *command[1:], status=1)
        assert str(path) in result.stderr and not result.stdout
    assert sorted(tmp_path.rglob("*")) == before


def test_heap_stored_in_a_mount_is_read_as_a_heap(filled, make_mount, tmp_path):
    filled.stop()
    outer = make_mount(tmp_path / "outer.heap")
    run("cp", "-a", filled.heap, outer / "inner")
    assert [item["name"] for item in nvheap_json("ls", outer / "inner")] == ["big", "dir", "link"]


def test_create_makes_zeros_with_space_reserved_that_outlive_the_daemon(mount):
    made = nvheap_json("create", mount / "object", "8M")
    assert made == {"heap": str(mount.heap), "name": "object", "size": 8 << 20}
    mount.crash()
    assert nvheap_json("stat", mount, "object")["disk_bytes"] >= 8 << 20
    with open(mount / "object", "r+b") as file, mmap.mmap(file.fileno(), 0) as data:
        assert data[:] == bytes(8 << 20)


def test_refused_create_names_the_cause_and_leaves_nothing(make_disk, make_mount, tmp_path):
    mount = make_mount(make_disk(64 << 20) / "data.heap")
    (mount / "taken").write_text("mine")
    for path, size, cause in [(mount / "taken", "1M", "File exists"),
                              (mount / "new", "1G", "No space left"),
                              (mount / "new", "4E", "the limit for an object is 1 TiB"),
                              (mount / "new", "99Z", "the limit for an object is 1 TiB"),
                              (mount / "no/new", "1M", "No such file"),
                              (mount / ("x" * 256), "1M", "too long"),
                              (tmp_path / "new", "1M", "not in an nvheap mount")]:
        assert cause in nvheap("create", path, size, status=1).stderr
    assert os.listdir(mount) == ["taken"] and (mount / "taken").read_text() == "mine"
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize("name", ["big", "dir/deep/note"])
def test_seal_makes_an_object_read_only_mounted_or_not(filled, name):
    def assert_sealed(sealed):
        assert nvheap_json("stat", filled, name)["sealed"] == sealed
        assert run("truncate", "-s", "+1", filled / name, status=None).returncode == int(sealed)

    nvheap("seal", filled / name)
    assert_sealed(True)
    nvheap("unseal", filled.heap, name)
    assert_sealed(False)

    filled.stop()
    nvheap("seal", filled.heap, name)
    assert_clean(filled.heap)
    filled.start()
    assert_sealed(True)


def test_seal_refuses_an_open_file_a_directory_and_an_outside_file(filled, tmp_path):
    with open(filled / "big", "r+b"):
        assert "big" in nvheap("seal", filled / "big", status=1).stderr
    assert not nvheap_json("stat", filled, "big")["sealed"]
    assert "dir" in nvheap("seal", filled / "dir", status=1).stderr
    assert "not in an nvheap mount" in nvheap("seal", tmp_path / "file", status=1).stderr
