"""Kills library processes, mount clients and the daemon at random, while all of them work.

After each kill every survivor must go on before the victim is replaced, since a new process would
clean up for it. The replacement checks all that its seat was ever acknowledged. A round ends with
fsck and a search for leaks. The seed fixes the choices, though not the instants that they hit.
"""
import argparse
import collections
import contextlib
import itertools
import random
import signal
import time

from support import MODES, Mount, assert_clean, scratch_directory, wait_until
from support.crew import CALL_FAILED, Seat, assert_nothing_leaked

WAYS = ["direct", "cached", "unmounted"]
ROUND_KILLS = 140
DAEMON_LOST = ("ENOTCONN", "ECONNABORTED", "EIO")


class Round:
    def __init__(self, directory, seed, mode, way):
        self.random = random.Random(seed)
        self.heap, self.env = directory / "data.heap", {"NVHEAP_DURABILITY": mode}
        self.mount = None
        self.libraries = [Seat("library", n, self.heap, directory, self.env) for n in range(3)]
        self.clients = []
        if way != "unmounted":
            self.mount = Mount(self.heap, directory / "mnt", direct=way == "direct", env=self.env,
                               lifetime=600)
            self.clients = [Seat("mount", n, self.mount.path, directory) for n in range(2)]
        self.seats = self.libraries + self.clients
        self.counts = collections.Counter()

    def fill_seats(self):
        if self.mount and not self.mount.daemon:
            self.mount.start()
        for seat in self.seats:
            if not seat.worker:
                seat.start(self.random.getrandbits(32))

    def await_survivors(self):
        def progress(seat):
            return seat.steps + seat.checks

        for seat, before in [(seat, progress(seat)) for seat in self.seats if seat.worker]:
            wait_until(lambda: seat.assert_alive() or progress(seat) > before, f"{seat} to go on")

    def kill_seat(self, seat):
        seat.kill()
        self.counts[seat.kind] += 1

    def kill_daemon(self):
        for seat in self.clients:
            if seat.worker:
                seat.assert_alive()
        self.mount.kill()
        self.counts["daemon"] += 1
        for seat in self.clients:
            if seat.worker:
                status, output = seat.reap()
                lost = status == CALL_FAILED and output.startswith(DAEMON_LOST)
                assert lost or status == -signal.SIGBUS, f"{seat} ended with {status}: {output}"

    def kill_everyone(self):
        """The next opener is then the first, and recovers the heap alone."""
        for seat in self.libraries:
            seat.worker.kill()
        if self.mount:
            self.kill_daemon()
        for seat in self.libraries:
            self.kill_seat(seat)

    def strike(self):
        time.sleep(self.random.random() * 0.01)
        dice = self.random.random()
        if dice < 0.03:
            self.kill_everyone()
        elif dice < 0.15 and self.mount:
            self.kill_daemon()
        else:
            self.kill_seat(self.random.choice(self.seats))

        empty = [seat for seat in self.libraries if not seat.worker]
        if empty and self.random.random() < 0.25:  # again, as it opens and recovers
            empty[0].start(self.random.getrandbits(32))
            time.sleep(self.random.random() * 0.008)
            self.kill_seat(empty[0])
        self.await_survivors()
        self.fill_seats()

    def play(self, kills):
        with self.mount or contextlib.nullcontext(), contextlib.ExitStack() as cleanup:
            for seat in self.seats:
                cleanup.callback(seat.abandon)
            self.fill_seats()
            while self.counts.total() < kills:
                self.strike()
            self.await_survivors()
            self.kill_everyone()
            assert_clean(self.heap)

            if self.mount:
                self.mount.start()
            for seat in self.seats:
                seat.drain()
        assert_nothing_leaked(self.heap, self.env)
        return self.counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kills", type=int)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--mode", choices=MODES, action="append")
    parser.add_argument("--way", choices=WAYS, action="append")
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that workers are ended

    counts, steps = collections.Counter(), 0
    settings = itertools.cycle(itertools.product(arguments.mode or MODES, arguments.way or WAYS))
    for seed, (mode, way) in enumerate(settings, arguments.seed):
        if counts.total() >= arguments.kills:
            break
        print(f"{counts.total()} kills; next --seed {seed} --mode {mode} --way {way}", flush=True)
        with scratch_directory() as directory:
            game = Round(directory, seed, mode, way)
            counts += game.play(min(ROUND_KILLS, arguments.kills - counts.total()))
            steps += sum(seat.steps for seat in game.seats)
    print(f"{counts.total()} kills ({counts['library']} library processes, {counts['mount']} mount "
          f"clients, {counts['daemon']} daemons) among {steps} acknowledged changes")


if __name__ == "__main__":
    main()
