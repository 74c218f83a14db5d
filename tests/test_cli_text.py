"""Sizes, terminal escapes and JSON, each against an outside judge."""
import json
import random
import unicodedata

from support import program, run


def convert(helper, texts):
    return run(program("cli_text"), helper, *texts).stdout


def awkward_texts():
    """Every byte, the edges of UTF-8, and seeded mixtures of them."""
    pieces = [bytes([byte]) for byte in range(1, 256)]
    pieces += [text.encode() for text in "\x80\x9bé\u07ff\u0800日\u2028\u202e\ufffd😀\U0010ffff"] * 8
    pieces += [b"\xc0\xaf", b"\xe0\x80\xaf", b"\xed\xa0\x80", b"\xf4\x90\x80\x80", b"\xe6\x97"] * 8
    generator = random.Random(1)
    return pieces + [b"".join(generator.choices(pieces, k=4)) for _ in range(3000)]


def test_sizes_are_read_as_truncate_reads_them(tmp_path):
    texts = ["0", "1", "010", "4096", "K", "3k", "3K", "3KiB", "3KB", "3kB", "2M", "2MB", "2m",
             "1G", "1GiB", "5GB", "1T", "1TB", "", "1.5G", "1 G", "1Gb", "1Gi", "1B", "0x10", "ten",
             "1KBB", "8E", "1Z", "0Y", "9223372036854775808", "99999999999999999999999"]
    for text, ours in zip(texts, convert("parse", texts).split(), strict=True):
        if run("truncate", "-s", text, tmp_path / "file", status=None).returncode:
            assert ours in ("EINVAL", "ERANGE"), text
        else:
            assert int(ours) == (tmp_path / "file").stat().st_size, text


def test_relative_sizes_are_invalid_and_overflow_is_told_apart():
    assert convert("parse", ["-1", "+1", "%4K", "7E", "8E"]).split() == [
        "EINVAL", "EINVAL", "EINVAL", str(7 << 60), "ERANGE"]


def test_sizes_are_printed_in_the_nearest_unit():
    expected = {0: "0 B", 1023: "1023 B", 1024: "1 KiB", 1536: "1.5 KiB", 2 ** 20 - 1: "1 MiB",
                48 << 20: "48 MiB", 2 ** 40: "1 TiB", 2 ** 64 - 1: "16 EiB"}
    assert convert("format", expected).splitlines() == list(expected.values())


def test_json_is_valid_and_gives_back_any_bytes():
    texts = awkward_texts()
    for text, item in zip(texts, json.loads(convert("json", texts).encode()), strict=True):
        if text.decode(errors="replace").encode() == text:
            assert item == {"text": text.decode()}
        else:
            assert bytes.fromhex(item["text_hex"]) == text
            assert "\ufffd".encode() in item["text"].encode()


def test_escaped_text_is_harmless_and_gives_back_any_bytes():
    texts = awkward_texts()
    for text, line in zip(texts, convert("quote", texts).splitlines(), strict=True):
        assert not {unicodedata.category(letter) for letter in line} & {"Cc", "Cs", "Zl", "Zp"}
        assert "\u202e" not in line
        assert line.encode()[1:-1].decode("unicode_escape").encode("latin-1") == text


def test_ordinary_text_in_any_script_is_not_escaped():
    assert convert("quote", ["naïve 日本語 😀"]) == '"naïve 日本語 😀"\n'
