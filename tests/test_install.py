"""The installed tree, after it has been moved to another prefix."""
import os
import re

import pytest

from support import BUILD, ROOT, run

pytestmark = pytest.mark.unsanitized

# It defines names that the library has inside it too.
PROGRAM = r"""
#include <nvheap.h>
#include <nvheap_ioctl.h>
#include <nvm_malloc.h>
#include <stdio.h>
#ifdef __cplusplus
extern "C" {
#endif
int heap_open = 1, checksum = 2, error_message = 3;
#ifdef __cplusplus
}
#endif
int main(int argc, char **argv)
{
    nvh_heap *heap;
    void *data;
    if (argc != 2 || nvh_open(argv[1], NVH_CREATE, &heap) || nvh_create(heap, "made", 99, 0, &data))
        return puts(nvh_errmsg()), 1;
    puts(nvh_version());
    return nvh_close(heap) || nvm_abs(NULL);
}
"""


@pytest.fixture
def prefix(tmp_path):
    run("cmake", "--install", BUILD, "--prefix", tmp_path / "first")
    return (tmp_path / "first").rename(tmp_path / "moved")


def find(prefix, name):
    [path] = prefix.rglob(name)
    return path


def pkg_config(prefix, *options):
    search = {"PKG_CONFIG_PATH": str(find(prefix, "nvheap.pc").parent)}
    return run("pkg-config", *options, "nvheap", env=search).stdout.split()


def test_tools_and_helpers_run_from_the_prefix(prefix, heap_path, tmp_path):
    point = tmp_path / "mnt"
    point.mkdir()
    run(prefix / "sbin/mount.nvheap", heap_path, point, "-o", "noatime")
    run(prefix / "bin/nvheap", "create", point / "object", "1M")
    run(prefix / "bin/nvheap", "umount", point)
    assert "object" in run(prefix / "bin/nvheap", "ls", heap_path).stdout
    run(prefix / "bin/nvheap-fsck", heap_path)
    run(prefix / "sbin/fsck.nvheap", "-a", heap_path)


@pytest.mark.parametrize("linkage", ["shared", "static"])
@pytest.mark.parametrize("compiler", [["cc", "-std=c99", "-xc"], ["c++", "-std=c++11", "-xc++"]],
                         ids=["c", "c++"])
def test_program_builds_with_pkg_config_and_runs(prefix, heap_path, tmp_path, compiler, linkage):
    flags = pkg_config(prefix, "--cflags", "--libs", *(["--static"] if linkage == "static" else []))
    if linkage == "static":
        for path in list(prefix.rglob("libnvheap.so*")):
            path.unlink()
    run(*compiler, "-Wall", "-Wextra", "-Wpedantic", "-Werror", "-", "-o", tmp_path / "program",
        *flags, input=PROGRAM)
    search = {"LD_LIBRARY_PATH": str(find(prefix, "libnvheap.a").parent)}
    version = run(tmp_path / "program", heap_path, env=search).stdout.split()
    assert version == pkg_config(prefix, "--modversion")
    assert "made" in run(prefix / "bin/nvheap", "ls", heap_path).stdout


def test_libraries_export_just_what_the_headers_declare(prefix):
    headers = "".join(path.read_text() for path in (prefix / "include").rglob("*.h"))
    code = re.sub(r"/\*.*?\*/", "", headers, flags=re.DOTALL)
    declared = set(re.findall(r"^NVH_API [^(]*\b(nv[hm]_[a-z_]+)\(", code, re.MULTILINE))
    for library, table in (("libnvheap.so", "--dynamic"), ("libnvheap.a", "--extern-only")):
        lines = run("nm", table, "--defined-only", find(prefix, library)).stdout
        assert set(re.findall(r"^\w+ [^A] (\w+)", lines, re.MULTILINE)) == declared


def test_shared_library_has_a_versioned_soname_and_no_libfuse(prefix):
    dynamic = run("readelf", "-d", find(prefix, "libnvheap.so")).stdout
    assert "soname: [libnvheap.so.0]" in dynamic
    assert "libpmem.so" in dynamic and "fuse" not in dynamic


def test_plain_configuration_is_optimised_and_asks_for_no_test_dependency(tmp_path):
    output = run("cmake", "-S", ROOT, "-B", tmp_path).stdout
    assert re.findall(r"Checking for module '([a-z0-9]+)", output) == [
        "libpmem", "fuse3", "libxxhash"]
    commands = re.findall(r'"command": (.*)', (tmp_path / "compile_commands.json").read_text())
    assert commands and all(" -O2 " in line and "-Werror" not in line for line in commands)
    assert not {"tests", "bench"} & set(os.listdir(tmp_path))


def test_readme_example_counts_its_runs(prefix, tmp_path):
    [source] = re.findall(r"```c\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    run("cc", "-Wall", "-Werror", "-xc", "-", "-o", tmp_path / "count",
        *pkg_config(prefix, "--cflags", "--libs"), input=source)
    search = {"LD_LIBRARY_PATH": str(find(prefix, "libnvheap.so").parent)}
    assert [run("./count", cwd=tmp_path, env=search).stdout for _ in range(2)] == [
        "run 1\n", "run 2\n"]
