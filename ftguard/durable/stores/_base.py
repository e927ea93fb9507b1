"""What all stores share: the tables, and every statement that reads or writes them."""

from __future__ import annotations

import atexit
import os
import shlex
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, Self, TypeVar

from ftguard._core import clock
from ftguard._core.objects import Resource
from ftguard._core.shield import shielded
from ftguard.durable.stores import _file_locks
from ftguard.durable.stores._rows import Damaged, Entry, Record
from ftguard.errors import StoreError

FORMAT = 1

_T = TypeVar("_T")
Address = tuple[str, int]  # a record's part and seq

_TABLES = (
    "CREATE TABLE ftguard_format (version INTEGER NOT NULL)",
    f"INSERT INTO ftguard_format VALUES ({FORMAT})",
    """CREATE TABLE ftguard_entries (
        id TEXT PRIMARY KEY, kind TEXT NOT NULL, name TEXT NOT NULL, label TEXT NOT NULL,
        status TEXT NOT NULL, owner TEXT NOT NULL, detail TEXT NOT NULL,
        updated DOUBLE PRECISION NOT NULL, expires DOUBLE PRECISION, checksum TEXT NOT NULL)""",
    "CREATE INDEX ftguard_expiry ON ftguard_entries (expires) WHERE expires IS NOT NULL",
    """CREATE TABLE ftguard_records (
        entry TEXT NOT NULL, part TEXT NOT NULL, seq BIGINT NOT NULL, codec TEXT NOT NULL,
        script TEXT NOT NULL, detail TEXT NOT NULL, checksum TEXT NOT NULL,
        signature TEXT NOT NULL, payload {blob} NOT NULL, PRIMARY KEY (entry, part, seq))""",
)
_ENTRY = ", ".join(Entry._fields)
_RECORD = ", ".join(Record._fields)
_HAS_RECORDS = "EXISTS (SELECT 1 FROM ftguard_records WHERE entry = ?)"
_ADD_ENTRY = (
    f"INSERT INTO ftguard_entries ({_ENTRY}) SELECT ?,?,?,?,?,?,?,?,?,? "
    f"WHERE NOT {_HAS_RECORDS} ON CONFLICT DO NOTHING"
)
_SET_ENTRY = f"UPDATE ftguard_entries SET ({_ENTRY}) = (?,?,?,?,?,?,?,?,?,?) WHERE id = ? AND "
_OWNED = "SELECT 1 FROM ftguard_entries WHERE id = ? AND owner = ?"
_PUT_RECORD = (
    f"INSERT INTO ftguard_records ({_RECORD}) SELECT ?,?,?,?,?,?,?,?,? "
    f"WHERE EXISTS ({_OWNED}{{lock}}) ON CONFLICT (entry, part, seq) DO UPDATE SET "
    + ", ".join(f"{column} = excluded.{column}" for column in Record._fields[3:])
)
_PAGE_ROWS = 256


