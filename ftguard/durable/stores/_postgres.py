"""A store on a PostgreSQL server, for many machines."""

from __future__ import annotations

import os
import re
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar
from urllib.parse import unquote

from ftguard._core import options
from ftguard._core.extras import require
from ftguard.durable.stores._base import Store
from ftguard.errors import StoreError

_T = TypeVar("_T")

SCHEMES = ("postgresql://", "postgres://")
_CREATION_LOCK = int.from_bytes(b"ftguard")
_KEEPER_SECONDS = 0.5
# Both ends notice within about half a minute that the other's machine is gone.
_CLIENT_DEFAULTS = {
    "application_name": "ftguard",
    "connect_timeout": 10,
    "keepalives_idle": 15,
    "keepalives_interval": 5,
    "keepalives_count": 3,
    "tcp_user_timeout": 30_000,
}
_SESSION = """
    SET tcp_keepalives_idle = 15; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 3;
    SET extra_float_digits = 3; SET default_transaction_isolation = 'read committed';
    SELECT set_config('synchronous_commit', 'on', false)
        WHERE current_setting('synchronous_commit') = 'off'"""
_IS_HELD = """SELECT 1 FROM pg_locks
    WHERE locktype = 'advisory' AND classid::bigint = ? AND objid::bigint = ? AND objsubid = 1"""
_QUERY_PASSWORD = re.compile(r"password=([^&]*)")


class PostgresStore(Store):
    """A store in three `ftguard_` tables of the database at `url`.

    `timeout` is how long to keep trying after a lost connection, or to wait for a locked row.
    `grace` is how long an owner may be cut off from the server before it counts as dead.
    """

    _BLOB = "BYTEA"
    _BEGIN = "BEGIN"
    _ROW_LOCK = " FOR UPDATE"

    def __init__(
        self, url: str, *, timeout: options.Duration = 30.0, grace: options.Duration = 15.0
    ) -> None:
        if not isinstance(url, str) or not url.startswith(SCHEMES):
            raise ValueError("PostgresStore takes a URL, as in postgresql://user@host/database")
        self._url = url
        self._timeout = options.seconds("timeout", timeout)
        self._grace = options.seconds("grace", grace)
        self._wanted: set[int] = set()  # the locks that this process's claims need
        self._locked: set[int] = set()  # the locks that the present connection has
        self._keeper: threading.Thread | None = None
        self._wake = threading.Event()
        self._was_connected = False
        location, self._secrets = _without_password(url)
        super().__init__(location)

    def close(self) -> None:
        with self._mutex:
            keeper = None if self._wanted else self._keeper
            if keeper:
                self._keeper = None
                self._wake.set()
            self._disconnect()
        if keeper:
            keeper.join()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._url,), {"_timeout": self._timeout, "_grace": self._grace}

    def _execute(self, sql: str, values: Sequence[object] = ()) -> Any:
        # In binary, since a large payload would pass the server's limit on a value as hex.
        return self._connection.execute(sql.replace("?", "%s"), values or None, binary=bool(values))

    def _in_transaction(self) -> bool:
        return self._connection.info.transaction_status.name in ("INTRANS", "INERROR")

    def _attempt(self, work: Callable[[], _T], *, patient: bool = True) -> _T:
        psycopg = require("psycopg", "postgres")
        deadline = None
        while True:
            try:
                if self._connection is None:
                    self._connect(psycopg)
                self._match_locks()
                return work()
            except (psycopg.Error, UnicodeError) as error:
                cause = " ".join(str(error).split())
                lost = self._connection is None or self._connection.closed
            except BaseException as error:
                if not isinstance(error, StoreError):
                    self._disconnect()  # it may be in mid-statement
                raise
            # Raised out here, since the driver's error holds the password.
            for secret in self._secrets:
                cause = cause.replace(secret, "***")
            if not lost:
                raise self._error(f"failed: {cause}")
            self._disconnect()
            if not self._was_connected:
                raise self._error(f"cannot be reached: {cause}")
            deadline = deadline or time.monotonic() + self._timeout
            if not patient or time.monotonic() >= deadline:
                raise self._error(f"lost its connection, and could not get it back: {cause}")
            time.sleep(0.05)

    def _connect(self, psycopg: Any) -> None:
        settings = {**_CLIENT_DEFAULTS, **psycopg.conninfo.conninfo_to_dict(self._url)}
        self._locked = set()
        self._adopt(psycopg.connect(**settings, autocommit=True))
        try:
            self._execute(f"SET lock_timeout = {max(1, round(self._timeout * 1000))}; {_SESSION}")
            self._atomically(self._prepare)
        except BaseException:
            self._disconnect()
            raise
        self._was_connected = True

    def _prepare(self) -> None:
        self._execute("SELECT pg_advisory_xact_lock(?)", (_CREATION_LOCK,))
        found = self._execute(
            "SELECT 1 FROM pg_tables "
            "WHERE tablename = 'ftguard_format' AND schemaname = ANY(current_schemas(false))"
        )
        if found.fetchall():
            self._check_format()
        else:
            self._create_tables()

    def _match_locks(self) -> None:
        wanted = self._wanted.copy()
        for number in wanted - self._locked:
            # Shared, since the server may not yet have noticed that our last connection is dead.
            self._execute("SELECT pg_advisory_lock_shared(?::bigint)", (number,))
            self._locked.add(number)
        for number in self._locked - wanted:
            self._execute("SELECT pg_advisory_unlock_shared(?::bigint)", (number,))
            self._locked.remove(number)

    def _hold(self, number: int) -> None:
        """The lock is taken ahead of the next statement, which is the one that claims."""
        with self._mutex:
            self._wanted.add(number)
            if self._keeper is None:
                self._wake = threading.Event()
                self._keeper = threading.Thread(
                    target=self._keep_locks, args=(self._wake,), name="ftguard-store", daemon=True
                )
                self._keeper.start()

    def _let_go(self, number: int) -> None:
        self._wanted.discard(number)

    def _is_held(self, number: int) -> bool:
        return bool(self._query(_IS_HELD, number >> 32, number & 0xFFFFFFFF))

    def _keep_locks(self, stop: threading.Event) -> None:
        """Take the locks again after a server restart, while their owners are busy elsewhere."""
        while not stop.wait(min(_KEEPER_SECONDS, self._grace / 4)):
            with self._mutex:
                if stop.is_set():
                    return
                with suppress(StoreError):
                    self._attempt(lambda: self._execute("SELECT 1"), patient=False)
                if not self._wanted and (self._connection is None or not self._locked):
                    self._keeper = None
                    return

    def _after_fork_in_child(self) -> None:
        self._wanted, self._keeper = set(), None
        if self._connection is not None and not self._connection.closed:
            # Let go of the parent's socket without saying goodbye on it.
            nowhere = os.open(os.devnull, os.O_RDWR)
            os.dup2(nowhere, self._connection.fileno(), inheritable=False)
            os.close(nowhere)
        self._disconnect()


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
