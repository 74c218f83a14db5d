"""The installed tree, after it has been moved to another prefix."""
import re

import pytest

from support import ROOT, run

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


def find(installed, name):
    [path] = installed.rglob(name)
    return path


def pkg_config(installed, *options):
    search = {"PKG_CONFIG_PATH": str(find(installed, "nvheap.pc").parent)}
    return run("pkg-config", *options, "nvheap", env=search).stdout.split()


def test_tools_and_helpers_run_from_the_prefix(installed, heap_path, tmp_path):
    point = tmp_path / "mnt"
    point.mkdir()
    run(installed / "sbin/mount.nvheap", heap_path, point, "-o", "noatime")
    run(installed / "bin/nvheap", "create", point / "object", "1M")
    run(installed / "bin/nvheap", "umount", point)
    assert "object" in run(installed / "bin/nvheap", "ls", heap_path).stdout
    run(installed / "bin/nvheap-fsck", heap_path)
    run(installed / "sbin/fsck.nvheap", "-a", heap_path)


@pytest.mark.parametrize("linkage", ["shared", "static"])
@pytest.mark.parametrize("compiler", [["cc", "-std=c99", "-xc"], ["c++", "-std=c++11", "-xc++"]],
                         ids=["c", "c++"])
def test_program_builds_with_pkg_config_and_runs(installed, heap_path, tmp_path, compiler, linkage):
    flags = pkg_config(installed, "--cflags", "--libs")
    if linkage == "static":
        flags = pkg_config(installed, "--cflags", "--libs", "--static")
        flags[flags.index("-lnvheap")] = "-l:libnvheap.a"
    run(*compiler, "-Wall", "-Wextra", "-Wpedantic", "-Werror", "-", "-o", tmp_path / "program",
        *flags, input=PROGRAM)
    search = {"LD_LIBRARY_PATH": str(find(installed, "libnvheap.a").parent)}
    version = run(tmp_path / "program", heap_path, env=search).stdout.split()
    assert version == pkg_config(installed, "--modversion")
    assert "made" in run(installed / "bin/nvheap", "ls", heap_path).stdout


def test_libraries_export_just_what_the_headers_declare(installed):
    headers = "".join(path.read_text() for path in (installed / "include").rglob("*.h"))
    code = re.sub(r"/\*.*?\*/", "", headers, flags=re.DOTALL)
    declared = set(re.findall(r"^NVH_API [^(]*\b(nv[hm]_[a-z_]+)\(", code, re.MULTILINE))
    for library, table in (("libnvheap.so", "--dynamic"), ("libnvheap.a", "--extern-only")):
        lines = run("nm", table, "--defined-only", find(installed, library)).stdout
        assert set(re.findall(r"^\w+ [^A] (\w+)", lines, re.MULTILINE)) == declared


def test_every_exported_symbol_has_a_version(installed):
    lines = run("nm", "--dynamic", "--defined-only", find(installed, "libnvheap.so")).stdout
    assert set(re.findall(r"^\w+ [^A] \w+(.*)", lines, re.MULTILINE)) == {"@@NVHEAP_0"}


def test_shared_library_has_a_versioned_soname_and_no_libfuse(installed):
    dynamic = run("readelf", "-d", find(installed, "libnvheap.so")).stdout
    assert "soname: [libnvheap.so.0]" in dynamic
    assert "libpmem.so" in dynamic and "fuse" not in dynamic


def test_readme_example_counts_its_runs(installed, tmp_path):
    [source] = re.findall(r"```c\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    run("cc", "-Wall", "-Werror", "-xc", "-", "-o", tmp_path / "count",
        *pkg_config(installed, "--cflags", "--libs"), input=source)
    search = {"LD_LIBRARY_PATH": str(find(installed, "libnvheap.so").parent)}
    assert [run("./count", cwd=tmp_path, env=search).stdout for _ in range(2)] == [
        "run 1\n", "run 2\n"]
