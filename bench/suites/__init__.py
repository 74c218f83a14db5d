"""Each suite is a module here with `measure(setting)`, which yields rows."""
from . import (atomic, containers, counters, files, footprint, links, lookups, mappings,
               pointers, protection, transactions)

SUITES = {
    "mappings": mappings.measure,
    "links": links.measure,
    "transactions": transactions.measure,
    "atomic": atomic.measure,
    "files": files.measure,
    "footprint": footprint.measure,
    "lookups": lookups.measure,
    "counters": counters.measure,
    "containers": containers.measure,
    "protection": protection.measure,
    "pointers": pointers.measure,
}
