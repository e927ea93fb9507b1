"""Durable work against a bare SQLite commit and DBOS, all on WAL with synchronous FULL."""

from __future__ import annotations

import sqlite3
import statistics
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path

from benchmarks.harness import Figure, best_times, microseconds
from ftguard import Journal, checkpointed, checkpoints, idempotent_section
from ftguard.durable import SQLiteStore, Store

SIZES = (100, 100_000)
ITEM_SECONDS = 20e-6


class Refused(Exception):
    pass


def measure() -> Iterator[Figure]:
    # Not in the system's temporary folder, which may be memory, where a sync costs nothing.
    with tempfile.TemporaryDirectory(prefix=".bench-", dir=".") as name:
        folder = Path(name).absolute()
        yield from transactions(folder)
        with SQLiteStore(folder / "others.db") as store:
            yield checkpoint_overhead(store)
            yield from recovery(store)


def add(state, account, amount):
    state[account] += amount
    if amount < 0:
        raise Refused


def refuse(state, account, amount):
    raise Refused


def refusing(transaction) -> Callable[[], None]:
    def call() -> None:
        with suppress(Refused):
            transaction(7, -1)

    return call


@contextmanager
def bare_commit(path: Path) -> Iterator[Callable[[], object]]:
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("CREATE TABLE log (id INTEGER PRIMARY KEY, data BLOB)")
        yield lambda: connection.execute("INSERT INTO log (data) VALUES (?)", (bytes(64),))


@contextmanager
def dbos_steps(path: Path) -> Iterator[Callable[[int], float]]:
    """Gives a function that times so many steps, inside one workflow."""
    from dbos import DBOS
    from sqlalchemy import Engine, event

    def equal_durability(connection, _):
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")

    event.listen(Engine, "connect", equal_durability)
    config = {"name": "bench", "system_database_url": f"sqlite:///{path}", "log_level": "ERROR"}
    DBOS(config={**config, "enable_otlp": False})

    @DBOS.step()
    def step(account, amount):
        return amount

    @DBOS.workflow()
    def workflow(steps):
        return timed(lambda: step(7, 1), steps)

    DBOS.launch()
    try:
        yield workflow
    finally:
        DBOS.destroy(destroy_registry=True)
        event.remove(Engine, "connect", equal_durability)


def timed(call: Callable[[], object], calls: int, clock=time.perf_counter) -> float:
    start = clock()
    for _ in range(calls):
        call()
    return (clock() - start) / calls


def transactions(folder: Path) -> Iterator[Figure]:
    with ExitStack() as stack:
        rivals = {"commit": stack.enter_context(bare_commit(folder / "bare.db"))}
        failures = {}
        for size in SIZES:
            store = stack.enter_context(SQLiteStore(folder / f"{size}.db"))
            journal = stack.enter_context(Journal("bench", dict.fromkeys(range(size), 0), store))
            rivals[f"{size:,}"] = partial(deposit := journal.transaction(add), 7, 1)
            checked = journal.transaction(name="checked", check=refuse)(add)
            failures[f"refused by check=, {size:,}"] = refusing(checked)
            failures[f"undone after raising, {size:,}"] = refusing(deposit)
        # Means over many short turns: long enough to include each journal's snapshots.
        turns = [{name: timed(call, 25) for name, call in rivals.items()} for _ in range(200)]
        times = {name: statistics.fmean(turn[name] for turn in turns) for name in rivals}
        steps = stack.enter_context(dbos_steps(folder / "dbos.db"))
        beside = [
            {"DBOS step": steps(40)} | {name: timed(call, 40) for name, call in rivals.items()}
            for _ in range(15)
        ]
        medians = {name: statistics.median(turn[name] for turn in beside) for name in beside[0]}
        for size in (f"{size:,}" for size in SIZES):
            yield Figure(
                f"journal transaction, {size} entries / bare commit",
                times[size] / times["commit"],
                at_most=1.5,
                detail=microseconds(times, size, "commit"),
            )
            yield Figure(
                f"journal transaction, {size} entries / DBOS step",
                medians[size] / medians["DBOS step"],
                at_most=0.25,
                detail=microseconds(medians, size, "DBOS step"),
            )
        section = idempotent_section(key="key", store=store, name="bench")(lambda key: key)
        others = {"keyed section, repeated key": lambda: section(0)}
        for name, seconds in best_times(5, 5, **failures, **others).items():
            suffix = " entries" if name in failures else ""
            detail = f"{seconds * 1e6:.4g} us"
            yield Figure(f"{name}{suffix} / bare commit", seconds / times["commit"], detail=detail)


