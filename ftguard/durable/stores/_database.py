"""What a store does with its connection: taking turns, waiting, migrating, forking."""

from __future__ import annotations

import atexit
import os
import threading
import time
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar, TypeVar

from ftguard._core import blocking
from ftguard._core.objects import Resource
from ftguard._core.shield import shielded
from ftguard.durable.stores import _file_locks
from ftguard.durable.stores._schema import FORMAT, migration
from ftguard.durable.stores._waiting import OutOfTime, Patience, Unavailable, queued_since
from ftguard.errors import StoreError

_T = TypeVar("_T")


class Database(Resource, ABC):
    """One connection, made on first use, on which threads take turns."""

    _BLOB: ClassVar[str] = "BLOB"
    _BEGIN: ClassVar[str] = "BEGIN IMMEDIATE"
    _BUSY: ClassVar[str] = "was kept locked for longer than its timeout"
    _timeout = 30.0
    _may_create = True
    _read_only = False

    def __init__(self, location: str) -> None:
        self._location = location
        self._mutex = threading.RLock()
        self._connection: Any = None
        self._format = FORMAT  # older only while the store is read without being migrated
        self._in_snapshot = False
        self._unavailable_at = self._prompt_write_at = float("-inf")
        with _fork_gate:
            _databases.add(self)

    # What each database supplies.

    @abstractmethod
    def _attempt(self, work: Callable[[], _T], patience: Patience, writes: bool) -> _T:
        """Run `work` while connected, turning the driver's errors into `StoreError`.

        After a lost connection `work` may run again, though its first run was committed.
        """

    @abstractmethod
    def _in_transaction(self) -> bool: ...

    @abstractmethod
    def _has_tables(self) -> bool: ...

    def _lock_tables(self) -> None:
        """In a transaction: keep every other writer out until it ends."""

    def _renew_patience(self) -> None:
        """In a long transaction: let the next statement wait for the whole timeout."""

    def _before_fork(self) -> None:
        pass

    def _after_fork(self, *, in_child: bool) -> None:
        pass

    def _execute(self, sql: str, values: Sequence[object] = ()) -> Any:
        return self._connection.execute(sql, values)

    def _stream(self, sql: str) -> Iterable[Any]:
        """A query's rows, without holding them all. Nothing else may run meanwhile."""
        return self._execute(sql)  # type: ignore[no-any-return]

    def _adopt(self, connection: Any) -> None:
        self._closer = weakref.finalize(self, connection.close)
        self._closer.atexit = False  # `_close_all` does it, and lets a later use reconnect
        self._connection = connection

    def _disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            self._closer.detach()
            connection.close()

    # Running statements.

    def _run(self, work: Callable[[], _T]) -> _T:
        """Run work that may write."""
        return self._take_turn(work, True)

    def _read(self, work: Callable[[], _T]) -> _T:
        return self._take_turn(work, False)

    def _take_turn(self, work: Callable[[], _T], writes: bool) -> _T:
        patience = Patience(self._timeout, self._time_spent_queueing())
        with shielded():
            try:
                locked = self._mutex.acquire(False)
                while not locked:
                    seconds = patience.next_wait_in_queue(self._prompt_write_at)
                    locked = self._mutex.acquire(True, seconds)
                try:
                    result = self._attempt(work, patience, writes)
                    if writes and not patience.has_waited:
                        self._prompt_write_at = time.monotonic()
                    return result
                finally:
                    self._mutex.release()
            except OutOfTime as error:
                cause = str(error) or self._BUSY
            self._unavailable_at = time.monotonic()
            raise self._error(cause, Unavailable)

    def _time_spent_queueing(self) -> float:
        """For a thread or a journal, as far as an outage was the cause."""
        waited, since = blocking.time_queued(), queued_since.get()
        if since is not None and since < self._unavailable_at:
            waited += time.monotonic() - since
        return waited and min(waited, time.monotonic() - self._prompt_write_at)

    def _atomically(self, work: Callable[[], _T]) -> _T:
        self._execute(self._BEGIN)
        try:
            result = work()
            self._execute("COMMIT")
        except Exception:  # after an interrupt, which must not wait, the turn sees to it
            if self._in_transaction():
                self._execute("ROLLBACK")
            raise
        return result

    def _transact(self, work: Callable[[], _T]) -> _T:
        return self._run(lambda: self._atomically(work))

    def _query(self, sql: str, *values: object) -> list[Any]:
        return self._read(lambda: list(self._execute(sql, values).fetchall()))

    def _change(self, sql: str, values: Sequence[object]) -> bool:
        """Commit one statement, and say whether it changed a row."""
        return self._run(lambda: bool(self._execute(sql, values).rowcount))

    @contextmanager
    def _snapshot(self) -> Iterator[None]:
        """All reads in the block see one moment. Only for a store that nobody else uses."""
        self._read(lambda: None)
        try:
            self._begin_snapshot()
            self._format = self._read(self._stored_format)
            yield
        finally:
            self._in_snapshot = False
            self._disconnect()

    def _begin_snapshot(self) -> None:
        def begin() -> None:
            self._execute("BEGIN")
            self._in_snapshot = True  # so that this turn does not end

        self._read(begin)

    def _error(self, cause: str, kind: type[StoreError] = StoreError) -> StoreError:
        return kind(f"the store at {self._location} {cause}", store=self._location)

    # Formats.

    def _refuse_to_create(self) -> None:
        if self._read_only or not self._may_create:
            hint = "" if self._may_create else "; name one with --store"
            raise StoreError(f"there is no store at {self._location}{hint}", store=self._location)

    def _stored_format(self) -> int:
        """0 for an empty database."""
        if not self._has_tables():
            self._refuse_to_create()
            return 0
        ((found,),) = self._execute("SELECT max(version) FROM ftguard_format").fetchall()
        if not isinstance(found, int) or found < 1:
            raise self._error("is damaged: it has lost its format version")
        if found > FORMAT:
            raise self._error(
                f"has format {found}, and this ftguard reads up to {FORMAT}; upgrade ftguard"
            )
        return found

    def _migrate(self) -> None:
        """Create the tables or bring them up to date. Call it in a transaction, alone."""
        for statement in migration(self._stored_format(), self._BLOB):
            self._execute(statement)


# A fork waits until no store is in mid-statement, so that the child inherits no held lock.
_databases: weakref.WeakSet[Database] = weakref.WeakSet()
_fork_gate = threading.RLock()
_paused: list[Database] = []


def _pause() -> None:
    _fork_gate.acquire()
    for database in list(_databases):
        database._mutex.acquire()
        _paused.append(database)
        database._before_fork()
    _file_locks.mutex.acquire()


def _resume(*, in_child: bool = False) -> None:
    if in_child:
        _file_locks.disown()
    _file_locks.mutex.release()
    while _paused:
        database = _paused.pop()
        database._after_fork(in_child=in_child)
        database._mutex.release()
    _fork_gate.release()


@atexit.register
def _close_all() -> None:
    for database in list(_databases):
        if database._mutex.acquire(blocking=False):  # a daemon thread may be using it
            database._disconnect()
            database._mutex.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_pause, after_in_parent=_resume, after_in_child=lambda: _resume(in_child=True)
    )
