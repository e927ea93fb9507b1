"""One connection to PostgreSQL: bounded waits, its schema, its text, and poolers.

A pooler may give each transaction another of the server's sessions. Behind one, settings and
locks last for a transaction, and the next transaction begins in the message that ends the last,
so that the pooler leaves this client its session for as long as a lock is needed.
"""

from __future__ import annotations

import os
import re
import selectors
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from ftguard.durable.stores._waiting import Patience

_T = TypeVar("_T")

# Both ends notice within about half a minute that the other's machine is gone.
_CLIENT_DEFAULTS = {
    "application_name": "ftguard",
    "connect_timeout": 10,
    "keepalives_idle": 15,
    "keepalives_interval": 5,
    "keepalives_count": 3,
    "tcp_user_timeout": 30_000,
}
_KEEPALIVES = (
    "SET tcp_keepalives_idle = 15; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 3"
)
_SETTINGS = """SET {scope} lock_timeout = {milliseconds}; SET {scope} extra_float_digits = 3;
    SET {scope} idle_in_transaction_session_timeout = 0;
    SELECT set_config('synchronous_commit', 'on', {is_local})
        WHERE current_setting('synchronous_commit') = 'off'"""
_TABLE = re.compile(r"(?<!')\bftguard_(?:format|entries|records|chunks)\b")
_ESCAPED = "\x01"  # begins text that the server could not have stored as it was
_UNSTORABLE = re.compile("^\x01|[\0\ud800-\udfff]")
_POLL_SECONDS = 0.05
_Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)


class Result(NamedTuple):
    rowcount: int
    rows: list[tuple[Any, ...]]

    def fetchall(self) -> list[tuple[Any, ...]]:
        return self.rows


def open_connection(psycopg: Any, url: str, *, read_only: bool) -> Any:
    """To a server that takes writes. A reader makes do with a standby."""
    given = psycopg.conninfo.conninfo_to_dict(url)
    settings = {**_CLIENT_DEFAULTS, **given, "client_encoding": "UTF8", "autocommit": True}
    if read_only and "," not in given.get("host", ""):
        return psycopg.connect(**settings)
    try:
        return psycopg.connect(**{"target_session_attrs": "read-write", **settings})
    except psycopg.OperationalError:
        if not read_only:
            raise
    return psycopg.connect(**settings)


