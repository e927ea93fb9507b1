"""A store on a PostgreSQL server, for many machines."""

from __future__ import annotations

import queue
import re
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar
from urllib.parse import unquote

from ftguard._core import options
from ftguard._core.extras import require
from ftguard.durable.stores._base import Store
from ftguard.durable.stores._postgres_session import Session, open_connection
from ftguard.durable.stores._schema import FORMAT, TABLES
from ftguard.durable.stores._waiting import OutOfTime, Patience
from ftguard.errors import StoreError

_T = TypeVar("_T")

SCHEMES = ("postgresql://", "postgres://")
_CREATION_LOCK = int.from_bytes(b"ftguard")
_KEEPER_SECONDS = 0.5
_KEEPER_PATIENCE = 10.0
_LONGEST_PAUSE = 0.05
_STANDBY = "25006"  # read_only_sql_transaction
_IS_HELD = """SELECT 1 FROM pg_locks
    WHERE locktype = 'advisory' AND classid::bigint = ? AND objid::bigint = ? AND objsubid = 1"""
_STORES_ON_PATH = """SELECT schemaname::text,
        tableowner = current_user AND current_schema() = current_user
    FROM pg_tables WHERE tablename = 'ftguard_format' AND schemaname = ANY(current_schemas(false))
    ORDER BY array_position(current_schemas(false), schemaname)"""
_HAS_TABLES = "SELECT 1 FROM pg_tables WHERE tablename = 'ftguard_format' AND schemaname::text = ?"
_QUERY_PASSWORD = re.compile(r"password=([^&]*)")


