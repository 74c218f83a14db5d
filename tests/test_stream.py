"""nvheap export and import. The frames here are read and made as docs/format.md says."""
import collections
import contextlib
import ctypes
import json
import lzma
import os
import random
import signal
import struct
import subprocess

import pytest

from snapshot_rig import partial
from support import NVHEAP, PATIENCE, ROOT, fsck, nvheap, run, terminal, wait_until
from support.clients import KIB, MIB
from support.fixture import Library, describe_blocks, describe_files
from support.processes import child_of

SUPERBLOCK, FILE, DATA, ZEROS, REMOVE, END = range(1, 7)
HEADER = b"NVHSTRM\n" + struct.pack("<II", 1, 0)
TIME = bytes(16)
Frame = collections.namedtuple("Frame", "type target size payload", defaults=[0, 0, b""])

xxh3 = ctypes.CDLL("libxxhash.so.0").XXH3_64bits_withSeed
xxh3.argtypes, xxh3.restype = [ctypes.c_char_p, ctypes.c_size_t, ctypes.c_uint64], ctypes.c_uint64


def encode(frames):
    """The header and each frame, as bytes."""
    pieces, checksum = [HEADER], xxh3(HEADER, len(HEADER), 0)
    for kind, target, size, payload in frames:
        fields = struct.pack("<IIQQ", kind, len(payload), target, size)
        checksum = xxh3(fields, len(fields), checksum)
        if payload:
            checksum = xxh3(payload, len(payload), checksum)
        pieces.append(struct.pack("<Q", checksum) + fields + payload)
    return pieces


def decode(stream):
    frames, offset = [], len(HEADER)
    while offset < len(stream):
        kind, length, target, size = struct.unpack_from("<IIQQ", stream, offset + 8)
        offset += 32 + length
        frames.append(Frame(kind, target, size, stream[offset - length:offset]))
    assert b"".join(encode(frames)) == stream
    return frames


def export(heap):
    return subprocess.run([NVHEAP, "export", heap], stdout=subprocess.PIPE, check=True,
                          timeout=PATIENCE).stdout


def import_(stream, heap):
    return subprocess.run([NVHEAP, "import", heap], input=stream, stderr=subprocess.PIPE,
                          timeout=PATIENCE)


def refusal(stream, directory):
    """Asserts that an import fails and leaves nothing, and returns what it said."""
    result = import_(stream, directory / "heap")
    assert result.returncode == 1 and os.listdir(directory) == []
    return result.stderr.decode()


@pytest.fixture(scope="module")
def stream():
    """The export of fixtures/format-1.tar.xz by the first release, compressed by xz."""
    return lzma.decompress((ROOT / "tests/fixtures/stream-1.xz").read_bytes())


@pytest.mark.unsanitized
@pytest.mark.parametrize("source", ["old stream", "old heap"])
def test_stream_gives_every_file_and_anonymous_block(stream, in_memory, make_mount, source):
    """The heap was left by a power cut, with its last changes in the log alone."""
    run("tar", "-C", in_memory, "-xf", ROOT / "tests/fixtures/format-1.tar.xz")
    manifest = json.loads((in_memory / "manifest.json").read_text())
    if source == "old heap":
        stream = export(in_memory / "heap")
    assert decode(stream)[-1] == Frame(END)
    assert import_(stream, in_memory / "copy").returncode == 0
    fsck("-n", "--data", in_memory / "copy")
    mount = make_mount(heap=in_memory / "copy", options=["ro"])
    assert describe_files(mount) == manifest["files"]
    mount.stop()
    assert describe_blocks(in_memory / "copy") == manifest["blocks"]