class Session:
    """Set `patience` before each use."""

    def __init__(self, connection: Any, patience: Patience) -> None:
        self.patience = patience
        self.is_pooled = False
        self.locks: set[int] = set()
        self._connection = connection
        self._takes_any_text = connection.info.parameter_status("server_encoding") == "UTF8"
        self._prefix = ""
        self._begin = ""
        self._statements: dict[str, str] = {}
        self._waits = 0
        # psycopg has no timeout for a statement, but does all its waiting in this method.
        connection.wait = self._wait_with_patience

    def set_up(self, timeout: float) -> None:
        ((pid,),) = self.execute("SELECT pg_backend_pid()").rows
        if not self._waits:
            raise ImportError('this psycopg cannot be given a timeout; install "psycopg<3.4"')
        self.is_pooled = pid != self._connection.info.backend_pid  # a pooler makes one up
        settings = _SETTINGS.format(
            scope="LOCAL" if self.is_pooled else "SESSION",
            is_local=self.is_pooled,
            milliseconds=min(max(1, round(timeout * 1000)), 2**31 - 1),
        )
        if self.is_pooled:
            self._connection.prepare_threshold = None
            self._begin = f"BEGIN ISOLATION LEVEL READ COMMITTED; {settings}"
        else:
            self._send(f"{_KEEPALIVES}; {settings}")
            self._send("SET default_transaction_isolation = 'read committed'")

    def use_schema(self, name: str) -> None:
        self._prefix = '"{}".'.format(name.replace('"', '""').replace("%", "%%"))
        self._statements.clear()

    def _wait_with_patience(self, steps: Generator[int, int, _T], *_: Any, **__: Any) -> _T:
        """Each step names the events that it needs, as `selectors` does, and is sent those seen."""
        self._waits += 1
        try:
            events = next(steps)
            while True:
                with _Selector() as selector:
                    selector.register(self._connection.fileno(), events)
                    while not (ready := selector.select(_POLL_SECONDS)):
                        self.patience.next_wait()
                events = steps.send(ready[0][1])
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]

    # Statements.

    def execute(self, sql: str, values: Sequence[object] = ()) -> Result:
        stored = [self._escape(value) if type(value) is str else value for value in values]
        # In binary, since a large payload would pass the server's limit on a value as hex.
        cursor = self._connection.execute(self._translate(sql), stored, binary=bool(values))
        rows = cursor.fetchall() if cursor.pgresult.nfields else []
        return Result(cursor.rowcount, [_unescape(row) for row in rows])

    def stream(self, sql: str) -> Iterator[tuple[Any, ...]]:
        self._send("SELECT 1" if self.is_pooled else "BEGIN")
        self.execute(f"DECLARE ftguard_rows NO SCROLL CURSOR FOR {sql}")
        while rows := self.execute("FETCH 5000 FROM ftguard_rows").rows:
            yield from rows
        self._send("CLOSE ftguard_rows" if self.is_pooled else "COMMIT")

    def _send(self, script: str) -> None:
        self._connection.execute(script, prepare=False)

    def _translate(self, sql: str) -> str:
        if (translated := self._statements.get(sql)) is None:
            translated = _TABLE.sub(lambda table: self._prefix + table[0], sql.replace("?", "%s"))
            self._statements[sql] = translated
        return translated

    def _escape(self, text: str) -> str:
        if _UNSTORABLE.search(text) or not (self._takes_any_text or text.isascii()):
            return _ESCAPED + text.encode("unicode_escape").decode()
        return text

    # Turns.

    def begin_turn(self, locks: set[int]) -> None:
        """Hold just `locks`. They are shared, as our last connection may still seem alive."""
        if not self.is_pooled:
            for number in locks - self.locks:
                self.execute("SELECT pg_advisory_lock_shared(?::bigint)", (number,))
            for number in self.locks - locks:
                self.execute("SELECT pg_advisory_unlock_shared(?::bigint)", (number,))
        elif not self.in_transaction:
            self._send(self._begin + _locking(locks))
        elif locks - self.locks:
            self._send(_locking(locks))
        self.locks = locks

    def end_turn(self, verdict: str) -> None:
        """Behind a pooler, COMMIT or ROLLBACK the turn."""
        if self.is_pooled:
            self._send(f"{verdict}; {self._begin}{_locking(self.locks)}" if self.locks else verdict)
        elif self.in_transaction:
            self._send("ROLLBACK")

    def run_turn(self, locks: set[int], work: Callable[[], _T]) -> _T:
        self.begin_turn(locks)
        try:
            result = work()
        except Exception:
            if self.in_transaction:
                self.end_turn("ROLLBACK")
            raise
        self.end_turn("COMMIT")
        return result

    @property
    def in_transaction(self) -> bool:
        return self._status in ("INTRANS", "INERROR")

    @property
    def is_usable(self) -> bool:
        return self._status not in ("ACTIVE", "UNKNOWN")

    @property
    def _status(self) -> str:
        return str(self._connection.info.transaction_status.name)

    def close(self) -> None:
        self._connection.close()

    def leave_to_parent(self) -> None:
        """After a fork: let go of the socket without saying goodbye on it."""
        if not self._connection.closed:
            nowhere = os.open(os.devnull, os.O_RDWR)
            os.dup2(nowhere, self._connection.fileno(), inheritable=False)
            os.close(nowhere)


def _locking(locks: set[int]) -> str:
    return "".join(f"; SELECT pg_advisory_xact_lock_shared({number}::bigint)" for number in locks)


def _unescape(row: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(
        value[1:].encode().decode("unicode_escape", "replace")
        if type(value) is str and value.startswith(_ESCAPED)
        else value
        for value in row
    )