class PostgresStore(Store):
    """A store in four `ftguard_` tables of a PostgreSQL database, for many machines.

    A URL given as `store=` means this class with its defaults. It needs the `postgres` extra.

    Args:
        url: A `postgresql://` URL, with any of libpq's parameters. Of several hosts, the one that
            takes writes is used. The tables go in the first schema of the search path.
        timeout: The longest that one operation waits, in seconds or as a `timedelta`: for other
            threads, a locked row, a silent server, and a lost connection to come back. It then
            raises `StoreError`. A first connection that is refused is an error at once.
        grace: How long an owner may be cut off from the server before it counts as dead.

    Raises:
        ValueError: If `url` is not such a URL.

    Example:
        ```python
        store = PostgresStore("postgresql://shop@db1,db2/shop", timeout=5)
        ```
    """

    _BLOB = "BYTEA"
    _BEGIN = "BEGIN"
    _BUSY = "did not answer within its timeout"

    def __init__(
        self, url: str, *, timeout: options.Duration = 30.0, grace: options.Duration = 15.0
    ) -> None:
        if not isinstance(url, str) or not url.startswith(SCHEMES):
            raise ValueError("PostgresStore takes a URL, as in postgresql://user@host/database")
        self._url = url
        self._timeout = options.seconds("timeout", timeout)
        self._grace = options.seconds("grace", grace)
        self._schema: str | None = None
        self._was_connected = False
        self._start_without_owners()
        location, self._secrets = _without_password(url)
        super().__init__(location)

    def _start_without_owners(self) -> None:
        self._number = super()._lock_number()  # one lock stands for all of this store's claims
        self._owners: dict[str, int] = {}  # each with its lock
        self._departed: deque[tuple[str, str]] = deque()  # entries that name an owner that is gone
        self._connecting: Future[Any] | None = None
        self._keeper: threading.Thread | None = None
        self._keeper_mutex = threading.Lock()
        self._wake: queue.SimpleQueue[None] = queue.SimpleQueue()

    def close(self) -> None:
        """Close the connection. Using the store again opens a new one."""
        with self._keeper_mutex:
            keeper = None if self._owners else self._keeper
            if keeper:
                self._keeper = None
                self._wake.put(None)
        with self._mutex:
            self._disconnect()
            if self._connecting is not None:
                self._connecting.add_done_callback(_close_if_made)
                self._connecting = None
        if keeper:
            keeper.join()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._url,), {"_timeout": self._timeout, "_grace": self._grace}

    def _reader(self) -> PostgresStore:
        reader = PostgresStore(self._url, timeout=self._timeout, grace=self._grace)
        reader._read_only, reader._may_create = True, self._may_create
        return reader

    # Statements.

    def _stream(self, sql: str) -> Iterable[Any]:
        return self._connection.stream(sql)  # type: ignore[no-any-return]

    def _begin_snapshot(self) -> None:
        self._in_snapshot = True  # so that this is no turn, which would be committed
        self._read(lambda: self._execute("BEGIN ISOLATION LEVEL REPEATABLE READ"))

    def _lock_tables(self) -> None:
        self._execute(f"LOCK TABLE {', '.join(TABLES)} IN EXCLUSIVE MODE")

    def _renew_patience(self) -> None:
        self._connection.patience = Patience(self._timeout)

    def _in_transaction(self) -> bool:
        return bool(self._connection.in_transaction)

    def _atomically(self, work: Callable[[], _T]) -> _T:
        if self._connection.is_pooled:  # the whole turn is a transaction
            return work()
        return super()._atomically(work)

    def _attempt(self, work: Callable[[], _T], patience: Patience, writes: bool) -> _T:
        psycopg = require("psycopg", "postgres")
        cause = ""
        try:
            while True:
                try:
                    return self._try_turn(work, patience)
                except (psycopg.Error, UnicodeError) as error:
                    cause = " ".join(str(error).split())
                    on_standby = getattr(error, "sqlstate", None) == _STANDBY
                # Raised out here, since the driver's error holds the password.
                for secret in self._secrets:
                    cause = cause.replace(secret, "***")
                if self._in_snapshot or (self._connection is not None and not on_standby):
                    raise self._error(f"failed: {cause}")
                self._disconnect()
                if not self._was_connected:
                    raise self._error(f"cannot be reached: {cause}")
                patience.pause(_LONGEST_PAUSE)
        except OutOfTime:
            if not cause:
                raise
            raise OutOfTime(f"lost its connection, and could not get it back: {cause}") from None

    def _try_turn(self, work: Callable[[], _T], patience: Patience) -> _T:
        session: Session = self._connection or self._connect(patience)
        session.patience = patience
        if self._in_snapshot:
            return work()
        try:
            while self._departed:
                session.run_turn(self._locks(), partial(self._disown_if_gone, *self._departed[0]))
                self._departed.popleft()
            return session.run_turn(self._locks(), work)
        except BaseException as error:
            if not (isinstance(error, Exception) and session.is_usable):
                self._disconnect()
                # A claim that was in flight may yet be committed, and must not seem alive for ever.
                self._number = super()._lock_number()
            raise

    # Connecting.

    def _connect(self, patience: Patience) -> Session:
        session = Session(self._new_connection(patience), patience)
        self._adopt(session)
        try:
            session.set_up(self._timeout)
            session.run_turn(set(), lambda: self._atomically(self._prepare))
        except BaseException:
            self._disconnect()
            raise
        self._was_connected = True
        return session

    def _new_connection(self, patience: Patience) -> Any:
        """Made in a thread, which the next caller waits for if this one gives up."""
        psycopg = require("psycopg", "postgres")
        url, read_only = self._url, self._read_only

        def make(made: Future[Any]) -> None:
            try:
                made.set_result(open_connection(psycopg, url, read_only=read_only))
            except BaseException as error:
                made.set_exception(error)

        if (made := self._connecting) is None:
            made = self._connecting = Future()
            thread = threading.Thread(
                target=make, args=(made,), name="ftguard-connect", daemon=True
            )
            try:
                thread.start()
            except RuntimeError:  # the interpreter is exiting
                make(made)
        while not made.done():
            wait([made], patience.next_wait())
        self._connecting = None
        return made.result()

    def _prepare(self) -> None:
        if self._schema is None:
            self._schema = self._choose_schema()
        self._connection.use_schema(self._schema)
        self._format = self._stored_format()
        if self._format < FORMAT and not self._read_only:
            self._execute("SELECT pg_advisory_xact_lock(?)", (_CREATION_LOCK,))
            self._migrate()
            self._format = FORMAT

    def _choose_schema(self) -> str:
        """The first of the search path, unless that would abandon the store that was in use."""
        ((first,),) = self._execute("SELECT current_schema()::text").fetchall()
        if first is None:
            raise self._error("has no schema: none of those in its search path exists")
        for schema, was_ours in self._execute(_STORES_ON_PATH).fetchall()[:1]:
            # Format 1 used a store anywhere on the path, and the default path begins with a
            # schema that is named after the user, and that may have been made since.
            if schema != first and (was_ours or self._began_in_format_1(schema)):
                warnings.warn(
                    f"the store at {self._location} is in the schema {schema!r}, though the search "
                    f"path begins with {first!r}; name just one of them in the URL, as in "
                    f"?options=-csearch_path%3D{schema}",
                    stacklevel=1,
                )
                return str(schema)
        return str(first)

    def _began_in_format_1(self, schema: str) -> bool:
        may_read = "SELECT has_table_privilege(quote_ident(?) || '.' || 'ftguard_format', 'SELECT')"
        if not self._execute(may_read, (schema,)).fetchall()[0][0]:
            return False
        self._connection.use_schema(schema)
        return any(row[-1] == 1 for row in self._execute("SELECT * FROM ftguard_format").fetchall())

    def _has_tables(self) -> bool:
        return bool(self._execute(_HAS_TABLES, (self._schema,)).fetchall())

    # Owners.

    def _lock_number(self) -> int:
        return self._number

    def _locks(self) -> set[int]:
        return set(self._owners.copy().values())

    def _hold(self, number: int, owner: str) -> None:
        """The lock is taken ahead of the next statement, which is the one that claims."""
        with self._keeper_mutex:
            self._owners[owner] = number
            if self._keeper is None:
                self._wake = queue.SimpleQueue()
                self._keeper = threading.Thread(
                    target=self._keep_locks, args=(self._wake,), name="ftguard-store", daemon=True
                )
                self._keeper.start()

    def _let_go(self, number: int, owner: str, still_named_in: str | None) -> None:
        self._owners.pop(owner, None)
        if still_named_in is not None:
            self._departed.append((still_named_in, owner))
        session = self._connection
        if session is not None and session.is_pooled and not self._owners:
            self._wake.put(None)  # others may be waiting for the pooler's session

    def _disown_if_gone(self, entry_id: str, owner: str) -> None:
        if owner not in self._owners:
            self._disown(entry_id, owner)

    def _is_held(self, number: int) -> bool:
        # Twice, since behind a pooler the lock is free for a moment at each commit.
        return any(self._query(_IS_HELD, number >> 32, number & 0xFFFFFFFF) for _ in range(2))

    def _keep_locks(self, wake: queue.SimpleQueue[None]) -> None:
        """Take the locks again after a server restart, while their owners are busy elsewhere."""
        me = threading.current_thread()
        while True:
            with suppress(queue.Empty):
                wake.get(timeout=min(_KEEPER_SECONDS, self._grace / 4))
            with self._mutex:
                if self._keeper is not me:
                    return
                with suppress(StoreError, OutOfTime):
                    ping = partial(self._execute, "SELECT 1")
                    self._attempt(ping, _KeepersPatience(lambda: self._keeper is me), False)
                with self._keeper_mutex:
                    holds_locks = self._connection is not None and self._connection.locks
                    if self._keeper is me and not (self._owners or holds_locks):
                        self._keeper = None
                        return

    def _after_fork(self, *, in_child: bool) -> None:
        if in_child:
            self._start_without_owners()
            if self._connection is not None:
                self._connection.leave_to_parent()
            self._disconnect()


