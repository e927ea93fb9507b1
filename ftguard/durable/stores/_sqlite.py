"""The default store, a SQLite file, and its twin in memory."""

from __future__ import annotations

import os
import sqlite3
import stat
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, TypeVar

from ftguard._core import options
from ftguard.durable.stores import _file_locks
from ftguard.durable.stores._base import APPENDABLE, Store
from ftguard.durable.stores._chunks import Chunk
from ftguard.durable.stores._rows import RECORD_COLUMNS, Entry
from ftguard.durable.stores._schema import FORMAT
from ftguard.durable.stores._sqlite_file import LOG_LOST, LogMismatch, SQLiteFile, connect
from ftguard.durable.stores._waiting import Patience
from ftguard.errors import StoreError

_T = TypeVar("_T")

_NOT_A_STORE = "is not an ftguard store, and is left as it is; give store= a path of its own"
_CAUSES = {
    sqlite3.SQLITE_FULL: "cannot be written: the disk is full",
    sqlite3.SQLITE_IOERR: "cannot be read or written: the disk may be full or failing",
    sqlite3.SQLITE_READONLY: "cannot be written: the file or its folder is read-only",
    sqlite3.SQLITE_CANTOPEN: "cannot be opened: the file or its folder is read-only or missing",
    sqlite3.SQLITE_NOTADB: _NOT_A_STORE,
    sqlite3.SQLITE_CORRUPT: "is damaged; restore a backup",
}
_SMALLEST_DATABASE = 512
_LONGEST_PAUSE = 0.01
_IN_SIDE_FILE = -1  # the number of the one row of chunks that stands for such a file
_SPARE_PAGES = 256
_PAGES_FREED_AT_ONCE = 4096


class Unreadable(StoreError):
    """The database file as a whole is damaged."""


def _code(error: Exception) -> int:
    return int(getattr(error, "sqlite_errorcode", 0)) & 0xFF


class _SQLite(Store):
    # A refusal is a NULL entry, which is ignored. INSERT ... SELECT would build a temporary table.
    _APPEND = (
        f"INSERT OR IGNORE INTO ftguard_records ({RECORD_COLUMNS.removeprefix('entry, ')}, entry) "
        f"VALUES (?,?,?,?,?,?,?,?,?, ({APPENDABLE}))"
    )

    def _failure(self, error: sqlite3.Error) -> StoreError:
        is_whole = _code(error) not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
        cause = f"{_CAUSES.get(_code(error), 'failed')} ({error})"
        return self._error(cause, StoreError if is_whole else Unreadable)

    def _in_transaction(self) -> bool:
        return bool(self._connection.in_transaction)

    def _has_tables(self) -> bool:
        names = [name for (name,) in self._execute("SELECT name FROM sqlite_master").fetchall()]
        if names and "ftguard_format" not in names:
            raise self._error(_NOT_A_STORE)
        return bool(names)

    def _structural_damage(self) -> list[str]:
        return [line for (line,) in self._query("PRAGMA integrity_check") if line != "ok"]


