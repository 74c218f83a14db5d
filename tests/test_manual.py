"""The manual and the completion cover every command, flag, mount option, function and ioctl."""
import re
import shlex
from collections import Counter
from pathlib import Path

import pytest

from support import ROOT, fsck, nvheap, run

pytestmark = pytest.mark.unsanitized

FOR_COMPILERS = r'^(#(if|endif|include|define (\w+_H$|NVH_API))|extern "C"|/\* clang-).*|NVH_API'


@pytest.fixture(scope="module")
def pages(installed):
    """The text of each page, by any of its names, with a paragraph on each line."""
    manual = installed / "share/man"
    texts, targets = {}, {}
    for path in manual.glob("*/*"):
        if alias := re.fullmatch(r"\.so man\d/(.*)\n", path.read_text()):
            targets[path.name] = alias[1]
        else:
            run("mandoc", "-Tlint", "-Wwarning", path)
            overstruck = run("mandoc", "-Tascii", "-Owidth=999", path).stdout
            texts[path.name] = re.sub(".\b", "", overstruck)
    return texts | {name: texts[target] for name, target in targets.items()}


def flags_in(text):
    return set(re.findall(r"(?<![\w'-])--?[A-Za-z][a-z-]*", text))


@pytest.fixture(scope="module")
def commands():
    """The flags of each command in the table of cli/main.c, as its help gives them."""
    names = re.findall(r'^    \{"(\w+)", command_', (ROOT / "cli/main.c").read_text(), re.MULTILINE)
    assert {"mount", "unseal"} <= set(names)
    return {name: flags_in(nvheap(name, "--help").stdout) for name in names}


def mount_options():
    source = (ROOT / "fs/options.c").read_text()
    switches = set(re.findall(r'"(\w+)"', source[:source.index("};")]))
    assert "allow_other" in switches
    return switches | {"durability"}


def words_in(text):
    return re.findall(r"\w+", text)


def test_manual_has_every_command_with_its_flags(pages, commands):
    page = pages["nvheap.1"]
    entries = dict(re.findall(r"(?m)^ {7}nvheap (\w+)(.*\n(?: {8,}.*\n|\n(?= {8}))+)", page))
    assert entries.keys() == commands.keys()
    for name, flags in commands.items():
        assert flags - {"-h", "--help"} <= flags_in(entries[name]), name
        assert flags_in(entries[name].splitlines()[0]) <= flags, name
    assert flags_in(nvheap("--help").stdout) <= flags_in(page)
    assert flags_in(fsck("--help").stdout) <= flags_in(pages["nvheap-fsck.8"])
    assert mount_options() <= set(words_in(pages["mount.nvheap.8"]))


def test_help_has_every_long_flag_that_is_parsed(commands):
    sources = "".join(path.read_text() for path in (ROOT / "cli").rglob("*.c"))
    parsed = {f"--{name}" for name in re.findall(r'\{"([\w-]+)", \w+_argument', sources)}
    assert "--json" in parsed
    assert parsed <= flags_in(fsck("--help").stdout).union(*commands.values())


def test_every_installed_program_has_a_page(installed, pages):
    programs = [*installed.glob("*bin/*"), *installed.rglob("*.service")]
    assert {path.name for path in programs} <= {name[:-2] for name in pages}


def test_manual_has_every_environment_variable(pages):
    sources = [path for name in ("cli", "fs", "heap", "lib", "malloc", "tx")
               for path in (ROOT / name).rglob("*.[ch]")]
    variables = set(re.findall(r'"(NVHEAP_[A-Z_]+)"', "".join(map(Path.read_text, sources))))
    assert "NVHEAP_MALLOC_DIR" in variables
    assert variables <= set(words_in("".join(set(pages.values()))))


def test_every_exported_function_and_ioctl_has_a_page(installed, pages):
    [library] = installed.rglob("libnvheap.so")
    functions = re.findall(r" T (\w+)", run("nm", "-D", library).stdout)
    ioctls = re.findall(r"(\w+) +_IO", (installed / "include/nvheap_ioctl.h").read_text())
    assert "nvh_open" in functions and "NVH_IOC_SYNC" in ioctls
    for name in functions + ioctls:
        assert re.search(rf"^ {{7}}\S.*\b{name}(\(.*[,;]$| _IO)", pages[f"{name}.3"], re.MULTILINE)


def test_pages_lose_no_word_of_the_headers(installed, pages):
    for header in (installed / "include").rglob("*.h"):
        name = str(header.relative_to(installed / "include").with_suffix(".3")).replace("/", "_")
        text = re.sub(FOR_COMPILERS, "", header.read_text(), flags=re.MULTILINE)
        assert not Counter(words_in(text.lower())) - Counter(words_in(pages[name].lower())), name


def complete(installed, *lines):
    """What is offered at the end of each line. Nothing means file names."""
    script = "".join(f"""
        COMP_LINE={shlex.quote(line)} COMP_POINT={len(line)}
        source {installed}/share/bash-completion/completions/{line.split()[0]}
        [[ $(complete -p {line.split()[0]}) =~ -o\\ default.*-F\\ ([^ ]+) ]] || exit
        ${{BASH_REMATCH[1]}} {line.split()[0]}
        echo "${{COMPREPLY[@]}}"
    """ for line in lines)
    result = run("bash", "-c", script, env={"PATH": f"{installed}/bin:/usr/bin"})
    assert result.stderr == ""
    return [set(shlex.split(line)) for line in result.stdout.splitlines()]


def test_completion_offers_every_command_and_flag(installed, commands):
    assert complete(installed, "nvheap ", "nvheap -", "nvheap-fsck -") == [
        commands.keys(), {"--help", "--version"}, flags_in(fsck("--help").stdout)]
    assert complete(installed, *(f"nvheap {name} -" for name in commands)) == [*commands.values()]


def test_completion_follows_what_has_been_typed(installed, make_mount, tmp_path):
    mount = make_mount(path=tmp_path / "a mount")
    offers = {
        "nvheap uns": {"unseal"},
        "nvheap ls heap --j": {"--json"},
        "nvheap ls -- -": set(),
        "nvheap ls ": set(),
        "nvheap-fsck ": set(),
        "nvheap mount -o ro,al": {"ro,allow_other"},
        "nvheap mount -o dur": {"durability="},
        "nvheap mount -o ro,durability=p": {"pmem", "process"},
        "nvheap mount -o durability=disk,sp": {"disk,sparse"},
        f"nvheap umount {tmp_path}/": {str(mount)},
    }
    assert dict(zip(offers, complete(installed, *offers))) == offers
    [options] = complete(installed, "nvheap mount -o ")
    defaults = {"rw", "direct", "nosparse", "nosuid", "nodev", "exec"}
    assert mount_options() - defaults <= {option.rstrip("=") for option in options}
