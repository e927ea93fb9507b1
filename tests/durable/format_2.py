"""The code behind format-2.db, which `python -m tests.durable.format_2 PATH` wrote.

It also wrote the `format-2.db-data-` files. They are never written again: every later ftguard
must open them as they are.
"""

import sys

from ftguard import Journal
from ftguard.durable import SQLiteStore
from ftguard.durable.stores import _base, _chunks

BIG = bytes(range(256)) * 8


def ledger_in(store):
    ledger = Journal("ledger", {}, store)

    @ledger.transaction
    def note(state, name, data=b""):
        state[name] = ledger.record(len, name), ledger.record(len, data), data
        return sorted(state)

    return ledger, note


if __name__ == "__main__":
    import socket

    socket.gethostname = lambda: "fixture"
    _base.LARGEST_ROW, _chunks.CHUNK_BYTES = 1000, 900
    with SQLiteStore(sys.argv[1]) as new:
        ledger, note = ledger_in(new)
        with ledger:
            note("small"), note("chunked", BIG)