class _KeepersPatience(Patience):
    """Tries once to connect, and stops waiting when the store is closed."""

    def __init__(self, is_needed: Callable[[], bool]) -> None:
        super().__init__(_KEEPER_PATIENCE)
        self._is_needed = is_needed

    def next_wait(self) -> float:
        if not self._is_needed():
            raise OutOfTime
        return super().next_wait()

    def pause(self, longest: float) -> None:
        raise OutOfTime


def _close_if_made(made: Future[Any]) -> None:
    if made.exception() is None:
        made.result().close()


def _without_password(url: str) -> tuple[str, list[str]]:
    """The URL as it may be shown, and the strings that must not be, longest first."""
    scheme, _, rest = url.partition("://")
    passwords = _QUERY_PASSWORD.findall(rest)
    login, at, place = _QUERY_PASSWORD.sub("password=***", rest).rpartition("@")
    user, _, password = login.partition(":")
    # The driver splits a password with unescaped punctuation, and quotes the pieces in errors.
    pieces = {part for p in (*passwords, password) for part in (p, *re.split(r"[@/:?&=,]", p))}
    secrets = {form for piece in pieces for form in (piece, unquote(piece)) if form}
    return f"{scheme}://{user}{at}{place}", sorted(secrets, key=len, reverse=True)