@pytest.mark.unsanitized
def test_stream_leaves_out_holes_and_freed_blocks(stream, in_memory):
    heap = in_memory / "heap"
    assert import_(stream, heap).returncode == 0
    before = len(export(heap))
    with contextlib.closing(Library(heap)) as library:
        library.pointer("create", b"zeros", ctypes.c_size_t(20 * MIB), 0)
        block = library.pointer("reserve", ctypes.c_size_t(MIB))
        ctypes.memmove(block, b"discarded " * (MIB // 10), MIB // 10 * 10)
        library.call("activate", block, None, None, None, None)
        assert b"discarded" in export(heap)
        library.call("free", block, None, None, None, None)
        assert ctypes.string_at(block, 9) == b"discarded"
        after = export(heap)
    assert b"discarded" not in after and len(after) < before + 64 * KIB


@pytest.mark.unsanitized
def test_cut_stream_leaves_nothing(stream, in_memory):
    pieces = encode(decode(stream))
    cuts = [0, 9, len(HEADER), len(HEADER) + 40, len(stream) - 32, len(stream) - 1,
            sum(map(len, pieces[:4])), *random.Random(1).sample(range(len(stream)), 5)]
    for cut in cuts:
        assert f"cut short: it ends after {cut} bytes" in refusal(stream[:cut], in_memory)
    assert "after its end" in refusal(stream + b"\0", in_memory)


@pytest.mark.unsanitized
def test_any_flipped_bit_leaves_nothing(stream, in_memory):
    chance = random.Random(2)
    places = [*range(0, len(HEADER) + 48, 4), 100, 150, len(stream) - 1,
              *chance.sample(range(len(stream)), 6)]
    for place in places:
        flipped = bytearray(stream)
        flipped[place] ^= 1 << chance.randrange(8)
        message = refusal(flipped, in_memory)
        assert ("not a stream" if place < 8 else "version" if place < 12 else "checksum") in message


@pytest.mark.unsanitized
def test_lost_repeated_and_moved_frames_are_noticed(stream, in_memory):
    pieces = encode(decode(stream))
    for middle in ([pieces[4]], [pieces[3], *pieces[3:5]], [pieces[4], pieces[3]]):
        assert "checksum" in refusal(b"".join(pieces[:3] + middle + pieces[5:]), in_memory)


CHUNKS = Frame(FILE, 0, 4 * MIB, TIME)
IMPOSSIBLE = {
    "no chunk file": [],
    "data with no file": [Frame(DATA, payload=b"x")],
    "data past the end": [CHUNKS, Frame(DATA, 4 * MIB - 1, payload=b"xx")],
    "an offset that wraps": [CHUNKS, Frame(ZEROS, 2 ** 64 - 1, 2)],
    "a size that wraps": [CHUNKS, Frame(ZEROS, 2, 2 ** 64 - 1)],
    "data after a removal": [Frame(FILE, 1, 9, TIME), Frame(REMOVE, 1), Frame(DATA, payload=b"x")],
    "removing the chunk file": [CHUNKS, Frame(REMOVE, 0)],
    "part of a chunk": [Frame(FILE, 0, 100, TIME)],
    "too many chunks": [Frame(FILE, 0, 2 ** 43, TIME)],
    "a negative size": [Frame(FILE, 1, 2 ** 63, TIME)],
    "a path for a time": [Frame(FILE, 1, 1, b"../outside")],
    "a time that means now": [Frame(FILE, 1, 1, struct.pack("<qQ", 0, 2 ** 30 - 1))],
    "a frame that is too long": [CHUNKS, Frame(DATA, payload=bytes(MIB + 1))],
    "an unknown type": [CHUNKS, Frame(7)],
}


def test_impossible_frames_with_sound_checksums_are_refused(stream, in_memory):
    superblock = decode(stream)[0]
    streams = {name: [superblock, *frames] for name, frames in IMPOSSIBLE.items()}
    streams["no superblock"] = [CHUNKS]
    streams["two superblocks"] = [superblock, superblock, CHUNKS]
    streams["a bad superblock"] = [Frame(SUPERBLOCK, payload=bytes(64)), CHUNKS]
    for name, frames in streams.items():
        assert "is damaged" in refusal(b"".join(encode([*frames, Frame(END)])), in_memory), name


@pytest.mark.unsanitized
@pytest.mark.parametrize("victim, number", [("command", signal.SIGKILL), ("command", signal.SIGINT),
                                            ("child", signal.SIGKILL), ("both", signal.SIGTERM)])
def test_killed_import_leaves_nothing(stream, in_memory, victim, number):
    heap = in_memory / "heap"
    with subprocess.Popen([NVHEAP, "import", heap], stdin=subprocess.PIPE) as command:
        command.stdin.write(stream[:-32])
        command.stdin.flush()
        wait_until((partial(heap) / "chunks").exists)
        assert "not a heap yet" in nvheap("ls", partial(heap), status=1).stderr
        child = child_of(command)
        if victim == "both":  # as a service manager does; neither may see the other go first
            os.kill(command.pid, signal.SIGSTOP)
        if victim != "command":
            os.kill(child, number)
        if victim != "child":
            os.kill(command.pid, number)
            os.kill(command.pid, signal.SIGCONT)
        assert command.wait(PATIENCE) == (1 if victim == "child" else -number)
        wait_until(lambda: os.listdir(in_memory) == [], "the partial heap to go")


def test_streams_keep_off_terminals_and_report_a_full_disk(stream, in_memory):
    heap = in_memory / "heap"
    assert import_(stream, heap).returncode == 0
    assert b"exists already" in import_(stream, heap).stderr
    with terminal() as (fd, shown):
        assert "terminal" in nvheap("export", heap, stdout=fd, status=2).stderr
        assert "terminal" in nvheap("import", in_memory / "new", stdin=fd, status=2).stderr
        assert shown() == b""
    with open("/dev/full", "wb") as full:
        assert "No space left" in nvheap("export", heap, stdout=full, status=1).stderr
