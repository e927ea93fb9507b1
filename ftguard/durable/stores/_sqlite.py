"""The default store, a SQLite file, and its twin in memory."""

from __future__ import annotations

import os
import sqlite3
import stat
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from ftguard._core import options
from ftguard.durable.stores import _file_locks
from ftguard.durable.stores._base import Store

_T = TypeVar("_T")

_NOT_A_STORE = "is not an ftguard store, and is left as it is; give store= a path of its own"
_CAUSES = {
    sqlite3.SQLITE_FULL: "cannot be written: the disk is full",
    sqlite3.SQLITE_IOERR: "cannot be read or written: the disk may be full or failing",
    sqlite3.SQLITE_READONLY: "cannot be written: the file or its folder is read-only",
    sqlite3.SQLITE_CANTOPEN: "cannot be opened: the file or its folder is read-only or missing",
    sqlite3.SQLITE_NOTADB: _NOT_A_STORE,
    sqlite3.SQLITE_CORRUPT: "is damaged; restore a backup",
    sqlite3.SQLITE_BUSY: "was kept locked by another process for longer than its timeout",
}
_SMALLEST_DATABASE = 512
# Closing any descriptor of a file drops SQLite's locks on it, so none is open while we create it.
_creating = threading.Lock()


def _code(error: Exception) -> int:
    return int(getattr(error, "sqlite_errorcode", 0)) & 0xFF


class _SQLite(Store):
    def _connect(self) -> None:
        """Make sure that `_connection` is usable."""
        raise NotImplementedError

    def _open(self, path: str, timeout: float) -> None:
        self._adopt(
            sqlite3.connect(path, timeout=timeout, isolation_level=None, check_same_thread=False)
        )
        # Damaged text must reach the checksum, so that an earlier record can stand in.
        self._connection.text_factory = lambda text: text.decode(errors="replace")

    def _attempt(self, work: Callable[[], _T]) -> _T:
        try:
            self._connect()
            if self._in_transaction():  # a second Ctrl-C cut a rollback short
                self._execute("ROLLBACK")
            return work()
        except sqlite3.Error as error:
            raise self._error(f"{_CAUSES.get(_code(error), 'failed')} ({error})") from error

    def _in_transaction(self) -> bool:
        return bool(self._connection.in_transaction)

    def _structural_damage(self) -> list[str]:
        return [line for (line,) in self._query("PRAGMA integrity_check") if line != "ok"]


class SQLiteStore(_SQLite):
    """A store in one file, for the processes of one machine.

    `timeout` is how long to wait for another process's write.
    """

    def __init__(self, path: str | os.PathLike[str], *, timeout: options.Duration = 30.0) -> None:
        self._timeout = options.seconds("timeout", timeout)
        self._path = os.path.realpath(os.path.expanduser(path))
        self._locks = self._path + "-owners"
        self._file_id: tuple[int, int] | None = None
        self._mode = 0o600
        super().__init__(self._path)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._path,), {"_timeout": self._timeout}

    def _connect(self) -> None:
        if self._connection is not None:
            try:
                found = os.stat(self._path)
                if (found.st_dev, found.st_ino) == self._file_id:
                    return
            except OSError:
                pass
            self._disconnect()  # the file was deleted or replaced: writes to it would be lost
        try:
            self._create_file()
            self._open(self._path, self._timeout)
            self._prepare()
        except BaseException:
            self._disconnect()
            raise

    def _create_file(self) -> None:
        folder = os.path.dirname(self._path)
        try:
            if not os.path.exists(self._path):
                self._refuse_to_create()
                os.makedirs(folder, 0o700, exist_ok=True)
                with _creating, suppress(FileExistsError):
                    os.close(os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600))
                _sync_folder(os.path.dirname(folder))  # SQLite syncs only the file's own folder
            with _creating:
                found = os.stat(self._path)
        except OSError as error:
            hint = "; its folder is read-only" if isinstance(error, PermissionError) else ""
            raise self._error(f"cannot be created ({error.strerror}){hint}") from error
        # SQLite takes a very short file for an empty database, and overwrites it.
        if not stat.S_ISREG(found.st_mode) or 0 < found.st_size < _SMALLEST_DATABASE:
            raise self._error(_NOT_A_STORE)
        self._file_id, self._mode = (found.st_dev, found.st_ino), stat.S_IMODE(found.st_mode)

    def _prepare(self) -> None:
        self._execute("PRAGMA synchronous = FULL")
        self._execute("PRAGMA fullfsync = ON")  # macOS's plain fsync stops at the drive's cache
        self._execute("PRAGMA journal_size_limit = 67108864")
        if made := self._has_tables():
            self._check_format()
        else:
            self._refuse_to_create()
        deadline = time.monotonic() + self._timeout
        while True:
            try:
                self._execute("PRAGMA journal_mode = WAL").fetchall()
                break
            except sqlite3.OperationalError as error:  # this statement ignores the busy timeout
                if _code(error) != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
                time.sleep(0.005)
        if not made:
            self._atomically(
                lambda: self._check_format() if self._has_tables() else self._create_tables()
            )

    def _has_tables(self) -> bool:
        names = [name for (name,) in self._execute("SELECT name FROM sqlite_master")]
        if names and "ftguard_format" not in names:
            raise self._error(_NOT_A_STORE)
        return bool(names)

    def _before_fork(self) -> None:
        # SQLite would believe that the child holds the parent's locks, even on a new connection.
        self._disconnect()

    def _with_locks(self, use: Callable[[str, int, int], _T], number: int) -> _T:
        try:
            return use(self._locks, number, self._mode)
        except OSError as error:
            raise self._error(f"cannot lock {self._locks} ({error.strerror})") from error

    def _hold(self, number: int) -> None:
        self._with_locks(_file_locks.hold, number)

    def _let_go(self, number: int) -> None:
        with suppress(OSError):
            _file_locks.let_go(self._locks, number)

    def _is_held(self, number: int) -> bool:
        return self._with_locks(_file_locks.is_held, number)


class MemoryStore(_SQLite):
    """A store for tests. It lasts as long as the object, and each process has its own."""

    def __init__(self) -> None:
        super().__init__("memory")

    def close(self) -> None:
        """Do nothing: the data is in the connection."""

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("a MemoryStore cannot be sent to another process; give store= a path")

    def _connect(self) -> None:
        if self._connection is None:
            self._open(":memory:", 0)
            self._create_tables()

    def _hold(self, number: int) -> None:
        pass

    def _let_go(self, number: int) -> None:
        pass

    def _is_held(self, number: int) -> bool:
        return False


def _sync_folder(path: str) -> None:
    with suppress(OSError):  # not every system can
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
