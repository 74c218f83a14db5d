#!/usr/bin/env python3
"""usage: dice.py HEAP ROUNDS

Workers roll two dice, and add up the outcomes in an array that they share. Kill it at any time and
run it again: it goes on with the rounds that are missing, and none is counted twice.
"""
import multiprocessing
import sys

import numpy

import nvheap

ROLLS = 1000


def play(heap: nvheap.Heap, number: int) -> None:
    totals, played = heap.array("totals"), heap.tree("played")
    key = number.to_bytes(8, "big")
    if key in played:
        return
    rolls = numpy.random.default_rng(number).integers(1, 7, (ROLLS, 2)).sum(axis=1)
    outcomes = numpy.bincount(rolls, minlength=len(totals))

    def record(transaction: nvheap.Transaction) -> None:
        if key not in played:
            played[key] = b""
            view = transaction.view(totals)
            view[:] = view[:] + outcomes
    heap.transact(record)


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    with nvheap.open(sys.argv[1]) as heap:
        totals = heap.array("totals", 13, "int64")
        with multiprocessing.Pool(2) as pool:
            pool.starmap(play, [(heap, number) for number in range(int(sys.argv[2]))])
        print(f"{totals.sum()} rolls, most often {totals.argmax()}")


if __name__ == "__main__":
    main()
