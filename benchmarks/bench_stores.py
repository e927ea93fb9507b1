"""A new key and a journal's transaction against bare commits, and `store list` on many keys."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from itertools import count
from pathlib import Path

from benchmarks.bench_durable import add, bare_commit, timed
from benchmarks.harness import Figure, microseconds
from ftguard import Journal, idempotent_section
from ftguard.durable import SQLiteStore
from ftguard.durable.stores._rows import RECORD_COLUMNS, Record

FEW, MANY = 10_000, 100_000
WARM_UP = 1100  # commits: until then a log grows, which costs more than reusing it

LIST = """
import sys
from ftguard.cli import main
main(["store", "list", "--store", sys.argv[1]])
print(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])"""


def measure() -> Iterator[Figure]:
    # Not in the system's temporary folder, which may be memory, where a sync costs nothing.
    with tempfile.TemporaryDirectory(prefix=".bench-", dir=".") as name:
        folder = Path(name).absolute()
        yield from commits(folder)
        yield from listing(folder)


def commits(folder: Path) -> Iterator[Figure]:
    with (
        bare_commit(folder / "bare.db") as commit,
        SQLiteStore(folder / "keys.db") as key_store,
        SQLiteStore(folder / "journal.db") as journal_store,
        Journal("bench", dict.fromkeys(range(100), 0), journal_store) as journal,
    ):
        keys = count()
        section = idempotent_section(key="key", store=key_store, name="bench")(lambda key: key)
        rivals = {
            "commit": commit,
            "new key": lambda: section(next(keys)),
            "transaction": partial(journal.transaction(add), 7, 1),
        }
        for call in rivals.values():
            timed(call, WARM_UP)
        turns = [{name: timed(call, 20) for name, call in rivals.items()} for _ in range(60)]
    times = {name: statistics.median(turn[name] for turn in turns) for name in rivals}
    for name, title, target in (
        ("new key", "keyed section, new key", 2.4),
        ("transaction", "journal transaction", 1.5),
    ):
        detail = microseconds(times, name, "commit")
        yield Figure(f"{title} / bare commit", times[name] / times["commit"], target, detail=detail)


def fill(path: Path, keys: int) -> None:
    """Copies of one real key, in one commit."""
    with SQLiteStore(path) as store:
        idempotent_section(key="key", store=store, name="bench")(lambda key: key)(0)
        (first,) = store._entries()

        def copy() -> None:
            for key in range(1, keys):
                entry = first.changed(id=os.urandom(16).hex(), label=str(key))
                row = Record.of(entry.id, "result", 0, key).sealed()
                store._execute("INSERT INTO ftguard_entries VALUES (?,?,?,?,?,?,?,?,?,?)", entry)
                store._execute(
                    f"INSERT INTO ftguard_records ({RECORD_COLUMNS}) VALUES (?,?,?,?,?,?,?,?,?,?)",
                    row,
                )

        store._transact(copy)


def list_keys(path: Path, keys: int) -> tuple[float, float]:
    """Seconds from the start of the process to its first line, and its peak memory in MB."""
    fill(path, keys)
    began = time.perf_counter()
    with subprocess.Popen([sys.executable, "-c", LIST, path], stdout=subprocess.PIPE) as command:
        assert command.stdout
        command.stdout.readline()
        first_line = time.perf_counter() - began
        *rows, kilobytes = command.stdout.readlines()
    assert len(rows) == keys
    return first_line, int(kilobytes) / 1000


def listing(folder: Path) -> Iterator[Figure]:
    _, few = list_keys(folder / "few.db", FEW)
    seconds, many = list_keys(folder / "many.db", MANY)
    yield Figure(f"store list, {MANY:,} keys: time to the first line / 1 s", seconds, at_most=1)
    yield Figure(
        f"store list: peak memory, {MANY:,} keys / {FEW:,}",
        many / few,
        at_most=1.2,
        detail=f"{many:.0f} MB, {few:.0f} MB",
    )