class SQLiteStore(_SQLite):
    """A store in a file on a local disk, for the processes of one machine.

    A path given as `store=` means this class with its defaults.

    Args:
        path: The database file. It is created on first use, with its folder, for its owner alone.
        timeout: The longest that one operation waits for other threads and processes, in seconds
            or as a `timedelta`. It then raises `StoreError`.

    Example:
        ```python
        with SQLiteStore("shop.db", timeout=5) as store:
            ledger = Journal("ledger", store=store)
        ```
    """

    def __init__(self, path: str | os.PathLike[str], *, timeout: options.Duration = 30.0) -> None:
        self._timeout = options.seconds("timeout", timeout)
        self._path = os.path.realpath(os.path.expanduser(path))
        self._owners_path = self._path + "-owners"
        self._held: set[int] = set()
        self._mode = 0o600
        super().__init__(self._path)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._path,), {"_timeout": self._timeout}

    def _reader(self) -> SQLiteStore:
        reader = SQLiteStore(self._path, timeout=self._timeout)
        reader._read_only, reader._may_create = True, self._may_create
        return reader

    def _attempt(self, work: Callable[[], _T], patience: Patience, writes: bool) -> _T:
        while True:
            try:
                return self._try_turn(work, patience, writes)
            except sqlite3.Error as error:
                if _code(error) != sqlite3.SQLITE_BUSY:
                    raise self._failure(error) from error
            except LogMismatch as error:
                raise self._error(str(error).format(log=f"{self._path}-wal"), Unreadable) from None
            patience.pause(_LONGEST_PAUSE)

    def _try_turn(self, work: Callable[[], _T], patience: Patience, writes: bool) -> _T:
        if self._in_snapshot:
            return work()
        while True:
            file: SQLiteFile = self._connection or self._connect(patience)
            try:
                if file.begin_turn(patience, writes):
                    result = work()
                    if writes and not file.has_its_files():
                        self._leave_changed_files(patience, written=True)
                    return result
                self._leave_changed_files(patience, written=False)
            finally:
                if self._connection is not None and not self._in_snapshot:
                    file.end_turn(writes)

    def _leave_changed_files(self, patience: Patience, *, written: bool) -> None:
        """If this raises, so does each turn until the files are back or the store is closed."""
        rescued = self._connection.rescue_log(patience)
        self._connection.drop_log_of_replaced_file()
        self._disconnect()
        if written and not rescued:
            raise self._error("had one of its files deleted or replaced in mid-write")

    # Opening.

    def _connect(self, patience: Patience) -> SQLiteFile:
        self._create_file()
        try:
            file = SQLiteFile(self._path, read_only=self._read_only)
            self._adopt(file)
            file.open(patience)
            self._prepare(file, patience)
        except BaseException as error:
            self._disconnect()
            if isinstance(error, OSError):
                raise self._file_error("opened", error) from error
            raise
        for number in self._held.copy():
            file.locks.try_lock(_file_locks.SHARED, number)
        return file

    def _file_error(self, action: str, error: OSError) -> StoreError:
        hint = "; the file or its folder is read-only" if isinstance(error, PermissionError) else ""
        return self._error(f"cannot be {action} ({error.strerror}){hint}")

    def _create_file(self) -> None:
        folder = os.path.dirname(self._path)
        try:
            if not os.path.exists(self._path):
                self._refuse_to_create()
                self._keep_orphaned_log()
                os.makedirs(folder, 0o700, exist_ok=True)
                with _file_locks.mutex, suppress(FileExistsError):
                    os.close(os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600))
                sync_folder(os.path.dirname(folder))  # SQLite syncs only the file's own folder
            with _file_locks.mutex:  # or that `close` could drop this connection's locks
                found = os.stat(self._path)
        except OSError as error:
            raise self._file_error("created", error) from error
        # SQLite takes a very short file for an empty database, and overwrites it.
        if not stat.S_ISREG(found.st_mode) or 0 < found.st_size < _SMALLEST_DATABASE:
            raise self._error(_NOT_A_STORE)
        self._mode = stat.S_IMODE(found.st_mode)

    def _keep_orphaned_log(self) -> None:
        """SQLite deletes the log beside a new database, but a moved one may still need it."""
        log = f"{self._path}-wal"
        with suppress(OSError):
            if (found := os.stat(log)).st_size and not os.path.exists(self._path):
                os.link(log, kept := f"{log}.orphaned-{found.st_ino}")
                warnings.warn(
                    f"{self._path} is gone, so a new, empty store is made. If it was moved, it "
                    f"lacks the commits in its log, which is now {kept}",
                    RuntimeWarning,
                    stacklevel=1,
                )

    def _prepare(self, file: SQLiteFile, patience: Patience) -> None:
        self._execute("PRAGMA synchronous = FULL")
        self._execute("PRAGMA fullfsync = ON")  # macOS's plain fsync stops at the drive's cache
        if file.lacks_log and not self._has_tables():  # format 1 made its tables in the log
            raise LogMismatch(LOG_LOST)
        self._format = self._stored_format()
        if not self._read_only:
            if not self._format:
                self._execute("PRAGMA auto_vacuum = INCREMENTAL")
            if self._format < FORMAT:
                self._atomically(self._migrate)
                self._format = FORMAT
            self._execute("PRAGMA journal_mode = WAL").fetchall()
        file.settle(patience)

    def _before_fork(self) -> None:
        # SQLite would believe that the child holds the parent's locks, even on a new connection.
        self._disconnect()

    def _after_fork(self, *, in_child: bool) -> None:
        if in_child:
            self._held = set()
        elif self._held and os.path.exists(self._path):
            with suppress(Exception):  # takes the owners' locks again, as the next turn would
                self._attempt(lambda: None, Patience(1.0), False)

    # Owners. Each lock is held twice: in the owners file, which stays open when the connection is
    # closed, and in the database, which is still there when someone has deleted that file.

    def _hold(self, number: int, owner: str) -> None:
        if self._connection is None:
            self._read(lambda: None)  # creates the folder
        self._with_owners_file(_file_locks.hold, number)
        self._held.add(number)
        if (file := self._connection) is not None:
            file.locks.try_lock(_file_locks.SHARED, number)

    def _let_go(self, number: int, owner: str, still_named_in: str | None) -> None:
        self._held.discard(number)
        with suppress(OSError):
            _file_locks.let_go(self._owners_path, number)
        if (file := self._connection) is not None:
            file.locks.unlock(number)

    def _is_held(self, number: int) -> bool:
        if self._read(lambda: self._connection.locks.is_locked(number)):
            return True
        return self._with_owners_file(_file_locks.is_held, number)

    def _with_owners_file(self, use: Callable[[str, int, int], _T], number: int) -> _T:
        try:
            return use(self._owners_path, number, self._mode)
        except OSError as error:
            raise self._error(f"cannot lock {self._owners_path} ({error.strerror})") from error

    # Chunks go in a file for each value: through the log, they would be written twice.

    def _side_file(self, value_id: str) -> str:
        return f"{self._path}-data-{''.join(filter(str.isalnum, str(value_id)))}"

    def _put_chunks(self, entry: Entry, value_id: str, chunks: Iterable[bytes]) -> int:
        self._put_chunk(entry, value_id, _IN_SIDE_FILE, b"")  # so that a sweep finds the file

        def create(path: str, flags: int) -> int:
            return os.open(path, flags, self._mode)

        try:
            with open(self._side_file(value_id), "xb", opener=create) as file:
                for data in chunks:
                    file.write(data)
                    _start_writing_back(file.fileno(), file.tell() - len(data), len(data))
                file.flush()
                sync_file(file.fileno())
        except OSError as error:
            raise self._file_error("written", error) from error
        sync_folder(os.path.dirname(self._path))
        return 1

    def _require_chunks(self, value_id: str, rows: int) -> None:
        super()._require_chunks(value_id, rows)
        if not os.path.exists(self._side_file(value_id)):
            raise self._error(f"lost {self._side_file(value_id)} while it was being written")

    def _get_chunk(self, value_id: str, chunk: Chunk) -> bytes:
        if data := super()._get_chunk(value_id, chunk):  # as in a backup, or a restored store
            return data
        try:
            with open(self._side_file(value_id), "rb") as file:
                file.seek(chunk.offset)
                return file.read(chunk.size)
        except FileNotFoundError:
            return b""
        except OSError as error:
            raise self._file_error("read", error) from error

    def _delete_chunks(self, value_id: str) -> None:
        # A backup that began before the record was dropped still needs the file.
        if not self._run(lambda: self._connection.without_readers(lambda: None)):
            raise self._error("is being read, so its unused files are left for later")
        try:
            with suppress(FileNotFoundError):
                os.unlink(self._side_file(value_id))
        except OSError as error:
            raise self._file_error("written", error) from error
        super()._delete_chunks(value_id)

    def _shrink(self) -> None:
        def pragma(name: str) -> int:
            return int(self._query(f"PRAGMA {name}")[0][0])

        if (free := pragma("freelist_count")) <= _SPARE_PAGES:
            return
        if pragma("auto_vacuum"):
            step = f"PRAGMA incremental_vacuum({_PAGES_FREED_AT_ONCE})"
            scripts = [step] * (free // _PAGES_FREED_AT_ONCE + 1)
        elif 2 * free > pragma("page_count"):  # format 1 made it, and it must be rebuilt once
            scripts = ["PRAGMA auto_vacuum = INCREMENTAL; VACUUM"]
        else:
            return
        for script in scripts:
            self._run(lambda script=script: self._connection.executescript(script))  # type: ignore[misc]
        self._run(lambda: self._connection.checkpoint())


class MemoryStore(_SQLite):
    """A store for tests. It lasts as long as the object, and each process has its own.

    Example:
        ```python
        ledger = Journal("ledger", store=MemoryStore())
        ```
    """

    def __init__(self) -> None:
        super().__init__("memory")

    def close(self) -> None:
        """Do nothing: the data is in the connection."""

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("a MemoryStore cannot be sent to another process; give store= a path")

    def _attempt(self, work: Callable[[], _T], patience: Patience, writes: bool) -> _T:
        try:
            if self._connection is None:
                self._adopt(connect(":memory:"))
                self._migrate()
            if self._in_transaction() and not self._in_snapshot:  # an interrupt cut it short
                self._execute("ROLLBACK")
            return work()
        except sqlite3.Error as error:
            raise self._failure(error) from error

    def _hold(self, number: int, owner: str) -> None:
        pass

    def _let_go(self, number: int, owner: str, still_named_in: str | None) -> None:
        pass

    def _is_held(self, number: int) -> bool:
        return False


def _start_writing_back(descriptor: int, offset: int, size: int) -> None:
    """So that the disk works while the next chunk is hashed."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(descriptor, offset, size, os.POSIX_FADV_DONTNEED)


def sync_file(descriptor: int) -> None:
    os.fsync(descriptor)
    with suppress(ImportError, AttributeError, OSError):  # on macOS, the drive's cache too
        import fcntl

        fcntl.fcntl(descriptor, getattr(fcntl, "F_FULLFSYNC"))  # noqa: B009


def sync_folder(path: str) -> None:
    with suppress(OSError):  # not every system can
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