def checkpoint_overhead(store: Store) -> Figure:
    def loop(items, state):
        clock = time.perf_counter
        for item in items:
            end = clock() + ITEM_SECONDS
            while clock() < end:
                pass
            state["total"] += item

    @checkpointed(store)
    def guarded(items):
        state = {"total": 0}
        loop(checkpoints(items, state), state)

    items = range(25_000)
    times = best_times(
        1, 7, plain=lambda: loop(items, {"total": 0}), checkpointed=lambda: guarded(items)
    )
    return Figure(
        "default checkpointing / plain loop, 25,000 items of 20 us",
        times["checkpointed"] / times["plain"],
        at_most=1.05,
        detail=microseconds({name: seconds / len(items) for name, seconds in times.items()}),
    )


def stopped_journal(store: Store, size: int) -> Callable[[], None]:
    """A snapshot of `size` entries and a tenth as many transactions after it."""

    def opened() -> tuple[Journal, Callable[..., None]]:
        journal = Journal(f"recovery {size}", initial, store, snapshot_every=10**9)
        return journal, journal.transaction(add)

    initial = {number: number * 1000 for number in range(size)}
    journal, deposit = opened()
    with journal:
        for number in range(size // 10):
            deposit(number, 1)
    initial = {}

    def recover() -> None:
        with opened()[0] as journal:
            assert journal.position == size // 10

    return recover


def stopped_job(store: Store, size: int) -> Callable[[], None]:
    @checkpointed(store)
    def job(size):
        state = {}
        for item in checkpoints(range(size + 1), state, every=size):
            if item == size:
                raise Refused
            state[item] = item * 1000

    def recover() -> None:
        with suppress(Refused):
            job(size)

    recover()
    return recover


def memory(call: Callable[[], object]) -> tuple[int, int]:
    """The bytes that its result holds, and the most that the call used."""
    tracemalloc.start()
    try:
        _held = call()
        return tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()


def recovery(store: Store) -> Iterator[Figure]:
    # A dict's table grows in steps, so ten times the entries is not ten times the memory.
    held = [memory(lambda n=n: {i: i * 1000 for i in range(n)})[0] for n in (5_000, 50_000)]
    data_growth = round(held[1] / held[0], 1)
    for name, prepare in (("journal", stopped_journal), ("checkpoint", stopped_job)):
        small, large = prepare(store, 5_000), prepare(store, 50_000)
        # Processor time, over equal amounts of work: waiting for a sync would flatter the ratio.
        turns = [
            (timed(small, 10, time.process_time), timed(large, 1, time.process_time))
            for _ in range(7)
        ]
        times = {"small": min(turn[0] for turn in turns), "large": min(turn[1] for turn in turns)}
        yield Figure(
            f"{name} recovery time, 50,000 entries / 5,000",
            times["large"] / times["small"],
            at_most=10,
            detail=microseconds(times),
        )
        peaks = memory(small)[1], memory(large)[1]
        yield Figure(
            f"{name} recovery memory, 50,000 entries / 5,000",
            peaks[1] / peaks[0],
            at_most=data_growth,
            detail=f"small {peaks[0] / 1e6:.3g} MB, large {peaks[1] / 1e6:.3g} MB",
        )
