"""The public headers, as a compiler meets them."""
import re

import pytest

from support import BUILD, ROOT, run

USER_PROGRAM = """
#include <nvheap.h>
#include <nvm_malloc.h>
#include <stdio.h>

int main(int argc, char **argv)
{
    void *base = nvm_initialize(argv[argc - 1], 0);
    void *block = nvm_reserve(8);
    puts(nvh_version());
    printf("%d.%d.%d\\n", NVH_VERSION_MAJOR, NVH_VERSION_MINOR, NVH_VERSION_PATCH);
    return !block || NVM_REL_TO_ABS(base, NVM_ABS_TO_REL(base, block)) != block;
}
"""


@pytest.mark.unsanitized
@pytest.mark.parametrize("compiler, language, standard", [("cc", "c", "c99"),
                                                          ("c++", "c++", "c++11")])
def test_headers_serve_c_and_cpp(compiler, language, standard, tmp_path, heap_path):
    run(compiler, f"-std={standard}", "-Wall", "-Wextra", "-Wpedantic", "-Werror", "-x", language,
        "-", f"-I{ROOT}/include", f"-L{BUILD}/lib", "-lnvheap", "-o", tmp_path / "user",
        input=USER_PROGRAM)
    output = run(tmp_path / "user", heap_path, env={"LD_LIBRARY_PATH": f"{BUILD}/lib"}).stdout
    version = re.search(r"project\(nvheap VERSION (\S+)", (ROOT / "CMakeLists.txt").read_text())[1]
    assert output.split() == [version, version]


@pytest.mark.unsanitized
@pytest.mark.parametrize("compiler, language, standard", [("cc", "c", "c99"),
                                                          ("c++", "c++", "c++11")])
def test_each_header_compiles_alone(compiler, language, standard):
    run(compiler, f"-std={standard}", "-Wall", "-Wextra", "-Wpedantic", "-Werror", "-fsyntax-only",
        f"-I{ROOT}/include", "-x", language, *(ROOT / "include").rglob("*.h"))


def test_no_two_flags_share_a_bit():
    headers = [ROOT / "include/nvheap.h", *(ROOT / "include/nvheap").glob("*.h")]
    text = "".join(header.read_text() for header in headers)
    flags = [int(value, 16) for value in re.findall(r"#define NVH_\w+ (0x\w+)U", text)]
    assert len(set(flags)) == len(flags) > 10
    assert all(flag & (flag - 1) == 0 for flag in flags)
