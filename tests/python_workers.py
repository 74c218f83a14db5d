"""What test_python_processes.py runs in workers. A spawned one imports it, so it imports little."""


def add_one(transaction, words, counts):
    transaction.view(words)[0] += 1
    counts["total"] = str(int(counts.get("total", 0)) + 1)


def count(heap, counts, worker, times):
    words = heap["words"].cast("Q")
    for _ in range(times):
        heap.transact(add_one, words, counts)
    words[worker + 1] = worker + 100
    heap.map("counts")[f"worker {worker}"] = "was here"


def read_absent(heap):
    return heap["absent"]
