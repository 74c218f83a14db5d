"""A short, seeded run of each fuzzer under AddressSanitizer and UBSan."""
import fcntl
import random
import re

import pytest

from support import BUILD, ROOT, run

pytestmark = [pytest.mark.unsanitized, pytest.mark.timeout(600)]
FUZZ_BUILD = BUILD.parent / "fuzz"


@pytest.fixture(scope="module")
def fuzzers():
    FUZZ_BUILD.mkdir(exist_ok=True)
    with open(FUZZ_BUILD / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        run("cmake", "-S", ROOT, "-B", FUZZ_BUILD, "-G", "Ninja", "-DCMAKE_C_COMPILER=clang",
            "-DNVHEAP_TESTS=ON", "-DNVHEAP_SANITIZE=fuzzer-no-link,address,undefined")
        run("cmake", "--build", FUZZ_BUILD, "--target", "fuzzers", timeout=500)
    return FUZZ_BUILD / "tests"


# The least coverage is what only inputs that get past the checksums can reach.
@pytest.mark.parametrize("name, runs, coverage", [
    ("open", 100, 2000), ("log", 100, 2000), ("fsck", 100, 3000), ("ioctl", 20_000, 30)])
def test_fuzzer_finds_no_crash_hang_or_runaway_memory(fuzzers, in_memory, name, runs, coverage):
    corpus = in_memory / "corpus"
    corpus.mkdir()
    for seed in range(40):
        (corpus / str(seed)).write_bytes(random.Random(seed).randbytes(9 + seed * 4))
    result = run(fuzzers / f"fuzz_{name}", "-seed=1", f"-runs={runs}", "-max_len=400",
                 "-timeout=100", "-malloc_limit_mb=128", f"-artifact_prefix={FUZZ_BUILD}/", corpus,
                 env={"TMPDIR": str(in_memory), "NVHEAP_DURABILITY": "process"})
    assert int(re.search(r"DONE\s+cov: (\d+)", result.stderr).group(1)) >= coverage
