"""Runs the code samples of the README and the docs. docs/testing.md says how to write one."""
import itertools
import os
import re
import sys
import textwrap
from collections import namedtuple

import pytest

from support import BUILD, ROOT, run

pytestmark = pytest.mark.unsanitized

Sample = namedtuple("Sample", "line language given code")

FENCE = re.compile(r"""(?:<!--\ (?P<mark>given|not\ run):\s(?P<note>(?:(?!-->).)+)-->\n+)?
                       ^(?P<indent>\ *)```(?P<language>\w*)\n(?P<code>.*?)^(?P=indent)```$""",
                   re.MULTILINE | re.DOTALL | re.VERBOSE)
NOT_CODE = {"text", "cmake", "ini", "json"}

# A sample may leave its results unchecked for brevity, so every call of these is checked here.
CALLS = ["ioctl", *(name for header in (ROOT / "include").rglob("*.h")
                    for name in re.findall(r"^NVH_API int (\w+)\(", header.read_text(), re.M))]
HEADERS = "err errno fcntl nvheap nvheap_ioctl stdio stdlib string sys/mman unistd".split()
FRAME = "".join(f"#include <{name}.h>\n" for name in HEADERS) + """
static int checked(int result, const char *call, int line)
{
    if (result < 0)
        errx(1, "line %d: %s gave %d: %s", line, call, result, nvh_errmsg());
    return result;
}
""" + "".join(f'#define {name}(...) checked({name}(__VA_ARGS__), "{name}", __LINE__)\n'
              for name in CALLS)


def samples_of(text):
    samples = []
    for match in FENCE.finditer(text):
        line = text.count("\n", 0, match.start("code")) + 1
        language = match["language"]
        assert language in {*RUNNERS, *NOT_CODE}, f"line {line}: unknown language {language!r}"
        if language in RUNNERS and match["mark"] != "not run":
            samples.append(Sample(line, language, textwrap.dedent(match["note"] or "").strip(),
                                  textwrap.dedent(match["code"])))
    rest = FENCE.sub("", text)
    assert not re.search(r"^ *(```|<!-- (given|not run))", rest, re.M), "a stray fence or mark"
    return samples


def joined(samples):
    return "".join(f"{sample.given}\n{sample.code}" for sample in samples)


def run_shell(samples, **options):
    run("bash", "-exo", "pipefail", "-c", joined(samples), input="", **options)


def run_python(samples, **options):
    script = options["cwd"] / "sample.py"
    script.write_text(joined(samples))
    run(sys.executable, "-W", "error", script, **options)


def split_c(code, line):
    """What goes up to the end of the last function, and the statements after it."""
    end = max((match.end() for match in re.finditer(r"^\}\n", code + "\n", re.M)
               if re.search(r"^\{\n", code[:match.end()], re.M)), default=0)
    after = line + code.count("\n", 0, end)
    return f"#line {line}\n{code[:end]}\n", f"#line {after}\n{code[end:]}\n"


def c_program(sample):
    if re.search(r"^int main\(", sample.code, re.M):
        return f"{sample.given}\n#line {sample.line}\n{sample.code}"
    outside, inside = zip(split_c(sample.given, 1), split_c(sample.code, sample.line))
    return f"""{FRAME}{"".join(outside)}
        int main(void)
        {{
            nvh_heap *heap;
            int err = nvh_open("data.heap", NVH_CREATE, &heap);
            {{\n{"".join(inside)}}}
            return err || nvh_close(heap);
        }}"""


def run_c(samples, **options):
    for sample in samples:
        (options["cwd"] / "sample.c").write_text(c_program(sample))
        run("sh", "-ec", "cc -Wall -Werror sample.c -o sample $(pkg-config --cflags --libs nvheap)"
            "; ./sample", **options)


RUNNERS = {"sh": run_shell, "c": run_c, "python": run_python}


def run_page(text, directory, environment):
    for language, samples in itertools.groupby(samples_of(text), lambda sample: sample.language):
        RUNNERS[language](list(samples), cwd=directory, env=environment)


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """The environment of a user who has installed the build."""
    prefix = tmp_path_factory.mktemp("prefix")
    run("cmake", "--install", BUILD, "--prefix", prefix)
    (prefix / "bin/sudo").write_text('#!/bin/sh\nexec env "$@"\n')
    (prefix / "bin/sudo").chmod(0o755)
    (prefix / "bin/python3").symlink_to(sys.executable)
    [description] = prefix.rglob("nvheap.pc")
    return {"PATH": f"{prefix}/bin:{prefix}/sbin:{os.environ['PATH']}", "CHECKOUT": str(ROOT),
            "PKG_CONFIG_PATH": str(description.parent), "PYTHONPATH": str(BUILD / "python"),
            "LD_LIBRARY_PATH": str(description.parent.parent)}


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))],
                         ids=lambda page: page.stem)
def test_samples_run(page, tmp_path, environment):
    run_page(page.read_text(), tmp_path, environment)


@pytest.mark.parametrize("text,complaint", [
    ("```sh\nfalse | true\ntrue\n```", "exited with 1"),
    ("- item\n  ```python\n  assert False\n  ```", "AssertionError"),
    ('\n```c\nnvh_remove(heap, "absent");\n```', "line 3: nvh_remove gave -2"),
    ("```\nfalse\n```", "unknown language"),
    ("<!-- not run: misplaced -->\nText\n```sh\ntrue\n```", "a stray fence or mark")],
    ids=["sh", "python", "c", "no language", "stray mark"])
def test_a_wrong_sample_is_noticed(text, complaint, tmp_path, environment):
    with pytest.raises(AssertionError, match=complaint):
        run_page(text, tmp_path, environment)
