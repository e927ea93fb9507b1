"""A connection to a SQLite file that stays safe while its process reads or copies the file.

SQLite's locks are POSIX locks, which a process loses when it closes any descriptor of the file.
Another process may then delete the live log, or write at the same moment. So on Linux each of them
is doubled by an open file description lock, which only its own descriptor can drop.

The database's header also tells whether the file is whole without its log. Each checkpoint copies
a mark into the file, and the next commit clears the mark in the log alone. So the file is marked
until the log is copied back in full, as any SQLite program does when it is the last to close. The
mark is a `user_version` equal to the schema's version, which a copy by `.backup` does not keep.
"""

from __future__ import annotations

import os
import sqlite3
import time
from collections.abc import Callable
from contextlib import closing, suppress
from urllib.parse import quote

from ftguard.durable.stores._file_locks import HAS_DESCRIPTION_LOCKS, SHARED, SOLE, LockedFile
from ftguard.durable.stores._waiting import OutOfTime, Patience

# SQLite's own: "a connection has the database open", and "... has the log's index open".
_DATABASE_IN_USE = 0x40000002, 510
_INDEX_IN_USE = 128
# Ours, in the bytes after those.
_OPENING, _WRITING, _READING = range(0x40000200, 0x40000203)

_LOG_BYTES = 4 * 1024 * 1024  # a longer log is copied into the database
_LOG_HEADER_BYTES = 32
_LONGEST_PAUSE = 0.004
_BRIEF_WAIT = 0.05
_LOOK_AT_LOG_EVERY = 0.01
_RETRY_CHECKPOINT = 0.5
_FINE_TICK, _COARSE_TICK = 0.03, 2.5

_FileId = tuple[int, int] | None


class LogMismatch(Exception):
    """The database and its log have been parted. The message has a place for the `{log}`."""


LOG_LOST = (
    "lacks its latest commits: they are in its log, {log}, which was deleted, replaced or left "
    "behind in a move. Put that file back, or restore a backup. To go on without them, stop the "
    "store's programs and run the SQL `PRAGMA user_version = 0; PRAGMA journal_mode = DELETE` on it"
)
_FOREIGN_LOG = (
    "was put in the place of another, whose log is still there and would damage it; stop the "
    "store's programs and delete {log}"
)
_MOVED = "was moved while in use, and without its log, {log}; move it back"


def connect(target: str) -> sqlite3.Connection:
    """Waiting for locks is left to the caller."""
    connection = sqlite3.connect(
        target, timeout=0, isolation_level=None, check_same_thread=False, uri=True
    )
    # Damaged text must reach the checksum, so that an earlier record can stand in.
    connection.text_factory = lambda text: text.decode(errors="replace")
    return connection


