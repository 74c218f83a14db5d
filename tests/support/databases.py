"""Clients of SQLite, LMDB and NumPy, which know nothing of nvheap: `databases.py CLIENT PATH ...`.

A writer is given its number and a count. It says "ready", waits for a line, and prints the number
of each record once that is committed. A record's contents follow from its writer and number.
"""
import os
import random
import sys
from pathlib import Path


def contents(writer, number):
    """From a few bytes to several pages."""
    source = random.Random(writer << 32 | number)
    return source.randbytes(source.choice([9, 300, 2500, 20000]))


def assert_mapped(*paths):
    lines = Path("/proc/self/maps").read_text().splitlines()
    mapped = {tuple(line.split()[3:5]) for line in lines}
    for path in paths:
        status = os.stat(path)
        device = f"{os.major(status.st_dev):02x}:{os.minor(status.st_dev):02x}"
        assert (device, str(status.st_ino)) in mapped, f"{path} is not mapped"


def take_turns(count, commit):
    print("ready", flush=True)
    sys.stdin.readline()
    for number in range(count):
        commit(number)
        print(number, flush=True)


def report(records, total):
    """Checks (writer, number, contents), and prints how many records each writer has made."""
    counts = [0, 0]
    for writer, number, data in records:
        assert (number, data) == (counts[writer], contents(writer, number))
        counts[writer] += 1
    assert sum(counts) == total
    print(*counts)


def sqlite_open(path):
    import sqlite3
    database = sqlite3.connect(path, timeout=300, isolation_level=None)
    database.executescript(
        "PRAGMA mmap_size = 1000000000; PRAGMA synchronous = FULL; PRAGMA wal_autocheckpoint = 50")
    return database


def sqlite_create(path):
    database = sqlite_open(path)
    assert database.execute("PRAGMA journal_mode = WAL").fetchone() == ("wal",)
    database.executescript("""
        CREATE TABLE records (writer, number, data, PRIMARY KEY (writer, number));
        CREATE TABLE total AS SELECT 0 AS count;
        CREATE TABLE constant AS SELECT 1""")
    database.close()


def sqlite_write(path, writer, count):
    database = sqlite_open(path)

    def commit(number):
        database.execute("BEGIN IMMEDIATE")
        [total] = database.execute("SELECT count FROM total").fetchone()
        database.execute("INSERT INTO records VALUES (?, ?, ?)",
                         (writer, number, contents(writer, number)))
        database.execute("UPDATE total SET count = ?", (total + 1,))
        database.execute("COMMIT")

    take_turns(count, commit)
    # Any other table may lie wholly in the write-ahead log, which is not mapped.
    database.execute("SELECT * FROM constant").fetchone()
    assert_mapped(path, f"{path}-shm")
    database.close()


def sqlite_check(path):
    database = sqlite_open(path)
    database.execute("BEGIN")
    assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    [total] = database.execute("SELECT count FROM total").fetchone()
    report(database.execute("SELECT * FROM records ORDER BY writer, number"), total)
    database.close()


def lmdb_open(path, **options):
    import lmdb
    return lmdb.open(path, map_size=32 << 20, **options)


def lmdb_create(path):
    with lmdb_open(path) as environment, environment.begin(write=True) as transaction:
        transaction.put(b"total", b"0")


def lmdb_write(path, writer, count, **options):
    def commit(number):
        with environment.begin(write=True) as transaction:
            transaction.put(b"total", b"%d" % (int(transaction.get(b"total")) + 1))
            transaction.put(b"%d %09d" % (writer, number), contents(writer, number))

    with lmdb_open(path, **options) as environment:
        take_turns(count, commit)
        assert_mapped(f"{path}/data.mdb", f"{path}/lock.mdb")


def lmdb_check(path):
    with lmdb_open(path, readonly=True) as environment, environment.begin() as transaction:
        report([(*map(int, key.split()), data) for key, data in transaction.cursor()
                if key != b"total"], int(transaction.get(b"total")))


def lmdb_writemap_write(path, writer, count):
    lmdb_write(path, writer, count, writemap=True)


lmdb_writemap_create, lmdb_writemap_check = lmdb_create, lmdb_check


def numpy_fill_odd_columns(path, rows, columns):
    import numpy
    matrix = numpy.memmap(path, "f8", "r+", shape=(rows, columns))
    matrix[:, 1::2] = matrix[:, 0::2] + 1
    matrix.flush()


if __name__ == "__main__":
    globals()[sys.argv[1]](sys.argv[2], *map(int, sys.argv[3:]))
