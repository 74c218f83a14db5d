"""Builds the package with the library compiled in, so libnvheap need not be installed.

There is no pyproject.toml, because with one pip would want to download its own setuptools.
"""
import os
import re
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.sdist import sdist

# The root of the checkout has a link to this file.
HERE = Path(__file__).resolve().parent
os.chdir(HERE)

# A source archive carries its own copy of the C code.
IN_ARCHIVE = "source"
TREE = HERE / IN_ARCHIVE if (HERE / IN_ARCHIVE).is_dir() else HERE.parent
DIRECTORIES = ["include", "heap", "objtable", "lib", "prot", "clc", "tx", "python/native"]
FILES = sorted(path for name in DIRECTORIES for path in (TREE / name).rglob("*.[ch]"))
EXPORTS = TREE / "python/native/exports.map"
[VERSION] = re.findall(r'#define NVH_VERSION "(.*)"', (TREE / "include/nvheap.h").read_text())

NEEDS = """nvheap needs a C compiler, and the headers of Python, libpmem and xxHash. On Debian:
  sudo apt-get install gcc libc6-dev python3-dev libpmem-dev libxxhash-dev"""


class BuildExtension(build_ext):
    """Compiles on all processors, and never reuses what an earlier build left."""

    def build_extension(self, extension: Any) -> None:
        compiler: Any = self.compiler
        with tempfile.TemporaryDirectory() as objects, ThreadPoolExecutor(os.cpu_count()) as pool:
            def compile_source(source: Path) -> Any:
                return compiler.compile(
                    [str(source)], objects, include_dirs=[str(TREE), str(TREE / "include")],
                    macros=[("_GNU_SOURCE", "1"), ("XXH_INLINE_ALL", ""),
                            ("NVHEAP_VERSION", f'"{VERSION}"')],
                    extra_postargs=["-std=gnu11", "-pthread", "-fvisibility=hidden"])[0]
            try:
                compiled = list(pool.map(compile_source, (f for f in FILES if f.suffix == ".c")))
            except Exception as error:
                raise SystemExit(f"{error}\n{NEEDS}") from error
            command: Any = self
            compiler.link_shared_object(
                compiled, command.get_ext_fullpath(extension.name), libraries=["pmem"],
                extra_postargs=["-pthread", f"-Wl,--version-script={EXPORTS}",
                                "-Wl,-z,relro,-z,now,-z,nodelete"])

    def finalize_options(self) -> None:
        super().finalize_options()
        self.force = True


class SourceArchive(sdist):
    def make_release_tree(self, base_dir: str, files: Any) -> None:
        super().make_release_tree(base_dir, files)
        for path in [*FILES, EXPORTS]:
            copy = Path(base_dir, IN_ARCHIVE, path.relative_to(TREE))
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, copy)


setup(
    name="nvheap",
    version=VERSION,
    description="A persistent heap that processes share, and that is also a file system",
    license="MIT",
    license_files=["LICENSE"],
    python_requires=">=3.9",
    extras_require={"numpy": ["numpy>=1.21"]},
    classifiers=["Operating System :: POSIX :: Linux", "Typing :: Typed"],
    packages=["nvheap"],
    package_data={"nvheap": ["py.typed", "*.pyi"]},
    ext_modules=[Extension("nvheap._native", [])],
    cmdclass={"build_ext": BuildExtension, "sdist": SourceArchive},
    script_name="setup.py",
    zip_safe=False,
)
