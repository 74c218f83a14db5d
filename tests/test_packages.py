"""What a user gets from a git URL: an installation from source, and the Debian packages. Both come
from one build, which is gone before they are used in a sandbox."""
import fcntl
import os
import re
import shutil

import pytest

from support import ROOT, run
from support.sandbox import Sandbox

pytestmark = [pytest.mark.unsanitized, pytest.mark.timeout(900)]

PROJECT = """
cmake_minimum_required(VERSION 3.18)
project(user C)
find_package(nvheap 99 QUIET)
if(nvheap_FOUND)
    message(FATAL_ERROR "any version will do")
endif()
find_package(nvheap 0.1 REQUIRED)
add_executable(shared counter.c)
target_link_libraries(shared PRIVATE nvheap::nvheap)
add_executable(static counter.c)
target_link_libraries(static PRIVATE nvheap::static)
"""

MAIN_JOB = """
mkdir mnt
mount -t nvheap data.heap mnt
nvheap create mnt/matrix 1M
cp counter.c mnt
umount mnt
nvheap mount data.heap mnt
cmp counter.c mnt/counter.c
nvheap umount mnt
fsck -t nvheap $PWD/data.heap >&2
LD_PRELOAD=libnvheap-malloc.so grep -q libnvheap-malloc.so /proc/self/maps

cc counter.c -o counter $(pkg-config --cflags --libs nvheap)
cmake -S . -B build -G Ninja >&2
cmake --build build >&2
for program in ./counter build/shared build/static; do
    $program data.heap
    ldd $program | grep -c libnvheap.so.0 || true
done
"""


def build_from_git(place):
    """The repository has the working tree as it is now, committed or not."""
    git = ["git", "--git-dir", place / "origin", "--work-tree", ROOT,
           "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "core.compression=0"]
    run("git", "init", "--bare", place / "origin")
    run(*git, "add", "--all", cwd=ROOT)
    run(*git, "commit", "--no-verify", "--no-gpg-sign", "--message", "Test")
    source, build = place / "source", place / "source/build/release"
    run("git", "clone", f"file://{place}/origin", source)

    (place / "configured").write_text(run("cmake", "-S", source, "-B", build, "-G", "Ninja").stdout)
    shutil.copy(build / "compile_commands.json", place)
    # The other tests run optimised code. This build is about the files, and is twice as quick so.
    run("cmake", build, "-DCMAKE_C_FLAGS_RELWITHDEBINFO=-DNDEBUG -pipe")
    run("cmake", "--build", build, timeout=800)
    run("cmake", "--install", build, env={"DESTDIR": str(place / "installed")})
    for package in run(source / "scripts/package", build, timeout=800).stdout.splitlines():
        shutil.copy(package, place)
    shutil.rmtree(source)
    shutil.rmtree(place / "origin")


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """Parallel workers share it."""
    base = tmp_path_factory.getbasetemp()
    place = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "built"
    with open(place.with_suffix(".lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not place.exists():
            place.mkdir()
            build_from_git(place)
    return place


@pytest.fixture
def machine(tmp_path):
    shutil.copy(ROOT / "examples/counter.c", tmp_path)
    (tmp_path / "CMakeLists.txt").write_text(PROJECT)
    with Sandbox(tmp_path) as sandbox:
        yield sandbox


def assert_main_job_and_example_work(machine):
    assert re.findall(r"\d+", machine.shell(MAIN_JOB)) == ["1", "1", "2", "1", "3", "0"]


def test_plain_build_is_optimised_and_asks_for_no_test_dependency(built):
    assert re.findall(r"Checking for module '([a-z0-9]+)", (built / "configured").read_text()) == [
        "libpmem", "fuse3", "libxxhash"]
    commands = re.findall(r'"command": (.*)', (built / "compile_commands.json").read_text())
    assert commands and all(" -O2 " in line and "-Werror" not in line for line in commands)
    assert not [line for line in commands if re.search("/source/(tests|bench)/", line)]


def test_installation_from_source_works(built, machine):
    shutil.copytree(built / "installed", machine.shared / "installed", symlinks=True)
    [link] = re.findall("sudo (ln .*)", (ROOT / "docs/install.md").read_text())
    machine.shell(f"cp -a installed/usr/local /usr && ldconfig && {link}")
    assert_main_job_and_example_work(machine)


def test_packages_install_work_and_leave_nothing_when_purged(built, machine):
    names = [shutil.copy(path, machine.shared) and path.name.split("_")[0]
             for path in built.glob("*.deb")]
    # A container may be set up to leave out manuals, and indexing them takes long.
    machine.shell("rm -rf /etc/dpkg/dpkg.cfg.d /var/lib/man-db/auto-update")
    machine.shell("dpkg --install *.deb")
    assert "libnvheap.so.0" in machine.shell("ldconfig -p")
    assert machine.shell("pkg-config --cflags --libs nvheap").split() == ["-lnvheap"]
    copyrights = machine.run("cat", *(f"/usr/share/doc/{name}/copyright" for name in names)).stdout
    assert copyrights == (ROOT / "LICENSE").read_text() * len(names)
    assert machine.shell(f"dpkg --verify {' '.join(names)}") == ""
    assert_main_job_and_example_work(machine)

    files = [path for path in machine.shell(f"dpkg --listfiles {' '.join(names)}").split()
             if re.search("nvh|nvm_", path, re.IGNORECASE)]
    machine.run("dpkg", "--purge", *names)
    assert files and machine.run("ls", "-d", *files, status=2).stdout == ""
    assert "libnvheap" not in machine.shell("ldconfig -p")


def test_packages_hold_all_that_is_installed(built):
    def name_of(path):
        return os.path.basename(path).removesuffix(".gz")

    listings = "".join(run("dpkg-deb", "--contents", path).stdout for path in built.glob("*.deb"))
    rows = [line.split() for line in listings.splitlines()]
    assert {row[1] for row in rows} == {"root/root"}
    packaged = {name_of(row[5]) for row in rows if row[0][0] != "d"}
    installed = {path.name for path in (built / "installed").rglob("*") if not path.is_dir()}
    assert packaged ^ installed == {"LICENSE", "copyright", "changelog"}


def test_packages_depend_on_what_they_need(built):
    def needs(name):
        [path] = built.glob(f"{name}_*.deb")
        field = run("dpkg-deb", "--field", path, "Depends").stdout
        return {re.sub(r"-\d+$", "", item.split()[0]) for item in field.split(",")}

    assert needs("nvheap") == {"libc6", "libfuse3", "libpmem1", "fuse3"}
    assert needs("libnvheap0") == {"libc6", "libpmem1"}
    assert needs("libnvheap-malloc") == {"libc6"}
    assert needs("libnvheap-dev") == {"libnvheap0", "libpmem-dev", "libc6-dev"}
