"""The code behind format-1.db, which `python -m tests.durable.format_1 PATH` wrote.

The file is never written again: every later ftguard must open it as it is.
"""

import sys
from contextlib import suppress
from datetime import date
from decimal import Decimal

from ftguard import Journal, checkpointed, checkpoints, idempotent_section
from ftguard.durable import SQLiteStore


def users_of(store, interrupt=False):
    begun = []

    @checkpointed(store, name="job", version=1)
    def job(day, options):
        state = {"total": 0, "seen": []}
        for item in checkpoints(range(10), state, every=2):
            begun.append(item)
            if interrupt and item == 5:
                raise KeyboardInterrupt
            state["total"] += item
            state["seen"].append(item)
        return state["total"]

    @idempotent_section(key="order", store=store, name="pay")
    def pay(order, amount):
        begun.append(order)
        if order == "cut short":
            raise KeyboardInterrupt
        return {"charged": amount}

    ledger = Journal("ledger", {}, store, snapshot_every=2)

    @ledger.transaction
    def deposit(state, amount):
        state[ledger.record(len, state)] = amount
        return sum(state.values())

    return (
        lambda: job(date(2020, 1, 2), {"tags": {"a", "b"}, "rate": 1.5}),
        pay,
        ledger,
        deposit,
        begun,
    )


if __name__ == "__main__":
    import socket

    socket.gethostname = lambda: "fixture"
    with SQLiteStore(sys.argv[1]) as new:
        job, pay, ledger, deposit, _ = users_of(new, interrupt=True)
        pay("paid", Decimal("9.99"))
        for call in (job, lambda: pay("cut short", 1)):
            with suppress(KeyboardInterrupt):
                call()
        with ledger:
            deposit(1), deposit(2), deposit(4)