class Store(Resource, ABC):
    """A place for checkpoints, results and journals. It connects on first use.

    A store may be shared by threads and guards, and used on both sides of a `fork`.
    """

    _BLOB: ClassVar[str] = "BLOB"
    _BEGIN: ClassVar[str] = "BEGIN IMMEDIATE"
    _ROW_LOCK: ClassVar[str] = ""
    _may_create = True
    _grace = 0.0  # how long an owner may be out of touch before it counts as dead

    def __init__(self, location: str) -> None:
        self._location = location
        self._mutex = threading.RLock()
        self._connection: Any = None
        self._put_record = _PUT_RECORD.format(lock=self._ROW_LOCK)
        with _fork_gate:
            _stores.add(self)

    def close(self) -> None:
        """Close the connection. Using the store again opens a new one."""
        with self._mutex:
            self._disconnect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._location}>"

    def __deepcopy__(self, memo: object) -> Self:
        return self

    # What each database supplies.

    @abstractmethod
    def _attempt(self, work: Callable[[], _T]) -> _T:
        """Run `work` while connected, turning the driver's errors into `StoreError`.

        After a lost connection `work` may run again, though its first run was committed.
        """

    @abstractmethod
    def _in_transaction(self) -> bool: ...

    @abstractmethod
    def _hold(self, number: int) -> None:
        """Take a lock that other processes can see, and that ends with this process."""

    @abstractmethod
    def _let_go(self, number: int) -> None:
        """Undo `_hold`. This never fails or waits, as the garbage collector may call it."""

    @abstractmethod
    def _is_held(self, number: int) -> bool: ...

    def _structural_damage(self) -> list[str]:
        return []

    def _before_fork(self) -> None:
        pass

    def _after_fork_in_child(self) -> None:
        pass

    def _execute(self, sql: str, values: Sequence[object] = ()) -> Any:
        return self._connection.execute(sql, values)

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
        with self._mutex, shielded():
            return self._attempt(work)

    def _atomically(self, work: Callable[[], _T]) -> _T:
        try:
            self._execute(self._BEGIN)
            result = work()
            self._execute("COMMIT")
        finally:
            if self._in_transaction():
                self._execute("ROLLBACK")
        return result

    def _transact(self, work: Callable[[], _T]) -> _T:
        return self._run(lambda: self._atomically(work))

    def _query(self, sql: str, *values: object) -> list[Any]:
        return self._run(lambda: list(self._execute(sql, values).fetchall()))

    def _change(self, sql: str, values: Sequence[object]) -> bool:
        """Commit one statement, and say whether it changed a row."""
        return self._run(lambda: bool(self._execute(sql, values).rowcount))

    def _error(self, cause: str) -> StoreError:
        return StoreError(f"the store at {self._location} {cause}", store=self._location)

    def _command(self, action: str, entry: Entry) -> str:
        return f"`ftguard store {action} {entry.short_id} --store {shlex.quote(self._location)}`"

    def _refuse_to_create(self) -> None:
        if not self._may_create:
            raise StoreError(f"there is no store at {self._location}; name one with --store")

    def _create_tables(self) -> None:
        self._refuse_to_create()
        for statement in _TABLES:
            self._execute(statement.format(blob=self._BLOB))

    def _check_format(self) -> None:
        (found,) = self._execute("SELECT max(version) FROM ftguard_format").fetchone()
        if not isinstance(found, int):
            raise self._error("is damaged: it has lost its format version")
        if found > FORMAT:
            raise self._error(
                f"has format {found}, and this ftguard reads up to {FORMAT}; upgrade ftguard"
            )

    # Entries.

    def _entry(self, entry_id: str) -> Entry | None:
        rows = self._query(f"SELECT {_ENTRY} FROM ftguard_entries WHERE id = ?", entry_id)
        if not rows:
            return None
        if not (entry := Entry(*rows[0])).intact:
            raise Damaged(
                f"entry {entry_id[:12]} in {self._location} is damaged: it does not match its "
                "checksum; restore a backup, or give it up with `ftguard store purge`. "
                "A journal's state can first be read with replay()"
            )
        return entry

    def _entries(self, prefix: str = "") -> list[Entry]:
        """Every entry whose id starts with `prefix`, damaged or not."""
        sql = f"SELECT {_ENTRY} FROM ftguard_entries WHERE substr(id, 1, ?) = ? ORDER BY updated"
        return [Entry(*row) for row in self._query(sql, len(prefix), prefix)]

    def _expired(self, limit: int) -> list[Entry]:
        sql = f"SELECT {_ENTRY} FROM ftguard_entries WHERE expires <= ? LIMIT ?"
        entries = [Entry(*row) for row in self._query(sql, clock.wall(), limit)]
        return [entry for entry in entries if entry.intact and entry.expired]

    def _swap(self, old: Entry | None, new: Entry) -> bool:
        """Put `new` in the place of `old`, unless someone has changed the entry since."""

        if old is not None:
            sql, values = (
                _SET_ENTRY + "checksum IN (?,?)",
                (*new, new.id, old.checksum, new.checksum),
            )
            return self._change(sql, values)
        if self._change(_ADD_ENTRY, (*new, new.id)):
            return True
        present = f"SELECT (SELECT checksum FROM ftguard_entries WHERE id = ?), {_HAS_RECORDS}"
        ((checksum, has_records),) = self._query(present, new.id, new.id)
        if checksum is None and has_records:
            raise Damaged(
                f"entry {new.short_id} in {self._location} is damaged: it is gone, but its "
                "records are there; `ftguard store verify` lists all damage"
            )
        return bool(checksum == new.checksum)  # ours, from before a lost connection

    def _remove(self, entries: Iterable[Entry]) -> int:
        """Delete those that nobody has changed since, with their records, and count them."""
        sql = "DELETE FROM ftguard_entries WHERE id = ? AND checksum = ?"

        def remove(entry: Entry) -> bool:
            if found := bool(self._execute(sql, (entry.id, entry.checksum)).rowcount):
                self._execute("DELETE FROM ftguard_records WHERE entry = ?", (entry.id,))
            return found

        return self._transact(lambda: sum(map(remove, entries)))

    # Records. Each write is fenced: it happens only if `entry.owner` still owns the entry.

    def _append(self, entry: Entry, record: Record) -> bool:
        return self._change(self._put_record, (*record.sealed(), entry.id, entry.owner))

    def _write(
        self, entry: Entry, put: Sequence[Record] = (), drop: Sequence[tuple[str, int, int]] = ()
    ) -> bool:
        """In one commit: set the entry, delete each (part, first seq, last seq), add records."""
        fence, sealed = (entry.id, entry.owner), [record.sealed() for record in put]
        delete = "DELETE FROM ftguard_records WHERE entry = ? AND part = ? AND seq BETWEEN ? AND ?"

        def work() -> bool:
            if not self._execute(_SET_ENTRY + "owner = ?", (*entry, *fence)).rowcount:
                return False
            for span in drop:
                self._execute(delete, (entry.id, *span))
            for record in sealed:
                self._execute(self._put_record, (*record, *fence))
            return True

        return self._transact(work)

    def _record(self, entry_id: str, part: str, seq: int) -> Record:
        """A record that must be there, verified."""
        sql = f"SELECT {_RECORD} FROM ftguard_records WHERE entry = ? AND part = ? AND seq = ?"
        if rows := self._query(sql, entry_id, part, seq):
            return Record(*rows[0]).verified()
        raise missing(entry_id, part, seq)

    def _records(self, entry_id: str, part: str, after: int) -> Iterator[Record]:
        """A part's records in order, unverified, read a page at a time."""
        sql = (
            f"SELECT {_RECORD} FROM ftguard_records WHERE entry = ? AND part = ? AND seq > ? "
            f"ORDER BY seq LIMIT {_PAGE_ROWS}"
        )
        while page := self._query(sql, entry_id, part, after):
            yield from map(Record._make, page)
            after = page[-1][2]

    def _addresses(self, entry_id: str, part: str | None = None) -> list[Address]:
        sql = "SELECT part, seq FROM ftguard_records WHERE entry = ? {}ORDER BY part, seq"
        if part is None:
            return self._query(sql.format(""), entry_id)
        return self._query(sql.format("AND part = ? "), entry_id, part)


def missing(entry_id: str, part: str, seq: int) -> Damaged:
    return Damaged(
        f"record {part!r} {seq} of entry {entry_id[:12]} is missing, so the store is damaged; "
        "`ftguard store verify` lists all damage",
        position=seq,
    )


# A fork waits until no store is in mid-statement, so that the child inherits no held lock.
_stores: weakref.WeakSet[Store] = weakref.WeakSet()
_fork_gate = threading.RLock()
_paused: list[Store] = []


def _pause() -> None:
    _fork_gate.acquire()
    for store in list(_stores):
        store._mutex.acquire()
        _paused.append(store)
        store._before_fork()
    _file_locks.mutex.acquire()


def _resume(*, in_child: bool = False) -> None:
    if in_child:
        _file_locks.disown()
    _file_locks.mutex.release()
    while _paused:
        store = _paused.pop()
        if in_child:
            store._after_fork_in_child()
        store._mutex.release()
    _fork_gate.release()


@atexit.register
def _close_all() -> None:
    for store in list(_stores):
        if store._mutex.acquire(blocking=False):  # a daemon thread may be using it
            store._disconnect()
            store._mutex.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_pause, after_in_parent=_resume, after_in_child=lambda: _resume(in_child=True)
    )
