"""Kills each durable guard at random moments, and checks after every kill what it finds.

    python -m tests.durable.soak --store PATH --kills 10000
    python -m tests.durable.soak --store postgres --kills 1000

`postgres` and `pgbouncer` start a private server, which is crashed and restarted now and then.
Each victim copies its store's folder in a thread. Another process keeps writing to the store,
closing it, backing it up, and checking that each backup has all that was acknowledged before it.
"""

import argparse
import gc
import itertools
import logging
import mmap
import os
import random
import select
import shutil
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

from ftguard import Journal, StoreError, checkpointed, checkpoints, idempotent_section
from ftguard.durable import RERUN, MemoryStore, SQLiteStore, _backup, _inspection
from ftguard.durable.stores import _base, _chunks, _sqlite_file
from tests.durable.scenarios import Child, opened
from tests.durable.servers import PrivateServer
from tests.durable.support import Boom

KILLS_PER_RESTART = 40
BACKUP_SHARE = 0.25  # of the time


def total(count):
    return count * (count + 1) // 2


class Books:
    """A journal whose nth transaction adds n. A victim tells where it starts, and each commit."""

    def __init__(self, store, folder):
        self.acknowledged = 0
        self.journal, self.add = self.open(store)

    @staticmethod
    def open(store):
        journal = Journal("books", {"count": 0, "sum": 0}, store, snapshot_every=7)

        @journal.transaction
        def add(state, number, padding=b"", fail=False):
            state["sum"] += number
            if fail:
                raise ValueError
            state["count"] += 1
            return journal.record(random.random)

        return journal, add

    def work(self, tell):
        start = self.journal.position
        assert self.journal.state == {"count": start, "sum": total(start)}
        tell(start)
        for number in itertools.count(start + 1):
            self.add(number, bytes(5000 if number % 5 == 0 else 0))
            tell(number)
            with suppress(ValueError):
                self.add(number, fail=True)
            if number % 23 == 0:
                self.journal.compact()

    def check(self, told):
        """One commit may have been killed before it was acknowledged."""
        assert told[0] - self.acknowledged in (0, 1), (self.acknowledged, told)
        self.acknowledged = told[-1]

    def progress(self, store):
        state = self.open(store)[0].replay()
        assert state["sum"] == total(state["count"])
        return state["count"]


class Job:
    """A loop that saves after each item. A victim tells each item that it begins."""

    check = Books.check

    def __init__(self, store, folder):
        self.acknowledged = 0
        self.work = self.open(store)

    @staticmethod
    def open(store):
        @checkpointed(store, key=lambda: "only", name="job")
        def job(tell):
            state = {"sum": 0, "padding": b""}
            for item in checkpoints(range(10**7), state, every=1):
                assert state["sum"] == total(item - 1)
                tell(item)
                state["sum"] += item
                state["padding"] = bytes(5000 if item % 3 == 0 else 0)

        return job

    def progress(self, store):
        def stop(item):
            raise SystemExit(item)

        try:
            self.open(store)(stop)
        except SystemExit as stopped:
            return stopped.code


class Payments:
    """Keys whose effect is a line in the bank's file. A victim also repeats earlier keys."""

    def __init__(self, store, folder):
        self.acknowledged = 0
        self.receipts = {}
        self.bank = folder / "bank"
        self.bank.touch()
        self.pay = self.open(store)

    def charges(self, last=None):
        with self.bank.open("rb") as file:
            if last:
                file.seek(max(0, self.bank.stat().st_size - 18 * last))
            return [(int(line[:8]), line[9:17].decode()) for line in file]

    def open(self, store):
        def ask_the_bank(order):
            return dict(self.charges(last=50)).get(order, RERUN)

        @idempotent_section(key="order", store=store, in_doubt=ask_the_bank, name="pay")
        def pay(order):
            receipt = os.urandom(4).hex()
            with self.bank.open("ab", buffering=0) as file:
                file.write(f"{order:08} {receipt}\n".encode())
            return receipt

        return pay

    def work(self, tell):
        known = self.acknowledged
        earlier = [random.randrange(known), known - 1] if known else []
        for order in itertools.chain([known], earlier, itertools.count(known + 1)):
            tell([order, self.pay(order)])

    def check(self, told):
        for order, receipt in told:
            assert self.receipts.setdefault(order, receipt) == receipt
        self.acknowledged = len(self.receipts)

    def progress(self, store):
        sql = "SELECT count(*) FROM ftguard_entries WHERE name = 'pay' AND status = 'done'"
        return store._query(sql)[0][0]

    def audit(self):
        charges = self.charges()
        assert len(charges) == len(dict(charges)), "an order was charged twice"
        assert self.receipts.items() <= dict(charges).items()
        assert {order: self.pay(order) for order in self.receipts} == self.receipts
        assert self.charges() == charges


