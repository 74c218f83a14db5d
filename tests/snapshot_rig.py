"""Takes snapshots and exports of a heap under the load of tests/c/snapshot_load.c, and kills or
stops the copier and the writers meanwhile. As a program it does so at length."""
import argparse
import itertools
import json
import os
import random
import shutil
import signal
import struct
import subprocess
import time

from support import (MODES, NVHEAP, PATIENCE, Mount, fsck, program, run, scratch_directory,
                     wait_until)
from support.crew import FOREVER


class Load:
    """`way` is None for no mount, or how the mount maps: "direct" or "cached"."""

    def __init__(self, directory, mode="disk", way=None, workers=2):
        self.heap, self.ledger = directory / "data.heap", directory / "ledger"
        self.env = {"NVHEAP_DURABILITY": mode, "NVHEAP_WEAR_DELAY_MS": "0"}
        self.count, self.workers = workers, {}
        self.ledger.write_bytes(bytes(4096))
        run(program("snapshot_load"), "make", self.heap, env=self.env)
        self.mount = way and Mount(self.heap, directory / "mnt", way == "direct", env=self.env,
                                   lifetime=600)

    def __enter__(self):
        if self.mount:
            self.mount.__enter__()
        return self

    def __exit__(self, kind, *_):
        for worker in self.workers.values():
            worker.kill()
        if self.mount and kind:
            self.mount.close(failed=True)
        for worker in self.workers.values():
            worker.wait(PATIENCE)
        if self.mount and not kind:
            self.mount.close()

    def _command(self, number, steps):
        return [str(word) for word in (program("snapshot_load"), "run", self.heap, self.ledger,
                                       number, steps, *([self.mount] if self.mount else []))]

    def run(self, steps):
        """Has each worker in turn take so many steps."""
        for number in range(self.count):
            run(*self._command(number, steps), env=self.env)

    def start(self, numbers=None):
        for number in range(self.count) if numbers is None else numbers:
            self.workers[number] = subprocess.Popen(self._command(number, FOREVER),
                                                    env={**os.environ, **self.env})

    def kill(self, numbers=None):
        for number in list(self.workers) if numbers is None else numbers:
            worker = self.workers.pop(number)
            worker.kill()
            assert worker.wait(PATIENCE) == -signal.SIGKILL

    def steps(self):
        """How many of each worker's steps have been acknowledged."""
        return struct.unpack_from(f"{self.count}Q", self.ledger.read_bytes())

    def await_progress(self, steps=8):
        before = self.steps()

        def all_moved():
            assert all(worker.poll() is None for worker in self.workers.values())
            return all(now >= then + steps for now, then in zip(self.steps(), before))
        wait_until(all_moved, "every worker to go on")

    def check(self, copy, before, after):
        """Asserts that a copy is sound, and is of one instant between two readings of steps()."""
        report = json.loads(fsck("-n", "--data", "--json", copy).stdout)
        *steps, blocks = map(int, run(program("snapshot_load"), "check", copy, self.count,
                                      *(["mounted"] if self.mount else [])).stdout.split())
        assert not report["left_open"] and report["anonymous_blocks"] == blocks
        empty_steps = 0 if self.mount else 3
        for found, least, most in zip(steps, before, after):
            assert least - empty_steps <= found <= most + 1
        return steps


def add_ballast(heap, mebibytes=6):
    """Adds data at the end of the chunk file, which is what a first pass reads last."""
    run(program("snapshot_load"), "ballast", heap, mebibytes)


def start_copy(heap, copy, stream=False):
    """Starts a snapshot, or an export into an import. Returns the processes."""
    def start(*words, **options):
        return subprocess.Popen([NVHEAP, *words], stderr=subprocess.PIPE, **options)

    if not stream:
        return [start("snapshot", heap, copy)]
    export = start("export", heap, stdout=subprocess.PIPE)
    with export.stdout:
        return [export, start("import", copy, stdin=export.stdout)]


def partial(copy):
    return copy.with_name(f".{copy.name}.partial")


def copy_once(load, copy, stream, trouble, chance):
    """Copies, with one kind of trouble at a random moment. Returns what check needs, or None if
    the trouble prevented the copy."""
    before = load.steps()
    processes = start_copy(load.heap, copy, stream)
    victim = chance.choice(processes)
    try:
        if trouble:
            time.sleep(chance.uniform(0, 0.05))
        if trouble == "kill writer":
            number = chance.randrange(load.count)
            load.kill([number])
            load.start([number])
        elif trouble:
            victim.send_signal(signal.SIGKILL if trouble == "kill" else signal.SIGSTOP)
            load.await_progress()
            victim.send_signal(signal.SIGCONT)
        # A command's stderr ends only once its child has gone too, which outlives a kill.
        complaints = [process.communicate(timeout=PATIENCE)[1] for process in processes]
    finally:
        for process in processes:
            process.kill()
    statuses = [process.returncode for process in processes]
    assert trouble == "kill" or not any(statuses), complaints
    assert not partial(copy).exists()
    assert copy.exists() or statuses[-1]
    return (copy, before, load.steps()) if copy.exists() else None


def copy_under_load(load, directory, troubles, chance):
    """Makes a copy for each trouble, and checks them once the load has ended. Returns how many
    were made."""
    load.start()
    load.await_progress(64)
    results = [copy_once(load, directory / f"copy{number}", number % 2, trouble, chance)
               for number, trouble in enumerate(troubles)]
    load.await_progress()
    load.kill()
    for result in filter(None, results):
        load.check(*result)
        shutil.rmtree(result[0])
    return len(list(filter(None, results)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--directory", default="/dev/shm")
    arguments = parser.parse_args()
    chance = random.Random(arguments.seed)
    settings = itertools.product([None, "direct", "cached"], MODES)
    tried = made = 0
    for way, mode in itertools.cycle(settings):
        if tried >= arguments.count:
            break
        print(mode, way, flush=True)
        troubles = chance.choices([None, "kill writer", "kill", "stop"], [3, 3, 1, 1], k=20)
        with scratch_directory(arguments.directory) as place, Load(place, mode, way, 3) as load:
            made += copy_under_load(load, place, troubles, chance)
        tried += len(troubles)
    print(f"{made} sound copies of heaps under load, and {tried - made} killed with nothing left")


if __name__ == "__main__":
    main()
