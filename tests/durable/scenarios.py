"""Checks that fork and kill.

`python -m tests.durable.scenarios NAME,NAME ARGUMENT...` runs some.
"""

import itertools
import json
import logging
import os
import signal
import sys
import tempfile
import threading
import traceback
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from ftguard import (
    InDoubt,
    InProgress,
    Journal,
    StoreError,
    checkpointed,
    idempotent_section,
)
from ftguard.durable import PostgresStore, SQLiteStore, _inspection


class Child:
    """A forked process that runs `work(tell)`; iterating gives what it told."""

    def __init__(self, work):
        reading, writing = os.pipe()
        self.pid = os.fork()
        if not self.pid:
            try:
                work(lambda data: os.write(writing, json.dumps(data).encode() + b"\n"))
            except BaseException:
                traceback.print_exc()
                os._exit(1)
            os._exit(0)
        os.close(writing)
        self._lines = os.fdopen(reading)

    def __iter__(self):
        return map(json.loads, self._lines)

    def kill(self):
        os.kill(self.pid, signal.SIGKILL)
        return self.join(-signal.SIGKILL)

    def join(self, status=0):
        with self._lines:
            told = list(self)
        assert os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1]) == status
        return told


def opened(place):
    if "://" in place:
        import psycopg  # noqa: F401  once, rather than in every child

        return PostgresStore(place)
    return SQLiteStore(place)


@contextmanager
def raises(kind, text=""):
    try:
        yield
    except kind as error:
        assert text in str(error), error
    else:
        raise AssertionError(f"no {kind.__name__}")


def kill_migrations(place):
    """Kill a migration after its first statement, the next after two, and so on to the end."""
    store = opened(place)

    def migrate(statements, tell):
        execute, left = store._execute, iter(range(statements))

        def dying(*args):
            result = execute(*args)
            if next(left, None) is None:
                tell("killed")
                os.kill(os.getpid(), signal.SIGKILL)
            return result

        store._execute = dying
        store._read(lambda: None)

    with store._reader() as reader:
        entries = reader._entries()
    for kills in itertools.count():
        child = Child(partial(migrate, kills))
        killed = bool(list(child))
        child.join(-signal.SIGKILL if killed else 0)
        with store._reader() as reader:
            assert reader._entries() == entries and not list(_inspection.problems(reader))
        if not killed:
            return print(kills)


def race(place, packs):
    """Each pack of racers starts at another key. They also race to create the store."""
    store, (gate, opener) = opened(place), os.pipe()

    def work(first, tell):
        @idempotent_section(key="number", store=store, name="race")
        def body(number):
            tell(["ran", number, os.getpid()])
            return os.getpid()

        os.close(opener)
        os.read(gate, 1)
        for number in (*range(first, 100), *range(first)):
            tell(["got", number, body(number)])

    racers = [Child(partial(work, n % int(packs) * 100 // int(packs))) for n in range(16)]
    os.close(opener)
    told = [tuple(line) for racer in racers for line in racer.join()]
    ran = sorted(line[1:] for line in told if line[0] == "ran")
    assert [number for number, _ in ran] == list(range(100))
    assert sorted(line[1:] for line in told if line[0] == "got") == sorted(ran * 16)


def owners(place):
    """A stopped process is only slow; a killed one is dead at once, whatever it forked."""
    store, (never, _) = opened(place), os.pipe()
    journal = Journal("books", store=store)

    @idempotent_section(key=lambda: "k", store=store, max_wait=0.02, ignore="then")
    def section(then):
        return then()

    @checkpointed(store, key=lambda: "k")
    def job(then):
        return then()

    def work(tell):
        def hang():
            assert journal.state == {}
            if not (orphan := os.fork()):
                with raises(InProgress):
                    journal.snapshot()
                tell(os.getpid())
            os.read(never, 1)
            return orphan

        section(lambda: job(hang))

    owner = Child(work)
    orphan = next(iter(owner))
    try:
        os.kill(owner.pid, signal.SIGSTOP)
        for use in (lambda: section(int), lambda: job(int), journal.snapshot):
            with raises(InProgress, f"process {owner.pid}"):
                use()
        assert journal.replay() == {}
        os.kill(owner.pid, signal.SIGKILL)
        os.waitid(os.P_PID, owner.pid, os.WEXITED | os.WNOWAIT)
        with raises(InDoubt):
            section(int)
        assert job(int) == 0 and journal.state == {}
    finally:
        os.kill(orphan, signal.SIGKILL)
        owner.kill()


def fork_while_open(place):
    """The child's writes last though the parent, which opened the store first, closes it."""
    store, (gate, opener) = opened(place), os.pipe()
    pid_for = idempotent_section(key="n", store=store, name="pid")(lambda n: os.getpid())
    pid_for(0)

    def work(tell):
        tell(pid_for(1))
        os.read(gate, 1)
        tell(pid_for(2))
        signal.pause()

    child = Child(work)
    assert next(iter(child)) == child.pid and pid_for(3) == os.getpid()
    store.close()
    os.write(opener, b"!")
    next(iter(child))
    child.kill()
    assert [pid_for(n) for n in range(4)] == [os.getpid(), child.pid, child.pid, os.getpid()]


def read_only_folder():
    with tempfile.TemporaryDirectory() as folder:
        echo = idempotent_section(key="n", store=f"{folder}/s.db", name="echo")(lambda n: n)
        fresh = idempotent_section(key="n", store=f"{folder}/new/s.db", name="echo")(lambda n: n)
        echo(1)

        def work(tell):
            if os.getuid() == 0:  # root may write anywhere
                os.setuid(65534)
            for call in (echo, fresh):
                with raises(StoreError, "read-only"):
                    call(2)

        Child(lambda tell: None).join()  # closes the connection, which removes the log
        for path in (*Path(folder).iterdir(), Path(folder)):
            path.chmod(0o555)
        Child(work).join()
        for path in (Path(folder), *Path(folder).iterdir()):
            path.chmod(0o700)
        assert (echo(1), echo(2)) == (1, 2)


if __name__ == "__main__":
    logging.disable()
    threading.excepthook = lambda failure: os._exit(3)
    for scenario in sys.argv[1].split(","):
        globals()[scenario](*sys.argv[2:])