GUARDS = {"journal": Books, "checkpoints": Job, "sections": Payments}


def copy_for_ever(source, target, tell):
    """Whole copies are slow, so between them it only opens and closes each file."""
    with suppress(shutil.Error, FileNotFoundError):  # side files come and go
        if random.random() < 0.05:
            shutil.copytree(source, target, dirs_exist_ok=True)
            tell("copied")
            shutil.rmtree(target)
    while True:
        for path in source.glob("*"):
            with suppress(FileNotFoundError):
                path.open("rb").close()
        time.sleep(0.002)


def back_up_until_told(guard, store, folder, acknowledged, stop, restarts, tell):
    visit = idempotent_section(key="n", store=store, name="visit", in_doubt="rerun")(lambda n: n)
    due = 0.0
    for number in itertools.count():
        stopping = select.select([stop], [], [], 0.1)[0]
        try:
            visit(f"{type(guard).__name__} {number % 500}")
            store.close()
            least, began = int.from_bytes(acknowledged), time.monotonic()
            if least and (began >= due or stopping):
                assert not _backup.backup(store, str(folder / "backup.db"))
                with SQLiteStore(shutil.copy(folder / "backup.db", folder / "trial.db")) as copy:
                    assert guard.progress(copy) >= least
                due = began + (time.monotonic() - began) / BACKUP_SHARE
                tell("backup")
        except StoreError as error:
            if not restarts or "damaged" in str(error):
                raise
        if stopping:
            return


def three_words():
    words = []

    def tell(word):
        words.append(word)
        if len(words) == 3:
            raise Boom

    return tell


def soak(name, place, kills, seed, server=None):
    store, rng, counts = opened(place), random.Random(seed), Counter()
    with tempfile.TemporaryDirectory() as scratch:
        folder, acknowledged, (stop, stopper) = Path(scratch), mmap.mmap(-1, 8), os.pipe()
        guard = GUARDS[name](store, folder)

        def work(tell):
            if "://" not in place:
                arguments = Path(place).parent, folder / "copy", tell
                threading.Thread(target=copy_for_ever, args=arguments, daemon=True).start()
            guard.work(tell)

        def beside(tell):
            os.close(stopper)
            back_up_until_told(guard, store, folder, acknowledged, stop, bool(server), tell)

        with suppress(Boom):  # so that no victim has to import anything
            GUARDS[name](MemoryStore(), Path(tempfile.mkdtemp(dir=folder))).work(three_words())
        gc.freeze()
        backups, recovery = Child(beside), 0.005
        try:
            for kill in range(1, kills + 1):
                started, victim = time.monotonic(), Child(work)
                words, told = iter(victim), []
                if server and kill % KILLS_PER_RESTART == 0:
                    told.append(next(words))
                    server.run("halt_postgres && resume_postgres")
                    server.wait_for(place)
                    counts["server restarts"] += 1
                    time.sleep(rng.uniform(0, 0.3))
                elif rng.random() < 0.25:
                    time.sleep(rng.uniform(0, recovery))
                else:
                    told.append(next(words))
                    recovery, more = time.monotonic() - started, rng.randint(1, 3)
                    told += itertools.islice(words, more)
                    step = (time.monotonic() - started - recovery) / more
                    time.sleep(rng.uniform(0, 2 * step))
                told += victim.kill()
                counts["folder copies"] += told.count("copied")
                if told := [word for word in told if word != "copied"]:
                    guard.check(told)
                    acknowledged[:] = guard.acknowledged.to_bytes(8)
                else:
                    counts["in recovery"] += 1
                if kill % 500 == 0:
                    print(f"{name}: {kill} so far", flush=True)
        finally:
            os.close(stopper)
            counts["backups"] = len(backups.join())
        assert guard.progress(store) >= guard.acknowledged
        getattr(guard, "audit", lambda: None)()
    assert not list(_inspection.problems(store))
    store.close()
    details = ", ".join(f"{count} {what}" for what, count in sorted(counts.items()))
    print(f"{name}: {kills} kills, {guard.acknowledged} acknowledged; {details}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--store", required=True, help="a new path, a URL, postgres or pgbouncer")
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--guard", choices=GUARDS, action="append")
    arguments = parser.parse_args()
    logging.disable()
    threading.excepthook = lambda failure: os._exit(3)
    # Small limits, so that kills also land in chunked writes and in checkpoints of the log.
    _base.LARGEST_ROW, _chunks.CHUNK_BYTES, _sqlite_file._LOG_BYTES = 4000, 2000, 200_000
    with ExitStack() as stack:
        place, server = arguments.store, None
        if place in ("postgres", "pgbouncer"):
            server = stack.enter_context(PrivateServer())
            place = server.new_database(pooled=place == "pgbouncer")
        for name in arguments.guard or GUARDS:
            soak(name, place, arguments.kills, arguments.seed, server)


if __name__ == "__main__":
    main()
