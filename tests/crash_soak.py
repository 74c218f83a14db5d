"""The simulated power cuts at length, for scripts/soak.

    crash_soak.py images COUNT SEED   shares so many images among all workloads and modes
    crash_soak.py omissions           leaves out each sync and fence in turn; each must be missed
"""
import os
import re
import sys
from concurrent.futures import ThreadPoolExecutor

from support import BUILD, program, run, scratch_directory

EVERY_MODE = ["commit", "checkpoint chunks", "checkpoint anchor", "persist", "persist file",
              "publish"]
OMISSIONS = (
    [("crash", "disk", site) for site in EVERY_MODE + [
        "create marker", "create file", "create names", "create parent", "open directory",
        "checkpoint file", "checkpoint directory", "file", "file directory", "recovery log",
        "recovery file", "recovery directory", "recovery chunks", "everything"]]
    + [("crash", "disk", f"commit@{operation}") for operation in
       ["create", "remove", "activate", "free", "write", "map-direct", "kill-in-commit"]]
    + [("crash", "pmem", site) for site in EVERY_MODE + ["zero", "abandoned record"]]
    + [("crash", "process", "everything")]
    + [("crash_transactions", mode, "spill") for mode in ["disk", "pmem"]])

SHARE = 2500  # images in one run


def crash(workload, *arguments, **options):
    with scratch_directory("/dev/shm") as place:
        return run(program(workload), place, *arguments, timeout=3600, **options)


def in_parallel(function, jobs):
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(function, jobs))


def run_images(count, seed):
    """The general workload gets every other turn."""
    others = sorted(path.name for path in (BUILD / "tests").glob("crash_*") if path.is_file())
    turns = [(workload, mode) for other in others for workload in ["crash", other]
             for mode in ["disk", "pmem"]]
    share = min(SHARE, -(-count // len(turns)))
    jobs = [(*turns[turn % len(turns)], seed * 100_000 + turn * 100, share)
            for turn in range(-(-count // share))]

    def one(job):
        output = crash(*job).stdout
        print(*job[:3], output, end="", flush=True)
        return [int(number) for number in re.findall(r"\d+", output)]

    images, in_recovery, workloads = map(sum, zip(*in_parallel(one, jobs)))
    print(f"{images} images, {in_recovery} of them in recovery, from {workloads} workloads")


def run_omissions():
    def one(omission):
        workload, mode, site = omission
        result = crash(workload, mode, 1, 3000, site, status=None)
        token = re.search(r"^token (\S+)", result.stderr, re.MULTILINE)
        print(f"{mode}, without \"{site}\":", token[1] if token else "NOT NOTICED", flush=True)
        return token is not None

    noticed = in_parallel(one, OMISSIONS)
    print(f"{sum(noticed)} of {len(noticed)} left-out syncs and fences noticed")
    sys.exit(not all(noticed))


if __name__ == "__main__":
    if sys.argv[1] == "images":
        run_images(int(sys.argv[2]), int(sys.argv[3]))
    else:
        run_omissions()