class SQLiteFile:
    """Call `open`, set the database up, and then call `settle`."""

    def __init__(self, path: str, *, read_only: bool) -> None:
        self._path, self._log_path, self._index_path = path, f"{path}-wal", f"{path}-shm"
        self._folder = os.path.dirname(path)
        self._folder_stamp: tuple[int, int] | None = None  # when all files were last in place
        self._read_only = read_only
        self._settled = False
        self._next_checkpoint = 0.0
        self._connection: sqlite3.Connection | None = None
        self._side_files: list[LockedFile] = []  # also keeps their inodes from being used again
        self._log: LockedFile | None = None
        self._log_id: _FileId = None
        self._index_id: _FileId = None
        self._file_id = _identify(path)
        self.locks = LockedFile(path, writable=not read_only)
        self.lacks_log = False

    def open(self, patience: Patience) -> None:
        self._lock(_OPENING, SHARED if self._read_only else SOLE, patience)
        self.lacks_log = _size(self._log_path) < _LOG_HEADER_BYTES and self.uses_log()
        if self.lacks_log and _has_mark(self.locks):
            raise LogMismatch(LOG_LOST)
        if _size(self._log_path) and self.locks.read(18, 1) == b"\1":  # one that keeps no log
            raise LogMismatch(_FOREIGN_LOG)
        way = self._way_to_read() if self._read_only else "mode=rw"
        self._connection = connect(f"file:{quote(os.fsencode(self._path))}?{way}")
        self.execute = self._connection.execute
        self.executescript = self._connection.executescript
        if "unix-none" in way:
            self.execute("PRAGMA locking_mode = EXCLUSIVE")

    def _way_to_read(self) -> str:
        """So that SQLite makes no side file, which it could not always do, and would leave."""
        may_write = os.access(os.path.dirname(self._path), os.W_OK)
        if not os.path.exists(self._log_path):
            nobody_writes = self.uses_log() if HAS_DESCRIPTION_LOCKS else not may_write
            return "immutable=1" if nobody_writes else "mode=ro"
        if may_write or os.path.exists(self._index_path) or os.name != "posix":
            return "mode=ro"
        return "mode=ro&vfs=unix-none"  # the log's index is built in memory

    def settle(self, patience: Patience) -> None:
        """Take the locks that last, and note which files the connection has."""
        self.execute("SELECT count(*) FROM sqlite_master").fetchall()  # opens the side files
        self.execute(f"PRAGMA journal_size_limit = {_LOG_BYTES}")
        self._log_id, self._index_id = _identify(self._log_path), _identify(self._index_path)
        if self.uses_log():
            if HAS_DESCRIPTION_LOCKS:
                self.execute("PRAGMA wal_autocheckpoint = 0")
            while not self.locks.try_lock(SHARED, *_DATABASE_IN_USE):
                patience.pause(_LONGEST_PAUSE)
            if self._log_id and self._index_id:
                self._keep_open(self._index_path).try_lock(SHARED, _INDEX_IN_USE)
        if self._log_id:
            self._log = self._keep_open(self._log_path)
        self.locks.unlock(_OPENING)
        self._settled = True

    def _keep_open(self, path: str) -> LockedFile:
        self._side_files.append(LockedFile(path, writable=False))
        return self._side_files[-1]

    @property
    def in_transaction(self) -> bool:
        return self._connection is not None and self._connection.in_transaction

    # Turns.

    def begin_turn(self, patience: Patience, writes: bool) -> bool:
        """Take the lock to write or to read. False means that the files have been changed."""
        kind, offset = (SOLE, _WRITING) if writes else (SHARED, _READING)
        if not self.locks.try_lock(kind, offset):
            self._lock(offset, kind, patience)
        if not self.has_its_files():
            return False
        if writes and (now := time.monotonic()) >= self._next_checkpoint:
            self._next_checkpoint = now + _LOOK_AT_LOG_EVERY
            log = self._log if HAS_DESCRIPTION_LOCKS else None
            if log is not None and (log.size() > _LOG_BYTES or not _has_mark(self.locks)):
                self.checkpoint()
        return True

    def end_turn(self, writes: bool) -> None:
        try:
            if self.in_transaction:  # an interrupt cut it short
                self.execute("ROLLBACK")
        finally:
            self.locks.unlock(_WRITING if writes else _READING)

    def _lock(self, offset: int, kind: int, patience: Patience) -> None:
        while not self.locks.try_lock(kind, offset):
            patience.pause(_LONGEST_PAUSE)

    def without_readers(self, work: Callable[[], object]) -> bool:
        """In a turn to write: run `work`, unless a reader such as a backup takes too long."""
        try:
            self._lock(_READING, SOLE, Patience(_BRIEF_WAIT))
        except OutOfTime:
            return False
        try:
            work()
        finally:
            self.locks.unlock(_READING)
        return True

    # The log.

    def checkpoint(self) -> None:
        """In a turn to write: copy the log into the database, which is left marked."""

        def copy() -> None:
            (schema_version,) = self.execute("PRAGMA schema_version").fetchone()
            self.execute(f"PRAGMA user_version = {schema_version}")
            try:
                _, frames, copied = self.execute("PRAGMA wal_checkpoint").fetchone()
            finally:
                self._clear_mark()
            if frames == copied:
                self._next_checkpoint = 0.0

        if not HAS_DESCRIPTION_LOCKS:  # SQLite makes its own, and nothing is marked
            return
        self._next_checkpoint = time.monotonic() + _RETRY_CHECKPOINT
        with suppress(sqlite3.OperationalError):  # a full disk must still let rows be deleted
            self.without_readers(copy)

    def _clear_mark(self) -> None:
        if self.execute("PRAGMA user_version").fetchone() != (0,):
            self.execute("PRAGMA user_version = 0")

    def uses_log(self) -> bool:
        return self.locks.read(18, 1) == b"\2"

    def has_its_files(self) -> bool:
        """Asks the folder first: a `stat` of the log makes Linux sync the next write's time."""
        try:
            folder = os.stat(self._folder)
        except OSError:
            return False
        stamp = folder.st_ino, folder.st_ctime_ns
        if stamp == self._folder_stamp:
            return True
        # A change within the same tick of the file system's clock would leave the stamp as it is.
        tick = _FINE_TICK if folder.st_ctime_ns % 10**9 else _COARSE_TICK
        is_past = HAS_DESCRIPTION_LOCKS and time.time() > folder.st_ctime + tick
        has_index = _identify(self._index_path) == self._index_id
        if not (has_index and self._has_its_log() and self._is_in_place()):
            return False
        self._folder_stamp = stamp if is_past else None
        return True

    def _has_its_log(self) -> bool:
        return _identify(self._log_path) == self._log_id

    def _is_in_place(self) -> bool:
        return _identify(self._path) == self._file_id

    def rescue_log(self, patience: Patience) -> bool:
        """Before closing: save the commits of a log that only this connection can still read.

        False means that the log is in its place, or that the database is not.
        """
        if self._read_only or self._log is None or self._has_its_log() or not self._is_in_place():
            return False
        if not HAS_DESCRIPTION_LOCKS:
            raise LogMismatch(LOG_LOST)
        self.locks.unlock(_READING)
        self._lock(_WRITING, SOLE, patience)
        if not self._log.size():  # another process has rescued it
            return True
        if _size(self._log_path):
            # The shared index may describe the other log by now, so nothing can be copied.
            if not self._log.is_start_of(self._log_path):
                raise LogMismatch(LOG_LOST)
            return True
        self._lock(_READING, SOLE, patience)
        self._clear_mark()
        while self.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
            patience.pause(_LONGEST_PAUSE)
        return True

    def drop_log_of_replaced_file(self) -> None:
        """Before closing: keep SQLite from applying our log to the file that has taken the path."""
        if self._read_only or not HAS_DESCRIPTION_LOCKS:
            return
        if self._log is None or self._is_in_place() or not self._has_its_log():
            return
        if os.path.exists(self._path):
            with closing(LockedFile(self._path, writable=False)) as other:
                if _has_mark(other):  # a copy of ours, which needs the log
                    return
        elif self.locks.has_a_name():
            raise LogMismatch(_MOVED)
        for path in (self._log_path, self._index_path):
            with suppress(OSError):
                os.unlink(path)

    def close(self) -> None:
        try:
            if self._settled and not self._read_only:
                with suppress(OutOfTime, LogMismatch, sqlite3.Error, OSError):
                    self._let_sqlite_delete_the_log()
        finally:
            if self._connection is not None:
                self._connection.close()
            for file in (*self._side_files, self.locks):
                file.close()

    def _let_sqlite_delete_the_log(self) -> None:
        """If this fails, our lock makes SQLite leave the files as they are."""
        patience = Patience(_BRIEF_WAIT)
        if self.in_transaction:
            self.execute("ROLLBACK")
        self._lock(_OPENING, SOLE, patience)
        self._lock(_WRITING, SOLE, patience)
        self.rescue_log(patience)
        if self.has_its_files():
            self._clear_mark()  # left by a process that was killed in a checkpoint
            self.locks.unlock(*_DATABASE_IN_USE)
            for file in self._side_files:  # newer SQLites look at the index's lock too
                file.unlock(_INDEX_IN_USE)


def _has_mark(database: LockedFile) -> bool:
    header = database.read(40, 24)
    return header[:4] == header[20:] and any(header[:4])


def _identify(path: str) -> _FileId:
    try:
        found = os.stat(path)
    except OSError:
        return None
    return found.st_dev, found.st_ino


def _size(path: str) -> int:
    try:
        return os.stat(path).st_size
    except OSError:
        return 0
