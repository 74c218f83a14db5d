"""The Python package as pip installs it, with no network and no libnvheap."""
import re
import shutil
import sys

import pytest

from support import ROOT, assert_clean, run

pytestmark = pytest.mark.unsanitized


@pytest.mark.timeout(400)
def test_pip_installs_the_source_archive_and_the_example_runs(tmp_path, heap_path):
    checkout, environment = tmp_path / "checkout", tmp_path / "environment"
    shutil.copytree(ROOT, checkout, symlinks=True,
                    ignore=shutil.ignore_patterns(".*", "build*", "tests", "*.egg-info"))
    run(sys.executable, "setup.py", "--quiet", "sdist", "--dist-dir", tmp_path, cwd=checkout)
    shutil.rmtree(checkout)

    # The system's packages give it pip, setuptools, wheel and NumPy. Optimising would take long.
    run(sys.executable, "-m", "venv", "--without-pip", "--system-site-packages", environment)
    python = environment / "bin/python"
    [archive] = tmp_path.glob("nvheap-*.tar.gz")
    run(python, "-m", "pip", "install", "--use-pep517", "--no-build-isolation", "--no-index",
        "--no-cache-dir", "--no-compile", archive, env={"CFLAGS": "-O0 -g0 -pipe"}, timeout=380)

    [module] = environment.glob("lib/*/site-packages/nvheap/_native.*.so")
    sources = {path.name for path in (ROOT / "python/nvheap").glob("*.*py*")} | {"py.typed"}
    assert sources <= {path.name for path in module.parent.iterdir()}
    [information] = module.parent.parent.glob("nvheap-*.dist-info")
    assert [path.read_text() for path in information.rglob("LICENSE")] == [
        (ROOT / "LICENSE").read_text()]
    assert "libnvheap" not in run("readelf", "-d", module).stdout
    assert re.findall(r" T (\w+)", run("nm", "-D", module).stdout) == ["PyInit__native"]

    for rounds in 3, 5:
        output = run(python, ROOT / "examples/dice.py", heap_path, rounds, cwd=tmp_path).stdout
        assert output == f"{rounds}000 rolls, most often 7\n"
    assert_clean(heap_path)
