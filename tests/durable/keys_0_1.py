"""The code behind keys-0.1.db, which ftguard 0.1.0 wrote by `python keys_0_1.py PATH`.

The file is never written again. It holds keys, arguments and loop items whose encoding has
changed since, and every later ftguard must find them all.
"""

import dataclasses
import sys
import threading
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal

from ftguard import checkpointed, checkpoints, idempotent_section
from ftguard.durable import SQLiteStore


@dataclasses.dataclass
class Order:
    id: int
    day: date


class Basket:
    def __init__(self, *goods):
        self.goods, self.lock = list(goods), threading.Lock()


def plain_keys():
    return ["A-1", 7, (Decimal("1.5"), datetime(2020, 1, 2)), Order(1, date(2020, 1, 2))]


def numpy_keys():
    import numpy as np

    return [np.int64(17), np.str_("B-2"), (np.float32(0.5), np.bool_(True)), np.arange(3)]


def pandas_keys():
    import pandas as pd

    return [pd.Timestamp("2020-01-02"), pd.DataFrame({"a": [1, 2]}), pd.Series([1.5], name="x")]


def event(**extra):
    import pydantic

    class Event(pydantic.BaseModel, extra="allow"):
        kind: str

    return Event(kind="paid", **extra)


def pydantic_keys():
    return [event(order=1)]


KEYS = {
    "builtins": plain_keys,
    "numpy": numpy_keys,
    "pandas": pandas_keys,
    "pydantic": pydantic_keys,
}


def users_of(store, interrupt=False, **options):
    begun = []

    @idempotent_section(key="order", store=store, name="pay", **options)
    def pay(order, detail, currency="EUR"):
        begun.append(order)
        if interrupt and detail == "cut short":
            raise KeyboardInterrupt
        return "first" if interrupt else "again"

    @checkpointed(store, name="job")
    def job(count, rate=2):
        import numpy as np

        state = {"total": np.zeros(2)}
        for item in checkpoints(np.arange(count), state, every=1):
            begun.append(item)
            if interrupt and item == 5:
                raise KeyboardInterrupt
            state["total"] += item * rate
        return state["total"].tolist()

    return pay, job, begun


if __name__ == "__main__":
    import socket

    import numpy

    from ftguard._core import keys

    socket.gethostname = lambda: "fixture"
    keys.main_name = lambda: "tests.durable.keys_0_1"
    with SQLiteStore(sys.argv[1]) as new:
        pay, job, _ = users_of(new, interrupt=True)
        for make in KEYS.values():
            for key in make():
                pay(key, [key, Basket("tea")])
        for call in (lambda: job(numpy.int64(8)), lambda: pay(numpy.int64(99), "cut short")):
            with suppress(KeyboardInterrupt):
                call()
